"""Ids and earnings that can be read, but that are probably not what they seem."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.suspect_codes import codes_warning, labelled_codes
from earndyn.numerics.tolerances import ROUNDING
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.blocks import each_block
from earndyn.support.data_checks import DataCheck
from earndyn.support.messages import Count, DataMessage, Private

_LEVEL_CODES = [10.0**digits - less for digits in range(5, 11) for less in (0.01, 0.1, 1, 2, 3)]
_LEVEL_CODES += [1e8, 1e9, 1e10]  # What single precision makes of longer rows of nines.
_LOG_CODES = [-9.0, -8.0, -7.0, 99.0, -99.0]
_LARGEST_LOG = 25
_MOST_CODES = 10  # More are no codes, but values on another scale.
_ENOUGH_FOR_SKEWNESS = 200
_ROWS_TO_JUDGE = 200_000
_MOST_IDS_TO_COMPARE = 1_000_000
# Means are warned of when they make up this share of the residuals' squares, and some year's is
# this many standard errors from zero.
_MEAN_SHARE = 0.02
_MEAN_DEVIATE = 4.5
MEAN_WARNING = "are not centred"
# The means that a pooled first stage leaves are warned of from this share, since a trend in them
# passes for persistent shocks.
_POOLED_MEAN_SHARE = 0.01
POOLED_WARNING = "The pooled first stage leaves year means"


def _id_warnings(name: str, ids: Array) -> list[DataMessage]:
    """Return a data warning if some ids start with #, or differ only in leading zeros or case."""
    labels = sorted(map(str, ids))
    marked = sum(label.startswith("#") for label in labels)
    if 0 < marked < len(labels) / 2:
        return [
            DataMessage(
                f"Column {name!r} has ",
                Count(marked, " id that starts", " ids that start"),
                " with #. Such rows were kept, so remove them if they were meant as comments.",
            )
        ]
    first_spelling: dict[str, str] = {}
    for label in labels:
        other = first_spelling.setdefault(label.casefold().lstrip("0"), label)
        if other != label:
            fact = f"Column {name!r} has ids that differ only in leading zeros or letter case"
            example = f", such as {other!r} and {label!r}"
            return [DataMessage(fact, Private(example), ". They were kept as different people.")]
    return []


def _more_ids(ours: Array, theirs: Array) -> Array:
    """Pool two files' ids, up to a limit, for the check on ids that look mistyped."""
    return np.concatenate([ours, theirs])[:_MOST_IDS_TO_COMPARE]


def suspect_ids(ids: Array, name: str) -> DataCheck:
    """Return a data check for text ids that look like comments, or like two spellings of one id."""
    words = ids[: _MOST_IDS_TO_COMPARE * (ids.dtype == object)].astype(object)
    return DataCheck("ids", words, partial(_id_warnings, name), _more_ids)


@dataclass(frozen=True, eq=False)
class _OutcomeEvidence:
    """Evidence of missing-value codes, or of the wrong scale, in earnings. It adds across files."""

    odd: Counter[float]  # Rows by value, for those that could be codes.
    n_rows: int
    highest: float
    powers: Floats  # The count, sum, sum of squares and sum of cubes of the other nonzero values.
    extent: tuple[float, float]  # The lowest and highest of those values.

    def __add__(self, other: "_OutcomeEvidence") -> "_OutcomeEvidence":
        """Combine two files' evidence of missing-value codes and of the scale of earnings."""
        return _OutcomeEvidence(
            self.odd + other.odd,
            self.n_rows + other.n_rows,
            max(self.highest, other.highest),
            self.powers + other.powers,
            (min(self.extent[0], other.extent[0]), max(self.extent[1], other.extent[1])),
        )

    @property
    def seems_logs(self) -> bool:
        """Whether the values are small and symmetric enough to be logs and not levels.

        The skewness of wages is about three times their coefficient of variation. Logs have less.
        """
        count = self.powers[0]
        lowest, highest = self.extent
        if count < _ENOUGH_FOR_SKEWNESS:
            return bool(count and lowest > 4 and highest < 20)
        if highest > _LARGEST_LOG or lowest == highest:
            return False
        mean, square, cube = self.powers[1:] / count
        spread = np.sqrt(max(square - mean**2, 1e-300))
        relative = spread / abs(mean or spread)
        third = cube - 3 * mean * square + 2 * mean**3
        return bool(third < 1.5 * min(relative, 1) * spread**3 or (relative < 0.12 and lowest > 4))


