"""Where an optimiser may go: bounds, fixed parameters, and valid covariance matrices."""

from collections.abc import Mapping

import numpy as np

from earndyn._errors import EarndynError, require_flag
from earndyn._types import Flags, Floats
from earndyn.model.bound import BoundModel
from earndyn.model.program import Floor
from earndyn.model.scope import Cone

_TINY = 1e-10


class Space:
    """Optimisers work in a box. A constraint such as cov^2 <= var_level * var_slope becomes one
    by a floor: the working variable for var_slope is its excess over cov^2 / var_level."""

    def __init__(self, bound: BoundModel, bounded: bool, fix: Mapping[str, float] | None) -> None:
        require_flag("bounded", bounded)
        self.bound, self.bounded = bound, bool(bounded)
        self.lower = np.array([k.lower if bounded or k.always else -np.inf for k in bound.kinds])
        self.upper = np.array([k.upper if bounded or k.always else np.inf for k in bound.kinds])
        self.fixed = np.zeros(len(bound.names), dtype=bool)
        for i, value in bound.by_name({} if fix is None else fix, "fix").items():
            if not self.lower[i] <= value <= self.upper[i]:
                raise EarndynError(
                    f"{bound.names[i]} is fixed at {value:g}, outside its bounds "
                    f"[{self.lower[i]:g}, {self.upper[i]:g}]. Change the value, or pass "
                    "bounded=False."
                )
            self.lower[i] = self.upper[i] = value
            self.fixed[i] = True
        self.floors: list[Floor] = []
        for cone in bound.cones:
            if bounded or cone.always:
                self._impose(cone)

    def _impose(self, cone: Cone) -> None:
        first, cross, second = (self.bound.position[name] for name in cone[:3])
        target, other = (first, second) if self.fixed[second] else (second, first)
        if not self.fixed[target]:
            self.lower[target] = 0.0
        if self.fixed[target] or self.upper[other] == 0:
            room = 0.0 if self.upper[other] == 0 else self.upper[other] * self.upper[target]
            widest = np.sqrt(max(room, 0) / cone.factor)
            if self.fixed[cross] and abs(self.upper[cross]) > widest * (1 + 1e-9):
                raise EarndynError(
                    f"The fixed {cone.cross} is too large for {cone.first} and {cone.second}. "
                    "Change it, or pass bounded=False."
                )
            if not self.fixed[cross]:
                self.lower[cross], self.upper[cross] = -widest, widest
        elif not (self.fixed[cross] and self.upper[cross] == 0):
            self.floors.append(Floor(target, cross, other, cone.factor))
            if not self.fixed[other]:
                self.lower[other] = _TINY

    @property
    def fix(self) -> dict[str, float]:
        return {self.bound.names[i]: float(self.lower[i]) for i in np.flatnonzero(self.fixed)}

    def _floor_values(self, x: Floats) -> Floats:
        least = np.zeros(x.shape)
        for floor in self.floors:
            least[..., floor.target] = floor.factor * x[..., floor.cross] ** 2 / x[..., floor.other]
        return least

    def reported(self, working: Floats) -> Floats:
        return working + self._floor_values(working)

    def working(self, reported: Floats) -> Floats:
        """The nearest point in the box."""
        inside = np.clip(reported, self.lower, self.upper)
        return np.clip(inside - self._floor_values(inside), self.lower, self.upper)

    def working_gradient(self, working: Floats, gradient: Floats) -> Floats:
        """From a gradient in the reported parameters, which run along the last axis."""
        result = gradient.copy()
        for floor in self.floors:
            ratio, pull = (
                working[floor.cross] / working[floor.other],
                floor.factor * gradient[..., floor.target],
            )
            result[..., floor.cross] += 2 * ratio * pull
            result[..., floor.other] -= ratio**2 * pull
        return result

    def mirrored(self, working: Floats) -> Floats | None:
        """A point that fits much as this one does, in the form that the components prefer."""
        values = dict(zip(self.bound.names, self.reported(working)))
        changes = {
            name: v for part in self.bound.parts.values() for name, v in part.mirror(values).items()
        }
        return self.working(np.array(list((values | changes).values()))) if changes else None

    def at_bound(self, working: Floats) -> Flags:
        return ~self.fixed & ((working - self.lower <= 1e-12) | (self.upper - working <= 1e-12))
