"""The search for the lowest objective: many starts on few people, then the best on all of them.

The objective is rough, since people switch between ranks and mixtures. So derivatives are taken
over wide steps, which see its trend. The seed fixes all the draws.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from earndyn.estimators.simulated.problem import COARSE, FIXED, Point, Problem
from earndyn.support.arrays import Floats
from earndyn.support.tasks import Tasks

STEP = 0.02  # In coordinates, which run from zero to one.
_SOBOL_A_START, _POINTS_A_TASK = 32, 16
_COARSE_SHARE, _FEWEST_COARSE = 0.1, 5_000
_COARSE_STEPS, _FINE_STEPS, _AVERAGED, _REFINED = 14, 9, 4, 2
_LEAST_GAIN, _TOLERATED_RISE = 0.004, 1.02
_DAMPINGS, _DAMPING_RANGE = np.array([0.03, 0.3, 3.0, 30.0]), (0.1, 30.0)
_FOR_GAIN = (COARSE - 2, COARSE - 1)
_LONGEST_MOVE = 0.25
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


def _path_from(x: Floats) -> Floats:
    """Return the path that has only its start, at these coordinates."""
    return np.append(x, [1.0])[None]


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

    def linearised(self, x: Floats, side: int = 1) -> tuple[Floats, Floats]:
        """Return the residuals, and their Jacobian from one wide step in each coordinate."""
        steps = np.where(np.abs(x + side * STEP - 0.5) > 0.5, -side, side) * STEP
        centre, *moved = self.residuals([x, *(x + np.diag(steps))])
        return centre, (np.array(moved) - centre).T / steps

    def advance(self, path: Floats) -> Floats:
        """Add one step to a path, whose rows are the coordinates followed by the damping."""
        x, damping, number = path[-1, :-1], path[-1, -1], len(path)
        # Each step has its own set of draws, so that a dip in one set cannot hold the search.
        own = replace(self, draws=self.draws + number)
        # The differences change sides, so that their bias cancels along the path.
        jacobian = own.linearised(x, 1 - 2 * (number % 2))[1]
        # With residuals from the same draws, the step would favour values that make little noise.
        own = replace(own, draws=own.draws + 1)
        (centre,) = own.residuals([x])
        dampings = damping * _DAMPINGS
        trials = [bounded_step(x, jacobian, centre, d * (centre @ centre) + 1e-9) for d in dampings]
        objectives = own.objectives(np.array(trials))
        best = objectives.argmin()
        moved = trials[best] if objectives[best] < _TOLERATED_RISE * np.linalg.norm(centre) else x
        return np.vstack([path, np.append(moved, [np.clip(dampings[best], *_DAMPING_RANGE)])])

    def end_of(self, path: Floats) -> Floats:
        """Return the mean of a path's last points, which evens out the noise of their draws."""
        return self.problem.ordered(path[-_AVERAGED:, :-1].mean(axis=0))

    def run(self, steps: int, x: Floats) -> Floats:
        """Search from these coordinates, and return where the search ends."""
        path = _path_from(x)
        for _ in range(steps):
            path = self.advance(path)
        return self.end_of(path)

    def objectives(self, points: Floats) -> Floats:
        """Return the objective at each of these coordinates."""
        return np.linalg.norm(self.residuals(points), axis=1)

    def checked_by_scipy(self, x: Floats) -> Floats:
        """Let SciPy's optimiser go on from a point, and return its end and the objective there."""
        from scipy.optimize import least_squares

        found = least_squares(
            lambda at: self.residuals([at])[0],
            x,
            lambda at: self.linearised(at)[1],
            bounds=(0, 1),
            method="dogbox",
            ftol=_LEAST_GAIN,
            max_nfev=8,
        )
        return np.append(found.x, [np.linalg.norm(found.fun)])


def search(
    problem: Problem, people: int, starts: int, tasks: Tasks
) -> tuple[Floats, float, list[Floats]]:
    """Return the estimate, what SciPy took off its squared objective, and the searches' ends.

    The estimate and each end have their coordinates and then their objective.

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
    refined = [
        fine.end_of(
            tasks.iterate(f"Refining {i + 1}", fine.advance, _path_from(end[:-1]), _FINE_STEPS)
        )
        for i, end in enumerate(ends[:_REFINED])
    ]
    ends = sorted(ranked(refined) + ends[_REFINED:], key=lambda end: end[-1])
    checked = tasks.iterate(
        "SciPy's check", lambda end: fine.checked_by_scipy(end[:-1]), ends[0], 1
    )
    # SciPy may only have found a dip in the fixed draws, so its gain is measured on others.
    pair = np.array([ends[0], checked])[:, :-1]
    before, after = np.mean(
        [replace(fine, draws=n).objectives(pair) ** 2 for n in _FOR_GAIN], axis=0
    )
    return checked if after < before else ends[0], float(before - after), ends