def _outcome_warnings(
    name: str, labels: Mapping[Any, str], in_levels: bool, evidence: _OutcomeEvidence
) -> list[DataMessage]:
    """Return data warnings of missing-value codes in earnings, and of logs and levels confused."""
    if not in_levels and len(evidence.odd) > _MOST_CODES:
        remedy = "too large for a log. If it is in levels, pass it as earnings=."
        return [
            DataMessage(
                f"Column {name!r} has values ", Private(f"up to {evidence.highest:g}, "), remedy
            )
        ]
    # An ordinary income of 99,999 has neighbours; a code stands out or tops the column.
    codes = [
        code
        for code, count in sorted(evidence.odd.items())
        if not (in_levels and code in _LEVEL_CODES and code not in labels)
        or count > 0.002 * evidence.n_rows
        or code + 3 > evidence.highest
        or code > 5e6
    ]
    is_used = not in_levels or max(codes, default=0) > 0
    consequence = "They were used as values." if is_used else "Their rows were dropped."
    warnings = codes_warning(name, codes, labels, consequence)
    if not (in_levels and evidence.seems_logs) or "/" in name:  # A wage may well be that small.
        return warnings
    return [
        DataMessage(
            f"Column {name!r} stays under {_LARGEST_LOG} and has no long upper tail. If it is in "
            "logs already, pass it as log_earnings=."
        ),
        *warnings,
    ]


def _level_codes_among(values: Floats) -> Floats:
    """Return the earnings in levels that could be codes: -9 to -1, or nines such as 9999998."""
    large = np.compress((values >= min(_LEVEL_CODES)) & (values < 2e10), values)
    large = large[(large.astype(np.int64) + 3) % 100_000 <= 3]
    negative = values[values < 0]
    return np.append(
        large[np.isin(large, _LEVEL_CODES)], negative[np.isin(negative, np.arange(-9, 0))]
    )


