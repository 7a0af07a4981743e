"""The objective as a function of the searched coordinates, on fixed or on fresh draws."""

import pickle
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from earndyn.estimators.simulated.targets import Targets
from earndyn.model.nonemployment import MIXTURE, SHOCKS, Draws, NonemploymentProcess
from earndyn.support.arrays import Floats


class Range(NamedTuple):
    """Where a parameter is searched, and where its starting values lie.

    Its value is origin + (end - origin) u^power, for a coordinate u from zero to one. A power of
    two gives finer steps near the origin.
    """

    origin: float
    end: float
    power: int
    starts: tuple[float, float]


_OF_SHOCKS = {
    "prob": Range(0.005, 0.98, 2, (0.03, 0.6)),
    "mean": Range(-1.0, 1.0, 1, (-0.4, 0.4)),
    "sd": Range(0.0, 2.0, 2, (0.05, 0.6)),
    "sd_1": Range(0.0, 2.0, 2, (0.1, 0.9)),
    "sd_2": Range(0.0, 2.0, 2, (0.01, 0.2)),
}
RANGES = {
    "profile.constant": Range(-4.0, 2.0, 1, (-1.2, 0.0)),  # About the log of typical earnings.
    "profile.linear": Range(-1.0, 2.0, 1, (0.0, 1.0)),
    "profile.quadratic": Range(-0.5, 0.3, 1, (-0.25, 0.0)),
    "profile.sd_level": Range(0.0, 1.6, 1, (0.1, 0.8)),
    "profile.sd_slope": Range(0.0, 0.6, 1, (0.02, 0.3)),
    "profile.corr": Range(-1.0, 1.0, 1, (-0.8, 0.8)),
    "persistent.rho": Range(1.03, 0.2, 2, (0.85, 1.0)),
    "persistent.sd_initial": Range(0.0, 1.6, 1, (0.1, 0.8)),
    **{f"{name}.{what}": each for name in SHOCKS for what, each in _OF_SHOCKS.items()},
    "nonemployment.rate": Range(0.0, 4.0, 2, (0.0, 0.5)),
    "nonemployment.constant": Range(-10.0, 1.0, 1, (-5.0, -1.0)),
    "nonemployment.age": Range(-4.0, 2.0, 1, (-1.5, 0.5)),
    "nonemployment.persistent": Range(-12.0, 2.0, 1, (-7.0, 0.0)),
    "nonemployment.interaction": Range(-8.0, 3.0, 1, (-4.0, 1.0)),
}
# The numbers of sets of draws. The search scores its ends on the first, and never sees fresh ones.
FIXED, COARSE, FRESH = 0, 100, 200
_MOST_PEOPLE_KEPT = 200_000

# A worker gets the problem anew with each task, so the draws are kept for the process as a whole.
_kept: dict[tuple[str, int, int], Draws] = {}
_idle: dict[tuple[str, int], list[Any]] = {}
_lock = threading.Lock()


@contextmanager
def keeping_draws() -> Iterator[None]:
    """Free the kept draws and the working memory when the block ends."""
    try:
        yield
    finally:
        with _lock:
            _kept.clear()
            _idle.clear()


class Point(NamedTuple):
    """One evaluation: the coordinates, the number of people, and the number of the set of draws."""

    x: Floats
    people: int
    draws: int


