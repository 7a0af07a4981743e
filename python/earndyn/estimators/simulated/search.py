"""The search for the lowest objective: many starts on few people, then the best on all of them.

The objective is rough, since people switch between ranks and mixtures. So derivatives are taken
over wide differences, which see its trend. The seed fixes all the draws.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from earndyn.estimators.simulated.problem import COARSE, FIXED, Point, Problem
from earndyn.support.arrays import Floats
from earndyn.support.tasks import Tasks

VERSION = 2  # Of the method. A checkpoint holds steps that only the same method can go on from.
_SOBOL_A_START, _POINTS_A_TASK = 32, 16
_COARSE_SHARE, _FEWEST_COARSE = 0.1, 5_000
_COARSE_STEPS, _FINE_STEPS, _AVERAGED_SHARE = 8, 14, 0.36
_LEAST_GAIN, _TOLERATED_RISE = 0.004, 1.02
_DAMPINGS = np.array([0.03, 0.3, 3.0, 30.0])  # As multiples of the squared objective.
_FOR_GAIN = (COARSE - 2, COARSE - 1)
# These lengths are in coordinates, which run from zero to one.
_LONGEST_MOVE, _FIRST_DIFFERENCE, _REACH = 0.25, 0.03, (0.02, 0.15)
# With so many people, a difference should move the moments by so many percent.
_USUAL_PEOPLE, _USUAL_CHANGE = 100_000, 10.0
Map = Callable[[Callable[[Point], Floats], Iterable[Point]], Iterable[Floats]]


def bounded_step(x: Floats, jacobian: Floats, residuals: Floats, damping: float) -> Floats:
    """Return the point after a Levenberg-Marquardt step, which keeps within the unit cube."""
    gram, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
    move, is_free = np.zeros(len(x)), np.ones(len(x), dtype=bool)
    for _ in range(len(x)):
        matrix = gram[np.ix_(is_free, is_free)] + damping * np.eye(is_free.sum())
        pull = gradient + gram[:, ~is_free] @ move[~is_free]
        move[is_free] = -np.linalg.solve(matrix, pull[is_free])
        if not (is_outside := is_free & (np.abs(x + move - 0.5) > 0.5)).any():
            break
        move, is_free = (x + move).clip(0, 1) - x, is_free & ~is_outside
    return (x + move / max(np.abs(move).max() / _LONGEST_MOVE, 1)).clip(0, 1)


class Path(NamedTuple):
    """The points that a search has visited, and the differences for its next Jacobian, as rows."""

    points: Floats
    differences: Floats

    @classmethod
    def starting_at(cls, x: Floats) -> "Path":
        """Return the path that has only its start, with a short difference in each coordinate."""
        return cls(x[None], _FIRST_DIFFERENCE * np.eye(len(x)))


class Found(NamedTuple):
    """What the whole search found. Each point has its coordinates and then its objective."""

    estimate: Floats
    gain: float  # What SciPy took off the squared objective.
    ends: list[Floats]  # Of the local searches.
    differences: Floats  # Those that suit a Jacobian at the estimate.


@dataclass(frozen=True, eq=False)
class Descent:
    """A local search with so many people. `each` runs several evaluations, perhaps at once.

    `draws` is the number of a set of draws. The steps of a search use the sets that follow it.
    """

    problem: Problem
    people: int
    draws: int
    each: Map = map

    def residuals(self, points: Iterable[Floats]) -> Floats:
        """Return the residuals at each of these coordinates, as points by targets."""
        at = (Point(x, self.people, self.draws) for x in points)
        return np.array(list(self.each(self.problem.residuals, at)))

    def jacobian(self, x: Floats, differences: Floats) -> Floats:
        """Return the residuals' Jacobian, from central differences along each of these rows."""
        above, below = (x + differences).clip(0, 1), (x - differences).clip(0, 1)
        up, down = np.split(self.residuals([*above, *below]), 2)
        return np.linalg.lstsq(above - below, up - down, rcond=None)[0].T

    def differences(self, x: Floats, jacobian: Floats) -> Floats:
        """Return differences that are long where the objective is flat, and short where steep.

        Along a flat valley, the change over a short difference is mostly noise. That noise would
        make the valley look steep, and the search would creep along it.
        """
        change = _USUAL_CHANGE * (_USUAL_PEOPLE / self.people) ** 0.25
        reach = np.minimum(x, 1 - x).clip(*_REACH)
        sizes, axes = np.linalg.eigh(jacobian.T @ jacobian / change**2 + np.diag(reach**-2))
        return (axes / np.sqrt(sizes)) @ axes.T

    def advance(self, path: Path) -> Path:
        """Add one Levenberg-Marquardt step to a path."""
        points, differences = path
        # Each step has its own set of draws, so that a dip in one set cannot hold the search.
        x, own = points[-1], replace(self, draws=self.draws + len(points))
        jacobian = own.jacobian(x, differences)
        # With residuals from the same draws, the step would favour values that make little noise.
        own = replace(own, draws=own.draws + 1)
        (centre,) = own.residuals([x])
        dampings = _DAMPINGS * (centre @ centre) + 1e-9
        trials = [bounded_step(x, jacobian, centre, damping) for damping in dampings]
        objectives = own.objectives(np.array(trials))
        best = objectives.argmin()
        moved = trials[best] if objectives[best] < _TOLERATED_RISE * np.linalg.norm(centre) else x
        return Path(np.vstack([points, moved]), self.differences(moved, jacobian))

    def end_of(self, points: Floats) -> Floats:
        """Return the mean of a path's last points, which evens out the noise of their draws."""
        return self.problem.ordered(points[-round(_AVERAGED_SHARE * len(points)) :].mean(axis=0))

    def run(self, steps: int, x: Floats) -> Floats:
        """Search from these coordinates, and return where the search ends."""
        path = Path.starting_at(x)
        for _ in range(steps):
            path = self.advance(path)
        return self.end_of(path.points)

    def objectives(self, points: Floats) -> Floats:
        """Return the objective at each of these coordinates."""
        return np.linalg.norm(self.residuals(points), axis=1)

    def checked_by_scipy(self, differences: Floats, x: Floats) -> Floats:
        """Let SciPy's optimiser go on from a point, and return its end and the objective there."""
        from scipy.optimize import least_squares

        jacobian = self.jacobian(x, differences)
        found = least_squares(
            lambda at: self.residuals([at])[0],
            x,
            lambda _: jacobian,
            bounds=(0, 1),
            method="dogbox",
            ftol=_LEAST_GAIN,
            max_nfev=8,
        )
        return np.append(found.x, [np.linalg.norm(found.fun)])