def suspect_outcome(
    values: Floats, name: str, labels: Mapping[Any, str], in_levels: bool
) -> DataCheck:
    """Return a data check for missing-value codes in earnings, and for logs and levels confused."""
    if in_levels:
        odd = each_block(_level_codes_among, values)
    else:
        extreme = values[np.abs(values) >= 7]
        odd = [extreme[np.isin(extreme, _LOG_CODES) | (np.abs(extreme) > 99)][:_ROWS_TO_JUDGE]]
    counts = Counter(
        pd.Series(np.concatenate(odd)).value_counts().head(100 * _MOST_CODES).to_dict()
    )
    counts.update(code for code in labelled_codes(values, labels) if code or not in_levels)
    sampled = values[:: len(values) // _ROWS_TO_JUDGE + 1]
    sampled = sampled[~np.isnan(sampled) & (sampled != 0) & ~np.isin(sampled, list(counts))]
    clipped = sampled.clip(-1e6, 1e6)
    evidence = _OutcomeEvidence(
        counts,
        len(values),
        float(np.fmax.reduce(values, initial=-np.inf)),
        np.array([len(clipped), clipped.sum(), clipped @ clipped, (clipped * clipped) @ clipped]),
        (sampled.min(initial=np.inf), sampled.max(initial=-np.inf)),
    )
    return DataCheck("earnings", evidence, partial(_outcome_warnings, name, labels, in_levels))


def _mean_warnings(name: str, by_year: pd.DataFrame) -> list[DataMessage]:
    """Return a data warning if the residuals' yearly means are both large and significant.

    `by_year` holds the weighted sums that `_year_sums` makes. Its column "noise" is the
    sampling variance of "sum" under a mean of zero.
    """
    means = by_year["sum"] / by_year["weight"]
    share = means @ by_year["sum"] / (by_year["squares"].sum() or np.inf)
    beyond_chance = means[by_year["sum"] ** 2 > _MEAN_DEVIATE**2 * by_year["noise"]]
    if not share > _MEAN_SHARE or not len(beyond_chance):
        return []
    worst = beyond_chance.abs().idxmax()
    return [
        DataMessage(
            f"The residuals {name!r} {MEAN_WARNING}: ",
            Private(f"their mean is {means[worst]:.3g} in {worst}, and "),
            f"the year means make up {share:.0%} of what will be fitted as variance. Pass the "
            "column as log_earnings=, which removes year means.",
        )
    ]


def add_tables(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Add two tables of sums, counting a row that one of them lacks as zero."""
    return ours.add(theirs, fill_value=0)


def _pooled_warnings(by_year: pd.DataFrame) -> list[DataMessage]:
    """Return a data warning if a pooled first stage leaves year means that are large and real.

    They are real if their squared t-statistics add up to far more than chance would give.
    """
    share = (by_year["sum"] ** 2 / by_year["weight"]).sum() / (by_year["squares"].sum() or np.inf)
    chi_squared, n_years = (by_year["sum"] ** 2 / by_year["noise"]).sum(), len(by_year)
    is_real = chi_squared > n_years + _MEAN_DEVIATE * np.sqrt(2 * n_years)
    if not (share > _POOLED_MEAN_SHARE and is_real and by_year["squares"].sum() > ROUNDING):
        return []
    return [
        DataMessage(
            f"{POOLED_WARNING} in the residuals, as inflation or growth would. They make up "
            f"{share:.0%} of what will be fitted as variance, and a trend in them passes for "
            'persistent shocks. Add C(year) to the formula, or use by="year". If earnings are '
            "nominal, deflate removes the part that is inflation."
        )
    ]


def _year_sums(values: Floats, years: Ints, weights: Floats | None) -> pd.DataFrame:
    """Return the weighted sums by which each year's mean is judged, leaving out NaN values.

    The columns are "weight", "sum", "squares" and "noise".
    """
    first = int(years.min())
    size = int(years.max()) - first + 1

    def of_block(block: Floats, year: Ints, weight: Floats | float = 1.0) -> Floats:
        """Return one block's sums, with a row for each column of the result."""
        is_present = ~np.isnan(block)
        block, wave = np.where(is_present, block, 0), year - np.intp(first)
        with np.errstate(over="ignore"):
            weighted = weight * block
            amounts = weight * is_present, weighted, weighted * block, weighted**2
        return np.array([np.bincount(wave, amount, size) for amount in amounts])

    sums = np.sum(each_block(of_block, values, years, *([] if weights is None else [weights])), 0)
    table = pd.DataFrame(sums.T, first + np.arange(size), ["weight", "sum", "squares", "noise"])
    return table[table["weight"] > 0]


def centring_check(values: Floats, years: Ints, weights: Floats | None, name: str) -> DataCheck:
    """Return a data check that warns if given residuals do not have mean zero in each year.

    Moments are products of the residuals as they are, so a mean would count as variance.
    """
    sums = _year_sums(values, years, weights)
    return DataCheck("means", sums, partial(_mean_warnings, name), add_tables)


def pooled_check(residuals: Floats, years: Ints, weights: Floats | None) -> DataCheck:
    """Return a data check that warns if a pooled first stage leaves year means in its residuals."""
    sums = _year_sums(residuals, years, weights)
    return DataCheck("pooled means", sums, _pooled_warnings, add_tables)
