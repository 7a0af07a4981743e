"""Long moves of the persistent shock's mixture, which its labels do not hold back.

Very different mixtures look alike through the noise that hides a shock. So a proposal wanders, at
little cost, among those that look like the present one, and only its end meets the data.
"""

import numpy as np

from earndyn import _core
from earndyn.model.algebra.mixtures import COORDINATES, SHOCK_SPREADS, standard_mixtures
from earndyn.support.arrays import Floats, Ints

_DIFFERENCE = 0.02
# The standard deviations of that noise, in the shock's, among which the data choose.
_NOISES = np.array([0.2, 0.35, 0.6, 1.0, 1.5, 2.2, 3.2, 4.5])
_GRID = np.sinh(np.linspace(-2.6, 2.6, 49))
_ROOT_WIDTHS = np.sqrt(np.gradient(_GRID))
_WANDERS = 8
_WANDER_LENGTH = 0.8
_WANTED_ACCEPTANCE = 0.35


def _looks(point: Floats, noise: float) -> tuple[Floats, Floats]:
    """The root of the density of a shock plus noise, on a grid, and its slopes. The squared
    distance between two such roots is a quarter of the information that tells them apart."""
    points = point + _DIFFERENCE * np.eye(len(point) + 1, len(point), -1)
    weights, means, variances = standard_mixtures(points.reshape(len(points), -1, 3))[..., None]
    variances = (variances + noise**2) / (1 + noise**2)
    gaps = _GRID - means / np.sqrt(1 + noise**2)
    heights = weights / np.sqrt(2 * np.pi * variances) * np.exp(-0.5 * gaps**2 / variances)
    roots = np.sqrt(heights.sum(axis=1)) * _ROOT_WIDTHS
    return roots[0], (roots[1:] - roots[0]) / _DIFFERENCE


class Reshaping:
    def __init__(self, core: _core.SieveChain, places: Ints, seed: int, threads: int) -> None:
        """`places` are those of all the mixture's coordinates, or none."""
        self.core = core
        self.places = places
        self.seed = seed
        self.threads = threads
        # The default prior guides the wandering. The test then allows for the real one.
        self.centre = np.outer(np.arange(len(places) // 3) + 1, list(COORDINATES.values())).ravel()
        self.precision = np.tile(list(SHOCK_SPREADS.values()), len(places) // 3) ** -2.0
        # By noise: how badly it mimics the data's information, and the log of the shocks it takes.
        self.mimicry = np.zeros((2, len(_NOISES)))
        # The log of the proposals' length; the sum of their chances, and their count, since tuning.
        self.tuning = np.zeros(3)

    @property
    def is_hidden(self) -> bool:
        """Whether the noise exceeds the shock, so that this move carries the mixture far."""
        return bool(_NOISES[self.mimicry[0].argmin()] >= 1)

    def _at(self, coordinates: Floats) -> Floats:
        point = self.core.point()
        point[self.places] = coordinates
        return point

    def measure(self, weight: float) -> None:
        """The data's information is the outer product of people's slopes."""
        if not len(self.places):
            return
        here, prior = self.core.point()[self.places], np.diag(self.precision)
        moved = map(self._at, here + _DIFFERENCE * np.eye(len(here)))
        changes = [self.core.reshape_changes(point, self.threads) for point in moved]
        slopes = np.nan_to_num(changes, posinf=0, neginf=0) / _DIFFERENCE
        information = slopes @ slopes.T + prior
        for found, noise in zip(self.mimicry.T, _NOISES):
            own = _looks(here, noise)[1]
            count = np.trace(information) / (np.square(own).sum() + 1e-12)
            ratios = np.linalg.eigvals(np.linalg.solve(count * own @ own.T + prior, information))
            found += weight * ([np.square(np.log(np.abs(ratios))).sum(), np.log(count)] - found)

    def tune(self, gain: float) -> None:
        length, total, count = self.tuning
        if count:
            self.tuning[:] = (
                np.clip(length + gain * (total / count - _WANTED_ACCEPTANCE), -3, 2),
                0,
                0,
            )

    def _log_prior(self, point: Floats) -> float:
        return float(-0.5 * self.precision @ (point - self.centre) ** 2)

    def _wander(self, point: Floats, random: np.random.Generator) -> Floats:
        """Metropolis steps under that prior, given a blurred view of the present mixture. Together
        they are reversible under the prior alone."""
        best = self.mimicry[0].argmin()
        noise, sharpness = _NOISES[best], np.exp(self.mimicry[1, best] / 2 - self.tuning[0])
        view = sharpness * _looks(point, noise)[0] + random.standard_normal(len(_GRID))

        def near(at: Floats) -> tuple[float, Floats]:
            """The log density, with the volume of the steps from there, and their inverse root."""
            roots, slopes = _looks(at, noise)
            root = np.linalg.cholesky(sharpness**2 * slopes @ slopes.T + np.diag(self.precision))
            misfit = np.square(sharpness * roots - view).sum() / 2
            return self._log_prior(at) - misfit + np.log(
                root.diagonal()
            ).sum(), root / _WANDER_LENGTH

        height, root = near(point)
        for _ in range(_WANDERS):
            draw = random.standard_normal(len(point))
            step = np.linalg.solve(root.T, draw)
            other, other_root = near(point + step)
            way_back = (draw @ draw - np.square(step @ other_root).sum()) / 2
            if random.exponential() > height - other - way_back:
                point, height, root = point + step, other, other_root
        return point

    def move(self, number: int) -> None:
        if not len(self.places):
            return
        here = self.core.point()[self.places]
        there = self._wander(here, np.random.default_rng([self.seed, number]))
        allowance = self._log_prior(here) - self._log_prior(there)
        ratio = self.core.reshape(self._at(there), allowance, self.threads)
        self.tuning[1:] += np.exp(min(ratio, 0.0)), 1

    def state(self) -> list[Floats]:
        return [self.mimicry, self.tuning]

    def resume(self, state: list[Floats]) -> None:
        self.mimicry[:], self.tuning[:] = state
