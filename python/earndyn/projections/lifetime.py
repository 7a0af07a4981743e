"""`lifetime_inequality`: the inequality of a cohort's discounted earnings, and its mobility."""

import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from earndyn.model.algebra.curves import NOT_NEGATIVE
from earndyn.model.algebra.paths import Future
from earndyn.projections.answer import Answer, fitted_contents, interval_sentence, with_bands
from earndyn.projections.chain_check import identified_covariances
from earndyn.projections.forecast import USE_A_MEAN, future_sentences
from earndyn.projections.life import AgeProfile, Life, profile_at, usual_ages, warn_if_of_changes
from earndyn.projections.mobility import counted_mobility, normal_mobility
from earndyn.projections.present_values import inequality
from earndyn.projections.scenario import Derived, Scenario, scope_sentences
from earndyn.results.contents import ModelContents
from earndyn.results.result import DecomposedResult
from earndyn.support.arrays import Array, Floats
from earndyn.support.blas import serial_blas
from earndyn.support.errors import EarndynError, require_whole

_LIVES, _BATCHES_FOR_MOBILITY = 100_000, 4
_USUAL_HORIZON = 10
_STATISTICS = [
    "variance", "known at entry", "share known at entry", "gini", "90-10", "90-50", "50-10",
    "annual variance", "lifetime over annual",
]  # fmt: skip


