"""quantile_autoregression: the persistence of observed earnings, with no latent model."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermeder, hermevander

from earndyn.data.intake.account import Entry
from earndyn.data.panel import Panel
from earndyn.estimators.by_person import ByPerson
from earndyn.estimators.implicates import pools_implicates
from earndyn.estimators.nonlinear.process import knot_ranks
from earndyn.estimators.nonlinear.regression import quantile_regression
from earndyn.estimators.nonlinear.surfaces import (
    SurfaceEstimates,
    SurfaceResult,
    checked_shape,
    surface_numbers,
    with_interval,
)
from earndyn.results.verdict.verdict import Verdict
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blas import serial_blas
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, listing, require_whole, within_memory
from earndyn.support.runtime import map_on_threads, thread_count
from earndyn.support.text import how_many

_ROWS_FOR_THREADS = 50_000
_STEP = 1e-6


class Pairs(NamedTuple):
    """Residuals one period apart, with each pair's weight and person."""

    past: Floats
    present: Floats
    weights: Floats
    person: Ints

    @classmethod
    def of(cls, earlier: Floats, later: Floats, weights: Floats) -> "Pairs":
        """Collect the pairs in which both are known, from tables of people by periods."""
        both = ~np.isnan(earlier + later)
        weights = np.broadcast_to(weights, both.shape)[both]
        return cls(earlier[both], later[both], weights / weights.mean(), np.nonzero(both)[0])

    def quantiles_of(self, values: Floats, ranks: Floats) -> Floats:
        """Return weighted quantiles by Hazen's rule: a value stands mid-way in its weight."""
        distinct, which = np.unique(values, return_inverse=True)
        weights = np.bincount(which, self.weights)
        return np.interp(ranks, (np.cumsum(weights) - weights / 2) / weights.sum(), distinct)


