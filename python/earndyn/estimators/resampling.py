"""Describing an in-memory sample to the C++ core, which then draws bootstrap samples alone."""

from collections.abc import Callable

import numpy as np

from earndyn import _core
from earndyn.data.intake.rows import Rows
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.steps import Step
from earndyn.data.rules.tail_rows import TailRows
from earndyn.data.sampling_units import SamplingUnits
from earndyn.data.stores.joint import Joint, stores_by_outcome
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.store import Store
from earndyn.support.arrays import Floats, Ints


def core_can_resample(store: Store) -> bool:
    """Return whether C++ can draw bootstrap samples from the data in `store` without Python.

    The rows must be in memory, and no sample rule may need Python to work it out for each draw.
    """
    return all(
        isinstance(outcome, Sample) and outcome.has_fixed_steps
        for outcome in stores_by_outcome(store).values()
    )


def _people_arrays(rows: Rows, unit: Ints) -> tuple[_core.Layout, Floats, Ints]:
    """Return the row layout, survey weights (empty if none) and each person's sampling unit."""
    return rows.layout, np.zeros(0) if rows.weights is None else rows.weights, unit


def core_resampler(
    store: Store,
    poisson: bool,
    differences: int = 0,
    narrow: Callable[[Shard], Shard] = lambda shard: shard,
) -> _core.Resampler:
    """Build the C++ object that draws bootstrap samples from `store`, a sample held in memory.

    `poisson` chooses Poisson over multinomial frequencies. `differences` is the span in years of
    the changes to take, or zero for levels. `narrow` leaves out rows that the estimator cannot
    take.
    """
    assert isinstance(store, Sample | Joint)
    rows = store.rows
    units = SamplingUnits.of([rows], store.strata)
    unit_of_person = units.of_people(rows)
    if isinstance(store, Joint):
        origin, people = rows.records.origin, store.people_by_outcome
    else:
        origin, people = np.arange(len(rows.wave)), [np.arange(rows.n_people)]
    outcomes = []
    for outcome, outcome_people in zip(stores_by_outcome(store).values(), people):
        assert isinstance(outcome, Sample) and outcome.has_fixed_steps
        outcomes.append(
            (
                _people_arrays(outcome.rows, unit_of_person[outcome_people]),
                outcome.rows.records.log_earnings,
                TailRows.of(outcome.rows).core(),
                [step.core(outcome.rows) for step in outcome.steps if isinstance(step, Step)],
            )
        )
    # With origins for values and units for frequencies, the shard shows which of them are kept.
    kept = narrow(Shard(rows, origin.astype(float), frequency=unit_of_person.astype(float)))
    assert kept.frequency is not None
    earlier = kept.differenced(differences)[1]
    is_whole = len(outcomes) == 1 and len(kept.values) == len(origin)
    return _core.Resampler(
        outcomes,
        _people_arrays(kept.rows, kept.frequency.astype(np.int32)),
        np.zeros(0, np.int64) if is_whole else kept.values.astype(np.int64),
        np.zeros(0, np.int32) if earlier is None else earlier,
        units.core(poisson),
    )
