"""Inverse-probability weights for attrition, from a logit of staying in the sample.

A row is at risk if the sample has a later wave, and the person would not be too old for the next
one. The person stays if they have any later row, and leaves otherwise. With regressors x::

    p = P(stay | x) = 1 / (1 + exp(-a[wave] - x'b))
    weight of a row = the person's first survey weight / product of p over their earlier rows

That product is kept to at least a tenth of what the waves' average rates of staying would give. The
logit needs only sums over people, so it also serves a register, with a pass for each Newton step.
See docs/explanation/survey-design.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from earndyn.data.expressions.formula import Formula
from earndyn.data.intake.rows import Rows
from earndyn.data.rules.covariates import ColumnTypes
from earndyn.data.rules.spells import Window
from earndyn.data.rules.steps import Regression
from earndyn.support.arrays import Flags, Floats, Ints, add_each
from earndyn.support.data_checks import DataCheck
from earndyn.support.errors import listing
from earndyn.support.messages import DataMessage
from earndyn.support.runtime import DropsCaches

# The regressors that describe a person's past earnings, in the order of their columns.
EARNINGS_TERMS = ("earnings", "earnings_squared", "mean_earnings", "instability")
# Earnings count as at most this many standard deviations from their year's mean, so that one stray
# value cannot earn an enormous weight.
FURTHEST = 3.0
# Newton's method stops when a step promises less than this gain in the mean log-likelihood.
_NEGLIGIBLE_GAIN = 1e-11
_MOST_STEPS = 60
# The most that a weight can be, over that of someone who stayed at the average rates. On the PSID,
# one man who stays through twenty years of erratic earnings would otherwise dominate three waves.
_CAP = 10.0
# The cap is warned of if the rows at it hold more than this share of a wave's weight.
_MUCH_CAPPED = 0.1
# Two waves' weights are taken to have different scales if their entrants' differ by this factor.
_RESCALED, _FEWEST_ENTRANTS = 20, 10


@dataclass(frozen=True)
class AttritionWeights:
    """The rule that weights each row by the inverse of the chance of still being in the sample.

    `formula` gives any regressors beyond the usual ones. `window` and `yearly` are filled in later
    from the whole sample. `yearly` has a column for each of the window's waves, and rows for the
    mean and the standard deviation of log earnings, and the rate of staying.
    """

    formula: Formula
    column_types: ColumnTypes
    window: Window | None = None
    yearly: tuple[tuple[float, ...], ...] = ()

    def __str__(self) -> str:
        """Describe the rule, for the sample's account."""
        further = f", also on {self.formula.shown}" if self.formula.has_columns else ""
        return f"weighted for attrition on past earnings{further}"

    def given(self, window: Window, sums: Floats) -> "AttritionWeights":
        """Return the rule with the whole sample's window and its total of `yearly_sums`."""
        count, total, squares, at_risk, stayed = sums
        mean = total / count
        spread = np.sqrt(np.maximum(squares / count - mean**2, 1e-12))
        rate = np.maximum(stayed, 1) / np.maximum(at_risk, 1)
        return replace(self, window=window, yearly=tuple(map(tuple, (mean, spread, rate))))


def _fates(window: Window, rows: Rows) -> tuple[Ints, Flags, Flags]:
    """Return each row's wave in the window, whether it is at risk, and whether its person stays."""
    waves, wave = window.waves, np.searchsorted(window.waves, rows.records.year)
    stays = np.ones(len(wave), dtype=bool)
    stays[rows.records.starts[1:] - 1] = False
    at_risk = wave < len(waves) - 1
    if rows.grid.has_ages:
        at_risk &= rows.age + np.diff(waves, append=waves[-1])[wave] <= window.oldest
    return wave, at_risk, stays


def yearly_sums(window: Window, rows: Rows) -> Floats:
    """Return by wave the sums of 1, log earnings and their square, rows at risk and stayers."""
    (wave, at_risk, stays), values = _fates(window, rows), rows.records.log_earnings
    amounts = None, values, values**2, at_risk, stays
    return np.array([np.bincount(wave, amount, len(window.waves)) for amount in amounts], float)


def _running_total(values: Floats, rows: Rows) -> Floats:
    """Return the sum of `values` over each row and the same person's earlier rows."""
    totals = np.cumsum(values)
    return totals - rows.by_row((totals - values)[rows.records.starts[:-1]])


