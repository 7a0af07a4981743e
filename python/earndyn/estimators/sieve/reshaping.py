"""Random-walk proposals for the persistent shock's mixture, which its labels do not hold back."""

import numpy as np

from earndyn import _core
from earndyn.support.arrays import Floats, Ints

_DIFFERENCE = 0.05
# Of a weak prior, so that proposals stay near where the data say nothing.
_LEAST_CURVATURE = 2.0
_WANTED_ACCEPTANCE = 0.25


class Reshaping:
    def __init__(self, core: _core.SieveChain, places: Ints, seed: int, threads: int) -> None:
        self.core = core
        self.places = places
        self.seed = seed
        self.threads = threads
        self.curvature = np.eye(len(places))
        self.length = 1.0
        self.accepted = np.zeros(
            2
        )  # The sum of the chances, and their count, since the last tuning.

    def _moved(self, shift: Floats) -> Floats:
        point = self.core.point()
        point[self.places] += shift
        return point

    def measure(self, weight: float) -> None:
        """Mixes in the outer product of people's slopes."""
        if not len(self.places):
            return
        identity = np.eye(len(self.places))
        slopes = [
            self.core.reshape_changes(self._moved(_DIFFERENCE * unit), self.threads) / _DIFFERENCE
            for unit in identity
        ]
        rows = np.nan_to_num(slopes, posinf=0, neginf=0)
        self.curvature += weight * (rows @ rows.T + _LEAST_CURVATURE * identity - self.curvature)

    def tune(self, gain: float) -> None:
        total, count = self.accepted
        if count:
            self.length *= np.exp(gain * (total / count - _WANTED_ACCEPTANCE))
        self.accepted[:] = 0

    def move(self, number: int) -> None:
        if not len(self.places):
            return
        random = np.random.default_rng([self.seed, number])
        shift = np.linalg.solve(
            np.linalg.cholesky(self.curvature).T, random.standard_normal(len(self.places))
        )
        ratio = self.core.reshape(self._moved(self.length * shift), self.threads)
        self.accepted += np.exp(min(ratio, 0.0)), 1

    def state(self) -> list[Floats]:
        return [self.curvature, np.array([self.length, *self.accepted])]

    def resume(self, state: list[Floats]) -> None:
        self.curvature[:], (self.length, *accepted) = state
        self.accepted[:] = accepted
