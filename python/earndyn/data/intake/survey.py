"""What reading needs to know of a survey's weights, clusters and strata."""

from functools import partial

import numpy as np

from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.data_checks import DataCheck
from earndyn.support.messages import DataMessage

DRIFT_WARNING = "each person was given that mean"
# Weights vary much if, on average, they lie further than this share from their person's mean.
_MUCH = 0.05


def first_rows(flagged: Flags, starts: Ints) -> Ints:
    """Return the position of each person's first flagged row, or -1 if the person has none."""
    places = np.append(np.flatnonzero(flagged), len(flagged))
    first = places[np.searchsorted(places, starts[:-1])]
    return np.where(first < starts[1:], first, -1)


def _drift_warnings(name: str, sums: Floats) -> list[DataMessage]:
    """Return a data warning if weights vary much within people.

    `sums` holds the weights' total distance from their person's mean, and their total.
    """
    distance, total = sums
    if not distance > _MUCH * total:
        return []
    return [
        DataMessage(
            f"The weight {name!r} changes over time: on average it lies {distance / total:.0%} "
            f"from the person's mean weight, and {DRIFT_WARNING}. If the weights "
            "rise to offset attrition, the mean undoes that correction and biases trends in "
            "inequality. Give weights_by='year' to use each year's own weights."
        )
    ]


def weight_drift(weight: Floats, kept: Flags, starts: Ints, name: str) -> DataCheck:
    """Return the data check that a person's mean weight can stand for the weights of all years."""
    weight = np.where(kept, weight, 0.0)
    totals, counts = (np.add.reduceat(x, starts[:-1], dtype=float) for x in (weight, kept))
    means = np.repeat(totals / np.maximum(counts, 1), np.diff(starts))
    sums = np.array([np.abs(weight - means)[kept].sum(), totals.sum()])
    return DataCheck("weight drift", sums, partial(_drift_warnings, name))