def _usual_regressors(rule: AttritionWeights, rows: Rows, wave: Ints) -> list[Floats]:
    """Return each row's EARNINGS_TERMS, a mark of a person's first row, and any age terms."""
    assert rule.window is not None
    mean, spread = np.array(rule.yearly)[:2, wave]
    earnings = ((rows.records.log_earnings - mean) / spread).clip(-FURTHEST, FURTHEST)
    count = np.arange(len(wave)) + 1 - rows.by_row(rows.records.starts[:-1])
    average, square = (_running_total(earnings**power, rows) / count for power in (1, 2))
    # Rounding leaves a small variance where earnings never changed, and its root is much larger.
    instability = np.sqrt(np.maximum(square - average**2 - 1e-8, 0))
    columns = [earnings, earnings**2, average, instability, (count == 1).astype(float)]
    if rows.grid.has_ages:
        age = (rows.age - (rule.window.youngest + rule.window.oldest) / 2) / 10
        columns += [age, age**2]
    return columns


def _further_regressors(further: Regression, places: Ints) -> list[Floats]:
    """Return the formula's regressors in the rows at `places`, and a mark of missing ones.

    A row with a missing regressor gets zeros and the mark, so that it keeps a weight.
    """
    bundle = further.bundle[places]
    columns = np.zeros((len(places), further.regressors.shape[1]))
    known = further.regressors[further.bundle_row[bundle[bundle >= 0]]]
    columns[bundle >= 0] = known if isinstance(known, np.ndarray) else known.toarray()
    return [*columns.T, (bundle < 0).astype(float)]


class LogitSums(NamedTuple):
    """Some people's weight, log-likelihood, score and information, at given coefficients."""

    weight: float
    value: float
    score: Floats
    information: Floats

    def __add__(self, other: "LogitSums") -> "LogitSums":  # type: ignore[override]
        """Add the sums of two sets of people."""
        return LogitSums(*add_each(self, other))

    @property
    def inverse(self) -> Floats:
        """The information's pseudo-inverse, which ignores redundant regressors."""
        diagonal = self.information.diagonal()
        scale = np.where(diagonal > 1e-14 * self.weight, diagonal, np.inf) ** -0.5
        scales = np.outer(scale, scale)
        return np.linalg.pinv(self.information * scales, rtol=1e-10, hermitian=True) * scales


@dataclass(frozen=True, eq=False)
class Reweighting(DropsCaches):
    """The step that gives some people's rows their weights for attrition.

    `places` holds the positions of the rows at risk, and the next four arrays have an entry for
    each. The coefficients are those of `regressors`, and then an intercept for each wave. Newton's
    method starts from the coefficients `start`.
    """

    places: Ints
    person: Ints
    wave: Ints
    stays: Flags
    regressors: Floats
    first_weight: Floats  # By person.
    highest: Floats  # By row, the log of the largest factor on the first weight.
    start: Floats

    @classmethod
    def of(cls, rule: AttritionWeights, rows: Rows, further: Regression) -> "Reweighting":
        """Find the rows at risk, and their regressors. `further` holds those of the formula."""
        assert rule.window is not None
        records, (wave, at_risk, stays) = rows.records, _fates(rule.window, rows)
        places = np.flatnonzero(at_risk)
        columns = [column[places] for column in _usual_regressors(rule, rows, wave)]
        if rule.formula.has_columns:
            columns += _further_regressors(further, places)
        weight = np.ones(len(wave)) if records.weight is None else records.weight
        usual = -np.log(rule.yearly[2])[wave]
        return cls(
            places, rows.people_of(places), wave[places], stays[places], np.column_stack(columns),
            weight[records.starts[:-1]], _running_total(usual, rows) - usual + np.log(_CAP),
            np.zeros(len(columns) + len(rule.window.waves)),
        )  # fmt: skip

    @cached_property
    def _by_wave(self) -> Any:
        """The sparse matrix that sums the rows at risk within each wave."""
        from scipy.sparse import csr_array

        size = len(self.wave)
        shape = len(self.start) - self.regressors.shape[1], size
        return csr_array((np.ones(size), (self.wave, np.arange(size))), shape)

    def _index(self, coefficients: Floats) -> Floats:
        """Return the log odds of staying, for each row at risk."""
        slopes, intercepts = np.split(coefficients, [self.regressors.shape[1]])
        return self.regressors @ slopes + intercepts[self.wave]

    def sums(self, coefficients: Floats, frequency: Floats | None) -> LogitSums:
        """Return the logit's sums, with each person counted `frequency` times if that is given."""
        from scipy.special import expit

        weight = (self.first_weight * (1 if frequency is None else frequency))[self.person]
        index = self._index(coefficients)
        leaving = expit(-index)
        misses, curvature = weight * (leaving - ~self.stays), weight * leaving * (1 - leaving)
        curved = self.regressors * curvature[:, None]
        cross = self._by_wave @ curved
        return LogitSums(
            weight.sum(),
            -float(weight @ np.logaddexp(0, np.where(self.stays, -index, index))),
            np.append(misses @ self.regressors, self._by_wave @ misses),
            np.block(
                [[curved.T @ self.regressors, cross.T], [cross, np.diag(self._by_wave @ curvature)]]
            ),
        )

    def scores(self, coefficients: Floats, on_slopes: Floats) -> Floats:
        """Return each person's weighted score times `on_slopes`, which has a row a coefficient."""
        from scipy.special import expit

        size = self.regressors.shape[1]
        misses = self.first_weight[self.person] * (self.stays - expit(self._index(coefficients)))
        by_row = (self.regressors @ on_slopes[:size] + on_slopes[size:][self.wave]).T * misses
        n_people = len(self.first_weight)
        return np.column_stack([np.bincount(self.person, row, n_people) for row in by_row])

    def fitted(self, frequency: Floats | None) -> Floats:
        """Return the logit's coefficients on these people alone."""
        return fit_logits(lambda points: [self.sums(points[0], frequency)], [self.start])[0]

    def factors(self, coefficients: Floats, rows: Rows) -> Floats:
        """Return, for each row, one over the chance that its person has stayed until that row."""
        minus_logs = np.zeros(len(rows.wave))
        minus_logs[self.places] = np.logaddexp(0, -self._index(coefficients)) * self.stays
        return np.exp(np.minimum(_running_total(minus_logs, rows) - minus_logs, self.highest))

    def applied(self, coefficients: Floats, rows: Rows) -> Rows:
        """Return the rows with the weights that these coefficients give."""
        return rows.reweighted(rows.by_row(self.first_weight) * self.factors(coefficients, rows))


