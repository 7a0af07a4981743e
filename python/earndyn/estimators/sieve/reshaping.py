"""Random-walk proposals for the persistent shock's mixture, which its labels do not hold back.

Given the labels, only the weights are stuck. So a proposal picks new weights, and takes the normals
along as far as keeps the fit.
"""

import numpy as np

from earndyn import _core
from earndyn.support.arrays import Flags, Floats, Ints

_DIFFERENCE = 0.05
# Of a weak prior, so that proposals stay near where the data say nothing.
_LEAST_CURVATURE = 2.0
_WANTED_ACCEPTANCE = 0.35
# Each costs about a seventh of the rest of a draw, and these weights are the slowest to mix.
_MOVES_A_DRAW = 3


class Reshaping:
    def __init__(
        self, core: _core.SieveChain, places: Ints, is_weight: Flags, seed: int, threads: int
    ) -> None:
        self.core = core
        self.places = places
        self.is_weight = is_weight
        self.seed = seed
        self.threads = threads
        self.curvature = np.eye(len(places))
        self.length = 1.0
        # The sum of the chances, and their count, since the last tuning.
        self.accepted = np.zeros(2)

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
        if not self.is_weight.any():
            return
        spread = np.linalg.inv(self.curvature)[:, self.is_weight]
        root = spread @ np.linalg.inv(np.linalg.cholesky(spread[self.is_weight])).T
        random = np.random.default_rng([self.seed, number])
        for normals in random.standard_normal((_MOVES_A_DRAW, root.shape[1])):
            ratio = self.core.reshape(self._moved(self.length * root @ normals), self.threads)
            self.accepted += np.exp(min(ratio, 0.0)), 1

    def state(self) -> list[Floats]:
        return [self.curvature, np.array([self.length, *self.accepted])]

    def resume(self, state: list[Floats]) -> None:
        self.curvature[:], (self.length, *accepted) = state
        self.accepted[:] = accepted