class Autoregression:
    """Quantile regressions of a residual on Hermite polynomials of its past value."""

    def __init__(self, pairs: Pairs, degree: int, knots: int) -> None:
        """Run the regression at each knot."""
        self.pairs, self.degree, self.ranks = pairs, degree, knot_ranks(knots)
        self._mean, self._deviation = pairs.past.mean(), pairs.past.std()
        self._x = self._terms(pairs.past)
        solve = partial(quantile_regression, self._x, pairs.present, pairs.weights)
        threads = thread_count(None) if len(pairs.past) > _ROWS_FOR_THREADS else 1
        self.coefficients = np.array(map_on_threads(solve, self.ranks.tolist(), threads))
        self.points = pairs.quantiles_of(pairs.past, self.ranks)
        self._mean_terms = np.average(self._x, 0, pairs.weights)

    def _terms(self, pasts: Floats) -> Floats:
        """Return the regressors at these past values."""
        return hermevander((pasts - self._mean) / self._deviation, self.degree)

    def slope_terms(self, pasts: Floats) -> Floats:
        """Return the regressors' derivatives at these past values."""
        return self._terms(pasts)[:, :-1] @ hermeder(np.eye(self.degree + 1)) / self._deviation

    def slopes_at(self, pasts: Floats) -> Floats:
        """Return persistence, as past values by knots."""
        return self.slope_terms(pasts) @ self.coefficients.T

    @property
    def estimated(self) -> Floats:
        """All that was estimated: the coefficients, the past values and the regressors' means."""
        return np.concatenate([self.coefficients.ravel(), self.points, self._mean_terms])

    def numbers(self, estimated: Floats) -> dict[str, float]:
        """Return the surface's named numbers, as a function of what was estimated."""
        size = self.coefficients.size
        flat, points, mean_terms = np.split(estimated, [size, size + len(self.ranks)])
        coefficients, terms = flat.reshape(self.coefficients.shape).T, self._terms(points)
        slopes = hermeder(coefficients) / self._deviation
        mean = float((mean_terms[:-1] @ slopes).mean())
        return surface_numbers(points, terms @ coefficients, terms[:, :-1] @ slopes, mean)

    def _bandwidth(self, values: Floats, rank: float) -> tuple[float, float]:
        """Return half the span of values and of ranks within Hall and Sheather's bandwidth."""
        from scipy.stats import norm

        score = norm.ppf(rank)
        half = (1.96**2 * 1.5 * norm.pdf(score) ** 2 / (2 * score**2 + 1) / len(values)) ** (1 / 3)
        half = min(half, 0.9 * rank, 0.9 * (1 - rank))
        some = values[:: len(values) // 100_000 + 1]
        return max(np.ptp(np.quantile(some, [rank - half, rank + half])) / 2, 1e-9), half

    def influence(self, n_people: int) -> Floats:
        """Return each person's influence on `estimated`, with Powell's kernel densities."""
        pairs, x, columns, of_points = self.pairs, self._x, [], []

        def by_person(terms: Floats) -> Floats:
            return np.bincount(pairs.person, pairs.weights * terms, n_people)

        for rank, coefficients, point in zip(self.ranks, self.coefficients, self.points):
            residuals = pairs.present - x @ coefficients
            width = 2 * self._bandwidth(residuals, rank)[0]
            density = np.exp(-((residuals / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
            # The regression passes through a few pairs of high leverage, which would inflate the
            # density. With this weight, 95% intervals covered 95% in simulations.
            density[np.argpartition(np.abs(residuals), len(x.T))[: len(x.T)]] *= 0.15
            inverse = np.linalg.pinv((x.T * (pairs.weights * density)) @ x, hermitian=True)
            columns += [*inverse @ [by_person((rank - (residuals <= 0)) * term) for term in x.T]]
            width, half = self._bandwidth(pairs.past, rank)
            of_points.append(by_person(rank - (pairs.past <= point)) * width / half / len(x))
        of_means = [by_person(term) / len(x) for term in (x - self._mean_terms).T]
        return np.column_stack([*columns, *of_points, *of_means])


class ObservedEstimates(SurfaceEstimates):
    """The persistence surface of observed residuals."""

    kind = "quantile autoregression"
    title = "Quantile autoregression"
    subject = "observed earnings"

    def own_verdict(self, tidy: pd.DataFrame) -> Verdict:
        """Return a verdict that gives mean persistence and the contrast, and says what they mix."""
        mean, contrast = (with_interval(tidy.loc[name]) for name in self.labels[:2])
        conclusion = f"Mean persistence is {mean}, and the corners' contrast is {contrast}."
        advice = (
            "Heavy-tailed noise makes observed persistence low and uneven, even if the persistent "
            "component is linear. fit_nonlinear separates the two."
        )
        return Verdict((), (), notes=(advice,), conclusions=(conclusion,), advice=(advice,))


class QuantileAutoregression(SurfaceResult):
    """The persistence, dispersion and skewness of observed earnings, given their past value.

    `params` has `mean_persistence`, the `contrast` between the surface's corners, each cell as
    `persistence[i,j]`, and `past[i]`, `dispersion[i]` and `skewness[i]`. Here i is the knot of the
    past value and j that of the shock, from 1 for the lowest.
    """


def people_at_a_knot(people: ByPerson, count: int, knots: int, fewest: int, who: str) -> int:
    """Return how many of `count` people lie beyond an outer knot, or refuse too few of them."""
    needed = max(fewest, people.disclosure.minimum * (knots + 1))
    if count < needed:
        cause = "Under min_count, this" if needed > fewest else "This"
        raise EarndynError(
            f"{cause} needs at least {needed:,} people {who}, and the panel has fewer. Check step= "
            "against the years of the waves, or use a larger sample or fewer knots."
        )
    return count // (knots + 1)


@within_memory
@pools_implicates
def quantile_autoregression(
    panel: Panel, *, degree: int = 3, knots: int = 11, step: int | None = None
) -> QuantileAutoregression:
    """Estimate how the persistence of observed earnings depends on their level and on the shock.

    At each rank tau = l / (knots + 1), a quantile regression of the residual y[t] on a polynomial
    in y[t - step] gives the conditional quantile Q(y, tau). Persistence is dQ(y, tau) / dy. The
    standard errors allow for weights, clusters and strata, and take the first stage as known.

    Parameters
    ----------
    panel : Panel
        In memory. Gaps are allowed, and all pairs of waves that are `step` years apart are pooled.
    degree : int
        The degree of the polynomial, from 1 to 5.
    knots : int
        The number of ranks, from 3 to 31.
    step : int, optional
        The years in one period. By default, the shortest gap between waves.

    Returns
    -------
    QuantileAutoregression
        With `persistence()`, `dispersion()` and `skewness()`.

    Raises
    ------
    EarndynError
        If few people are seen in two waves that are `step` years apart.

    References
    ----------
    Arellano, M., R. Blundell and S. Bonhomme (2017). Earnings and Consumption Dynamics: A Nonlinear
    Panel Data Framework. Econometrica 85(3), 693-734.

    Examples
    --------
    >>> ed.quantile_autoregression(panel).persistence().shape
    (11, 11)
    """
    degree, knots = checked_shape(degree, knots)
    people = ByPerson.of(panel, "quantile_autoregression")
    waves, values = people.waves, np.where(people.seen, people.values, np.nan)
    step = int(np.diff(waves).min(initial=99)) if step is None else require_whole("step", step, 1)
    earlier, later = np.nonzero(waves - waves[:, None] == step)
    is_paired, is_used = people.seen[:, earlier] & people.seen[:, later], np.zeros_like(people.seen)
    is_used[:, earlier] = is_paired
    is_used[:, later] |= is_paired
    count, apart = int(is_paired.any(axis=1).sum()), f"waves {how_many(step, 'year')} apart"
    who = f"who are seen in two {apart}"
    smallest = people_at_a_knot(people, count, knots, 5 * (knots + 1), who)
    pairs = Pairs.of(values[:, earlier], values[:, later], people.weights[:, later])
    if len(np.unique(pairs.past)) <= max(degree, knots) or (pairs.past == pairs.present).all():
        raise EarndynError("Earnings take too few values, or never change. Check their column.")
    with serial_blas():
        fitted = Autoregression(pairs, degree, knots)
        point, steps = fitted.estimated, _STEP * np.eye(len(fitted.estimated))
        numbers = pd.Series(fitted.numbers(point))
        slopes = (
            np.array([[*fitted.numbers(point + s).values()] for s in steps]) - [numbers]
        ) / _STEP
        covariance = slopes.T @ people.covariance(fitted.influence(len(values))) @ slopes
    settings = {"degree": degree, "knots": knots, "step": step}
    unused = waves[~is_used.any(axis=0)]
    text = f"These waves are in no pair of {apart}: {listing(map(str, unused), 4)}. See step=."
    estimates = ObservedEstimates.of(
        panel,
        numbers,
        covariance,
        repeat=partial(quantile_autoregression, **settings),
        smallest_count=smallest,
        settings=settings,
        diagnostics=[Diagnostic(text)] if len(unused) else [],
        account=(*people.account, Entry(f"pairs of {apart}", int(is_used.sum()), count)),
    )
    return QuantileAutoregression(estimates)