def search(problem: Problem, people: int, starts: int, tasks: Tasks) -> Found:
    """Search from many starts on a tenth of the people, and go on from the best end on all of them.

    Half of the `starts` are the best of many quasi-random points. The others are the next best,
    each pulled part of the way to the lowest end so far, as in the paper's own search.
    """
    from scipy.stats import qmc

    coarse = Descent(problem, min(people, max(int(_COARSE_SHARE * people), _FEWEST_COARSE)), COARSE)
    low, high = problem.start_box
    power = int(np.ceil(np.log2(_SOBOL_A_START * starts)))
    points = low + (high - low) * qmc.Sobol(len(low), seed=problem.seed).random_base2(power)
    scores = tasks.map("Screening", coarse.objectives, points.reshape(-1, _POINTS_A_TASK, len(low)))
    first, second = np.split(points[np.argsort(np.ravel(scores))[:starts]], [(starts + 1) // 2])
    run, fine = partial(coarse.run, _COARSE_STEPS), Descent(problem, people, FIXED, tasks.each)

    def ranked(ends: list[Floats]) -> list[Floats]:
        return sorted(np.column_stack([ends, fine.objectives(np.array(ends))]), key=lambda e: e[-1])

    ends = ranked(tasks.map("First searches", run, first))
    if len(second):
        pulls = np.linspace(0.3, 0.7, len(second))[:, None]
        more = tasks.map("Searches near the best", run, pulls * ends[0][:-1] + (1 - pulls) * second)
        ends = sorted(ends + ranked(more), key=lambda end: end[-1])
    points, differences = tasks.iterate(
        "Refining", fine.advance, Path.starting_at(ends[0][:-1]), _FINE_STEPS
    )
    (refined,) = ranked([fine.end_of(points)])
    checked = tasks.iterate(
        "SciPy's check", lambda end: fine.checked_by_scipy(differences, end[:-1]), refined, 1
    )
    # SciPy may only have found a dip in the fixed draws, so its gain is measured on others.
    pair = np.array([refined, checked])[:, :-1]
    before, after = np.mean(
        [replace(fine, draws=n).objectives(pair) ** 2 for n in _FOR_GAIN], axis=0
    )
    estimate = checked if after < before else refined
    return Found(estimate, float(before - after), [refined, *ends[1:]], differences)