@dataclass(frozen=True, eq=False)
class Problem:
    """A process, the targets, and the names of the parameters that are searched."""

    process: NonemploymentProcess
    targets: Targets
    free: tuple[str, ...]
    seed: int

    @property
    def fixed(self) -> list[str]:
        """The names of the parameters that keep the process's values."""
        return [name for name in self.process.values if name not in self.free]

    @cached_property
    def _scales(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The free parameters' origins, spans and powers, and their ranges of starting values."""
        ranges = [RANGES[name] for name in self.free]
        shift = self.targets.level * np.array([name == "profile.constant" for name in self.free])
        origin, end, power = np.array([each[:3] for each in ranges]).reshape(-1, 3).T
        starts = np.array([each.starts for each in ranges]).reshape(-1, 2).T
        return origin + shift, end - origin, power, starts + shift

    def values(self, x: Floats) -> Floats:
        """Return the free parameters at these coordinates."""
        origin, span, power, _ = self._scales
        return origin + span * x**power

    def slopes(self, x: Floats) -> Floats:
        """Return the derivatives of the free parameters in their coordinates."""
        _, span, power, _ = self._scales
        return span * power * x ** (power - 1)

    def coordinates(self, values: Floats) -> Floats:
        """Return the coordinates of these values, or of the nearest that are searched."""
        origin, span, power, _ = self._scales
        return ((values - origin) / span).clip(0, 1) ** (1 / power)

    @property
    def start_box(self) -> Floats:
        """The lowest and highest coordinates of the starting points, as two rows."""
        return np.sort(self.coordinates(self._scales[3]), axis=0)

    def process_at(self, x: Floats) -> NonemploymentProcess:
        """Return the process at these coordinates."""
        found: Mapping[str, float] = dict(zip(self.free, self.values(x).tolist()))
        return replace(self.process, values={**self.process.values, **found})

    def ordered(self, x: Floats) -> Floats:
        """Return the same process, with the wider normal first in each mixture that is all free."""
        values = dict(zip(self.free, self.values(x)))
        for names in ([f"{name}.{what}" for what in MIXTURE] for name in SHOCKS):
            if set(names) <= values.keys() and values[names[2]] < values[names[3]]:
                share, mean, first, second = (values[name] for name in names)
                if abs(other := -share * mean / (1 - share)) <= 1:
                    values.update(zip(names, (1 - share, other, second, first)))
        return self.coordinates(np.array(list(values.values())))

    @cached_property
    def _token(self) -> str:
        """A text that is equal for problems with the same draws and layout."""
        targets = self.targets
        parts = repr(targets.layout), tuple(targets.pattern), self.process.entry_age, self.seed
        return sha256(pickle.dumps(parts)).hexdigest()

    def _drawn(self, people: int, number: int) -> Draws:
        """Draw one set, with NaN in the draws that mark a person's unobserved ages."""
        (youngest, oldest), entry = self.targets.layout.ages, self.process.entry_age
        # The last number keeps these apart from the draws of simulated data with the same seed.
        random = np.random.default_rng([self.seed, number, 1])
        draws = Draws.of(people, oldest - entry + 1, random)
        seen = self.targets.pattern.drawn(people, np.arange(youngest, oldest + 1), random)[0]
        draws.yearly[youngest - entry :, 2][~seen] = np.nan
        return draws

    def moments(self, point: Point, keeps_draws: bool = True) -> Floats:
        """Simulate the process at a point, and return all of the layout's moments."""
        layout, key = self.targets.layout, (self._token, point.people, point.draws)
        with _lock:
            if keeps_draws and key not in _kept:
                while _kept and sum(k[1] for k in _kept) + point.people > _MOST_PEOPLE_KEPT:
                    del _kept[next(iter(_kept))]
                _kept[key] = self._drawn(*point[1:])
            draws = _kept.get(key)
            for other in _idle.keys() - {key[:2]}:
                del _idle[other]
            idle = _idle.setdefault(key[:2], [])
            tools = idle.pop() if idle else None
        draws = draws or self._drawn(*point[1:])
        calculator, earnings, ones, years = tools = tools or (
            layout.calculator(),
            np.empty((len(draws.yearly), point.people), np.float32),
            np.ones(point.people, np.float32),
            np.zeros(point.people, np.int32),
        )
        self.process_at(point.x).fill(draws, earnings)
        earnings = earnings[-layout.n_ages :]
        weights = np.fmax.reduce(earnings) > 0 if self.targets.pattern.needs_pay else ones
        found = calculator.of(earnings, weights, years)[0]
        idle.append(tools)
        return layout.moments(found)

    def residuals(self, point: Point) -> Floats:
        """Return the weighted deviations at a point, whose length is the objective."""
        return self.targets.residuals(self.moments(point))

    def on_fresh_draws(self, point: Point) -> Floats:
        """Return all the moments at a point, from draws that are used only once."""
        return self.moments(point, False)
