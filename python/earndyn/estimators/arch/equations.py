"""ARCH's conditional moments, with earlier squared shocks as instruments, solved by GMM.

If a shock's variance is a year effect, plus a person effect, plus `arch` times the last squared
shock, then squared shocks k years apart covary by the variance of the person effects, plus `arch`^k
times their own variance within a person.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earndyn.estimators.arch.squared_shocks import EARLIER_PAIRS, Product, Total, take_sums
from earndyn.estimators.by_person import ByPerson
from earndyn.numerics.distributions import wald_statistic
from earndyn.numerics.estimability import numerical_gradients
from earndyn.support.arrays import Floats

# Positions among the parameters, for the permanent and the transitory shock: the variance of its
# square within a person, ARCH, the variance of person effects, and what skewness adds.
WITHIN, ARCH, PERSON, SKEW = np.arange(8).reshape(2, 4).T
# For the two shocks: the covariance of their person effects, and that of their squares in one year.
_SHARED, TOGETHER = 8, 9
WIDEST_ARCH = 0.95
_NORMAL = np.array([2.0, 0, 0, 0, 2, 0, 0, 0, 0, 0])
_LAGS = 3
_GROUPS = 200
# Freeing TOGETHER doubles the standard error of permanent ARCH, so it is freed only if it is this
# many standard errors from zero.
_CLEAR = 3.5


@dataclass(frozen=True)
class Solved:
    """The GMM estimates of the ARCH model, with their covariance and two test statistics.

    `point` is indexed by WITHIN, ARCH and the other positions above. `no_arch` is the Wald
    statistic for no ARCH in either shock, with its degrees of freedom.
    """

    point: Floats
    covariance: Floats
    ma_effects: Floats  # A row for each set of shifted equations: how far it moves the point.
    largest_share: Floats  # Of each estimate's variance, that one person or cluster makes up.
    misfit: tuple[float, int]  # Hansen's statistic, and its degrees of freedom.
    no_arch: tuple[float, int]

    @property
    def std_errors(self) -> Floats:
        """The standard errors of `point`."""
        return np.sqrt(self.covariance.diagonal())


def _statistics(scales: Floats) -> list[Product | Total]:
    """List the fourth-order statistics of the shocks that the moment conditions match.

    They are products of total squares, of squares up to three years apart, of a cube with the year
    before, and of the two kinds of shock. `scales`, the variances as shock processes by years,
    weights the years.
    """
    n_years = scales.shape[1]
    every = np.kron(np.diag(scales.mean(axis=1)), np.ones(n_years))
    shocks = np.arange(2 * n_years).reshape(2, -1)
    statistics: list[Product | Total] = [Total(*every)]
    for positions, squared, weights in zip(shocks, scales**2, every):
        statistics += [
            Product(positions[k:], positions[: n_years - k], squared[: n_years - k])
            for k in range(_LAGS + 1)
        ]
        statistics += [
            Total(weights, weights),
            Product(positions[1:], positions[:-1], squared[:-1], power=3),
        ]
    both = scales.prod(axis=0)
    for first, second in (shocks, shocks[::-1]):
        statistics.append(Product(first[1:], second[:-1], both[1:]))
    return [*statistics, Product(shocks[0], shocks[1], both)]


class Equations:
    """The moment conditions: each statistic's total over people, less its mean under ARCH.

    `whitening` scales the conditions to have an identity covariance. `moves` holds each person's or
    cluster's centred contribution to them, on that scale.
    """

    def __init__(
        self, people: ByPerson, loadings: Floats, variances: Floats, scales: Floats
    ) -> None:
        """Sum the statistics over the people, and estimate their covariance.

        `loadings` is waves by shocks, and `variances` is by shock. `scales` is shock processes by
        years, and holds the variances kept away from zero.
        """
        self.scales = scales
        self.sums = take_sums(people, loadings, variances, _statistics(scales))
        self.totals = self.sums.by_person.sum(axis=0)
        moves = people.by_unit(
            self.sums.by_person - np.outer(people.weights[:, 0], self.totals) / len(people.weights)
        )
        spread = np.linalg.norm(moves, axis=0)
        values, vectors = np.linalg.eigh((moves / spread).T @ (moves / spread))
        kept = values > 1e-9
        self.whitening = (vectors[:, kept] / np.sqrt(values[kept])).T / spread
        self.moves = moves @ self.whitening.T

    def means_at(self, point: Floats, has_memory: bool = True) -> Floats:
        """Return the expected total of each statistic when the parameters are `point`.

        Without `has_memory`, ARCH moves only the first lag, so the totals are linear in the
        parameters.
        """
        years = np.arange(self.scales.shape[1])
        lag = np.subtract.outer(years, years)
        means = self.scales.mean(axis=1)
        squares, cubes = np.zeros((2, 2, len(years), 2, len(years)))
        triples = np.zeros((len(EARLIER_PAIRS), 2, len(years)))
        for j, scale in enumerate(self.scales):
            within, arch, person, skew = point[[WITHIN[j], ARCH[j], PERSON[j], SKEW[j]]]
            earlier = scale[np.minimum.outer(years, years)] ** 2
            fading = (arch * has_memory) ** np.maximum(np.abs(lag) - 1, 0) * earlier
            between = person * means[j] ** 2
            squares[j, :, j] = (within if has_memory else 2) * arch * fading + between
            np.fill_diagonal(squares[j, :, j], ((within - 2) * scale**2 + between) / 3)
            cubes[j, :, j] = skew * fading * (lag > 0)
            for row, (_, k) in zip(triples, EARLIER_PAIRS):
                row[j, k:] = skew * fading.diagonal(k)
        together = point[_SHARED] * means.prod() + point[TOGETHER] * np.diag(
            self.scales.prod(axis=0)
        )
        squares[0, :, 1] = squares[1, :, 0] = together
        pairs = zip(
            (self.sums.squares, self.sums.cubes, self.sums.triples), (squares, cubes, triples)
        )
        return np.sum(
            [table.reshape(len(table), -1) @ moments.ravel() for table, moments in pairs], axis=0
        )

    def _gaps(self, free: Floats, has_memory: bool = True) -> Floats:
        """Return the expected less the observed statistics, whitened, at the parameters `free`.

        Any parameters beyond the end of `free` take their values under normal shocks.
        """
        point = np.append(free, _NORMAL[len(free) :])
        return self.whitening @ (self.means_at(point, has_memory) - self.totals)

    def _jacobian(self, free: Floats, has_memory: bool = True) -> Floats:
        """Return the numerical derivatives of the whitened moment conditions at `free`."""
        return numerical_gradients(
            lambda x: self._gaps(x, has_memory), free, np.full(len(free), 1e-5)
        )

    @property
    def is_solvable(self) -> bool:
        """Whether the moment conditions identify the parameters at normal shocks with no ARCH."""
        jacobian = self._jacobian(_NORMAL[:TOGETHER], False)
        lengths = np.linalg.norm(jacobian, axis=0)
        return bool(lengths.all() and np.linalg.matrix_rank(jacobian / lengths, 1e-7) == TOGETHER)

    def _covariance(self, free: Floats, has_memory: bool, shifted: Sequence["Equations"]) -> Floats:
        """Return the estimates' covariance, by a jackknife over groups of people or clusters.

        With tails this heavy the weights are noisy, which a sandwich would leave out. The `shifted`
        equations add the uncertainty that comes from the MA coefficients.
        """
        slopes, gaps = self._jacobian(free, has_memory), self._gaps(free, has_memory)
        count = min(_GROUPS, len(self.moves))
        steps = []
        for group in range(count):
            left_out = self.moves[group::count]
            weighted = slopes.T @ np.linalg.pinv(np.eye(len(gaps)) - left_out.T @ left_out)
            rest = gaps + left_out.sum(axis=0) * count / (count - 1)
            steps.append(np.linalg.pinv(weighted @ slopes) @ weighted @ rest)
        covariance = np.cov(np.transpose(steps), bias=True) * (count - 1)
        effects = self._ma_effects(free, has_memory, shifted)
        return covariance + effects.T @ effects

    def _ma_effects(self, free: Floats, has_memory: bool, shifted: Sequence["Equations"]) -> Floats:
        """Return how far the ARCH estimates move with errors in the MA coefficients, as rows.

        Each of `shifted` holds the moment conditions with those coefficients off by one standard
        error in some direction. The moves let standard errors allow for their being estimated.
        """
        inverse, gaps = (
            np.linalg.pinv(self._jacobian(free, has_memory)),
            self._gaps(free, has_memory),
        )
        point = np.append(free, _NORMAL[len(free) :])
        moved = [
            self.whitening @ (other.means_at(point, has_memory) - other.totals) for other in shifted
        ]
        return np.reshape([inverse @ (gaps - new) for new in moved], (len(shifted), len(free)))

    def _solved(self, size: int, shifted: Sequence["Equations"]) -> Solved:
        """Estimate the first `size` parameters by GMM, and test for no ARCH."""
        from scipy.optimize import least_squares

        # Near zero the equations are linear, so the test needs neither a search nor a ratio.
        normal = _NORMAL[:size]
        inverse = np.linalg.pinv(self._jacobian(normal, False))
        start = normal - inverse @ self._gaps(normal, False)
        linear_covariance = self._covariance(start, False, shifted)
        no_arch = wald_statistic(start[ARCH], linear_covariance[np.ix_(ARCH, ARCH)])
        start[WITHIN] = np.maximum(start[WITHIN], 1.0)
        start[ARCH] = np.clip(2 * start[ARCH] / start[WITHIN], -0.5, 0.5)
        limit = np.where(np.isin(np.arange(size), ARCH), WIDEST_ARCH, np.inf)
        result = least_squares(
            self._gaps, start, self._jacobian, bounds=(-limit, limit), x_scale="jac"
        )
        covariance = self._covariance(result.x, True, shifted)
        effects = self._ma_effects(result.x, True, shifted)
        squares = np.square(self.moves @ np.linalg.pinv(result.jac).T)
        shares = squares.max(axis=0) / squares.sum(axis=0)
        return Solved(
            result.x,
            covariance,
            effects,
            shares,
            (2 * result.cost, len(result.fun) - size),
            no_arch,
        )

    def solve(self, shifted: Sequence["Equations"]) -> Solved:
        """Estimate ARCH by GMM, letting the two shocks' squares covary only if the data insist.

        Their covariance in one year is the parameter TOGETHER. In each of `shifted`, the MA
        coefficients are off by one standard error in some direction, so that standard errors can
        allow for their being estimated.
        """
        apart, together = (self._solved(size, shifted) for size in (TOGETHER, TOGETHER + 1))
        return together if apart.misfit[0] - together.misfit[0] > _CLEAR**2 else apart