class LifetimeInequality(Answer):
    """The inequality of one cohort's discounted lifetime earnings, under a fitted model.

    Attributes
    ----------
    cohort : int
        The birth year. For a fit without ages, it is the first wave.
    ages : numpy.ndarray
        The ages whose earnings are added up.
    table : pandas.DataFrame
        Each statistic's `value`, standard error and 95% interval. `variance` is that of the log of
        the present value. `known at entry` is the variance of its expectation at the first age,
        given the person's traits and all shocks up to that age. `gini` is of the present value
        itself, and the gaps between percentiles are in logs. `annual variance` is the mean over
        ages of the variance of residuals.
    """

    title = "Lifetime inequality"
    _contents: ModelContents

    def __init__(
        self, contents: ModelContents, life: Life, offsets: Floats, assumptions: list[str]
    ) -> None:
        """Compute a life's statistics, given the log of each age's discounted mean earnings."""
        self._contents, self._life, self._assumptions = contents, life, assumptions
        self.cohort, self.ages = life.birth, life.ages
        entry = life.changed(last_shock=int(life.years[0]))
        self._covariances = [life.covariances(), entry.covariances()]
        total, at_entry = map(life.matrix, self._covariances)
        random = np.random.default_rng(0)
        draws = life.simulated(_LIVES, random), entry.simulated(_LIVES, random)
        centre, slopes = inequality(*draws, total, at_entry, offsets, random)
        estimated = np.append(total, at_entry)[:, None]

        def statistics(covariances: Array) -> Array:
            variance, known, *others = centre[:, None] + slopes @ (covariances - estimated)
            annual = covariances[: total.size : len(total) + 1].mean(axis=0)
            return np.array([variance, known, known / variance, *others, annual, variance / annual])

        limits = np.array([[0, 1 if name[:2] in ("sh", "gi") else np.inf] for name in _STATISTICS])
        index = pd.Index(_STATISTICS, name="statistic")
        self.table = with_bands(contents, Derived(self._covariances, statistics), index, limits.T)

    @cached_property
    def _by_age(self) -> pd.DataFrame:
        """The table that `by_age` returns."""
        size = len(self.ages)
        diagonals = (size**2 * np.arange(2)[:, None] + (size + 1) * np.arange(size)).ravel()
        quantity = Derived(self._covariances, lambda covariances: covariances[diagonals])
        lines = ["total", "known at entry"]
        index = pd.MultiIndex.from_product([lines, self.ages], names=["series", "age"])
        return with_bands(self._contents, quantity, index, NOT_NEGATIVE)

    def by_age(self) -> pd.DataFrame:
        """Return the variance of residuals by age and its part known at entry, with intervals."""
        return self._by_age.copy()

    @property
    def _is_normal(self) -> bool:
        """Whether the model says nothing of the distribution beyond its covariances."""
        calendar = self._life.calendar
        components = self._life.scenario.dated_model.model.components.values()
        has_shape = calendar.order == 3 or calendar.normals is not None
        return not has_shape and not any(
            getattr(each, "personal", ()) or each.order == 3 for each in components
        )

    def mobility(
        self, horizon: int, *, age: int | None = None, quantiles: int = 5, bands: bool = False
    ) -> pd.DataFrame:
        """Tabulate the chances of moving between the cohort's quantile groups of annual earnings.

        Parameters
        ----------
        horizon : int
            The number of years between the two ages.
        age : int, optional
            The earlier age. By default, the first of `ages`.
        quantiles : int
            The number of equally large groups, which are numbered from 1 for the lowest.
        bands : bool
            Gives a row for each pair of groups, with a standard error and a 95% interval.

        Returns
        -------
        pandas.DataFrame
            The probability of each later group (column), given the earlier group (row).

        Raises
        ------
        EarndynError
            If either age lies outside `ages`.
        """
        life, count = self._life, require_whole("quantiles", quantiles, 2, 20)
        first, last = int(self.ages[0]), int(self.ages[-1])
        start = require_whole("age", first if age is None else age, first, last - 1) - first
        if (end := start + require_whole("horizon", horizon, 1)) > last - first:
            raise EarndynError(
                f"That horizon ends at age {first + end}, and ages= at {last}. Shorten the one, or "
                "extend the other."
            )

        def normal(moments: Array) -> Array:
            return normal_mobility(moments[2] / np.sqrt(moments[0] * moments[1]), count)

        moments = life.moments(np.array([start, end, end]), np.array([start, end, start]))
        quantity = Derived([moments], normal)
        if not self._is_normal:
            random = np.random.default_rng(0)
            lives = [
                life.simulated(_LIVES, random)[:, [start, end]]
                for _ in range(_BATCHES_FOR_MOBILITY)
            ]
            earlier, later = np.vstack(lives).T
            shift = counted_mobility(earlier, later, count) - quantity.values(life.scenario.point)
            quantity = Derived([quantity], lambda chances: chances + shift[:, None])
        groups = range(1, count + 1)
        index = pd.MultiIndex.from_product([groups, groups], names=["from", "to"])
        table = with_bands(self._contents, quantity, index, (0.0, 1.0))
        return table if bands else table["value"].unstack()

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that the summary and the report show, by title."""
        first, horizon = self.ages[0], min(_USUAL_HORIZON, len(self.ages) - 1)
        moves = self.mobility(horizon).add_prefix("to ").rename_axis(columns=None)
        return {
            "Log lifetime earnings": self.table,
            f"Moves between fifths from age {first} to {first + horizon}": moves,
        }

    @property
    def assumptions(self) -> list[str]:
        """Sentences that state what was assumed, beyond the fitted model."""
        shape = "Traits and shocks are normal." if self._is_normal else ""
        return [*self._assumptions, *filter(None, [shape]), interval_sentence(self._contents)]


def _discount_factor(discount: Any) -> float:
    """Return the yearly discount factor, given that factor or else an interest rate."""
    if not isinstance(discount, numbers.Real) or not 0 <= float(discount) <= 1.2:
        raise EarndynError(
            f"discount must be a yearly factor such as 0.97 or a rate such as 0.03, not "
            f"{discount!r}."
        )
    return float(discount) if float(discount) > 0.5 else 1 / (1 + float(discount))


def lifetime_inequality(
    fit: DecomposedResult,
    *,
    cohort: int | None = None,
    ages: tuple[int, int] | None = None,
    discount: float = 0.97,
    profile: AgeProfile = True,
    future: Future = "last",
    values: Mapping[str, float | Mapping[int, float]] | None = None,
) -> LifetimeInequality:
    """Compute the inequality of a cohort's discounted lifetime earnings, and its mobility.

    With m the age profile of mean log earnings and y the model's residual, a person's lifetime
    earnings are::

        L = sum over ages a of discount^(a - first age) * exp(m[a] + y[a])

    Everyone works at every age. Differences that the first stage explains, such as those of
    schooling, are not counted.

    Parameters
    ----------
    fit : Fit, LikelihoodFit, Posterior or Bootstrap
        An estimate of a model. The intervals are of its own kind.
    cohort : int, optional
        The birth year. By default, the sample's middle cohort.
    ages : tuple of int, optional
        The first and last age of the working life. By default, those of the sample.
    discount : float
        The yearly discount factor. A number up to 0.5 is an interest rate r, whose factor is
        1 / (1 + r).
    profile : bool, mapping or list
        Mean log earnings by age. True takes the first stage's, and False makes them flat.
    future, values
        The rule for yearly parameters after the last wave, and any values, as in `forecast`.

    Returns
    -------
    LifetimeInequality
        With `table`, `by_age()` and `mobility()`. `figure` draws it.

    Raises
    ------
    EarndynError
        If the ages start before the model's entry age, or a variance is negative.

    Examples
    --------
    >>> life = ed.lifetime_inequality(fit, ages=(25, 44), discount=0.97)
    >>> bool(life.table.loc["lifetime over annual", "value"] < 1)
    True
    """
    contents, factor = fitted_contents(fit), _discount_factor(discount)
    estimates = contents.estimates
    warn_if_of_changes(estimates)
    span = usual_ages(estimates) if ages is None else ages
    life = Life.of(Scenario.of(estimates), cohort, span, estimates.sample.outcome)
    life = life.changed(paths=life.scenario.future_paths(future, values))
    means, source = profile_at(life.ages, profile, estimates)
    who = f"born in {life.birth}" if life.calendar.has_ages else f"who enter in {life.birth}"
    waves = life.calendar.knots
    sentences = [
        f"People {who} earn at the ages {life.ages[0]} to {life.ages[-1]}, and discount each year "
        f"by a factor of {factor:.4g}.",
        source,
        *scope_sentences(life.scenario, estimates.sample.outcome),
    ]
    if life.years[0] < waves[0] and any(life.scenario.dated_model.by_year.values()):
        sentences.append(f"Their years before {waves[0]} were not observed, and follow the model.")
    if life.years[-1] > waves[-1] or life.years[-1] > min(
        life.scenario.identified_until.values(), default=9999
    ):
        sentences += future_sentences(life.scenario, future, values)
    with serial_blas():
        identified_covariances(life, estimates, None)
        life.scenario.warn_if_shocks_vanish(life.years, USE_A_MEAN)
        offsets = means + np.arange(len(means)) * np.log(factor)
        return LifetimeInequality(contents, life, offsets, sentences)