def fit_logits(
    summed: Callable[[list[Floats]], list[LogitSums]], starts: Sequence[Floats]
) -> list[Floats]:
    """Maximise several logits by Newton's method at once, and return their coefficients.

    `summed(points)` returns each logit's sums at its point, in one pass over the people. A step
    that lowers the likelihood is halved. Where a wave or a category loses nobody, its coefficient
    rises until the chance of leaving is negligible.
    """
    points, best = list(starts), [(-np.inf, start) for start in starts]
    waiting = set(range(len(points)))
    for _ in range(_MOST_STEPS):
        for i, sums in enumerate(summed(points)):
            if i not in waiting:
                continue
            if sums.value < best[i][0] - _NEGLIGIBLE_GAIN * sums.weight:
                points[i] = (points[i] + best[i][1]) / 2
                continue
            step = sums.inverse @ sums.score
            best[i], points[i] = (sums.value, points[i]), points[i] + step
            if step @ sums.score <= _NEGLIGIBLE_GAIN * sums.weight:
                waiting.remove(i)
        if not waiting:
            break
    return [best[i][1] if i in waiting else point for i, point in enumerate(points)]


def _cap_warnings(waves: Ints, sums: Floats) -> list[DataMessage]:
    """Return a data warning of waves in which the cap holds down much of the weight.

    `sums` holds, by wave, the weight of the rows at the cap and that of all rows, and then the
    number and the survey weight of the people who are first seen. Their scale is warned of too.
    """
    is_known = sums[2] >= _FEWEST_ENTRANTS
    if (
        len(means := sums[3, is_known] / sums[2, is_known])
        and means.max() > _RESCALED * means.min()
    ):
        high, low = waves[is_known][[means.argmax(), means.argmin()]]
        return [
            DataMessage(
                f"The survey weights of people who are first seen in {high} are over {_RESCALED} "
                f"times those of {low}. Weights for attrition start from each person's first "
                "weight, so some entrants dominate. If the scale of the weights changes between "
                "waves, put them on one scale first."
            )
        ]
    if not len(uneven := waves[sums[0] > _MUCH_CAPPED * sums[1]]):
        return []
    return [
        DataMessage(
            f"The weights for attrition are very uneven in {listing(uneven, 5)}: a few people who "
            f"were unlikely to stay stand for many who left. Their weights were capped at {_CAP:g} "
            "times the usual, so estimates for those years are noisy and only partly corrected. "
            "Select fewer years, or leave out the kinds of people who nearly all left."
        )
    ]


def cap_check(step: Reweighting, rows: Rows) -> DataCheck:
    """Return the data check that few of the weights which `step` gave these rows are at the cap."""
    weight, waves = rows.weights_at(np.arange(len(rows.wave))), rows.grid.waves
    is_capped = weight >= rows.by_row(step.first_weight) * np.exp(step.highest)
    sums = np.array([np.bincount(rows.wave, weight * x, len(waves)) for x in (is_capped, 1)])
    entry = rows.wave[rows.records.starts[:-1]]
    sums = np.vstack(
        [sums, *(np.bincount(entry, x, len(waves)) for x in (None, step.first_weight))]
    )
    return DataCheck("capped weights", sums, partial(_cap_warnings, waves))
