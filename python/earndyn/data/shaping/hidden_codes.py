"""Looking for undeclared codes, such as -9, in values that arithmetic is about to hide."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.suspect_codes import add_tallies, codes_warning, suspect_codes, tally_of
from earndyn.data.readers.source import Source
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.data_checks import DataCheck
from earndyn.support.messages import DataMessage

_LOW_CODES = np.arange(-9.0, 0)
_FEWEST_AMONG_LOSSES = 5


class _Evidence(NamedTuple):
    """The counts of a column's rows by value, which add over files."""

    every: pd.Series
    used: pd.Series
    low: Ints  # The rows at each of -9 to -1, and then those that are used.
    losses: Ints  # The number of other negative values, and of those that are above -100.


def _added(ours: _Evidence, theirs: _Evidence) -> _Evidence:
    """Add two files' counts of rows by value."""
    tallies = map(add_tallies, ours[:2], theirs[:2])
    return _Evidence(*tallies, ours.low + theirs.low, ours.losses + theirs.losses)  # type: ignore[call-arg]


def _warnings(
    name: str, labels: Mapping[Any, str], consequence: str, evidence: _Evidence
) -> list[DataMessage]:
    """Return a data warning of the values in use that look like codes.

    An amount of -9 to -1 is one if no other amount is negative, or if it is far commoner than the
    other small losses.
    """
    codes = {code for code in suspect_codes(evidence.every, labels) if code in evidence.used.index}
    (rows, used), (losses, small_losses) = evidence.low, evidence.losses
    is_amount = len(evidence.every) and evidence.every.index[-1] > -2 * _LOW_CODES[0]
    is_code = (rows >= _FEWEST_AMONG_LOSSES + small_losses / 10) | (losses == 0)
    codes.update(_LOW_CODES[is_code & (used > 0) & bool(is_amount)].tolist())
    return codes_warning(name, sorted(codes), labels, consequence)


def hidden_codes(
    name: str, values: Floats, is_used: Flags, source: Source, consequence: str
) -> DataCheck:
    """Return a data check for codes in a column's `values`, which warns of those that are used.

    `consequence` is the sentence that says what became of them.
    """
    labels = source.value_labels(name)
    is_low = np.isin(values, _LOW_CODES)
    losses = values[(values < 0) & ~is_low]
    low = [
        np.bincount((values[rows] - _LOW_CODES[0]).astype(int), minlength=len(_LOW_CODES))
        for rows in (is_low, is_low & is_used)
    ]
    evidence = _Evidence(
        tally_of(values, labels),
        tally_of(values[is_used], labels),
        np.array(low),
        np.array([len(losses), np.count_nonzero(losses > -100)]),
    )
    judge = partial(_warnings, name, labels, consequence)
    return DataCheck(f"hidden codes in {name}. {consequence}", evidence, judge, _added)
