"""How far a fit by simulated moments can be trusted. See docs/explanation/simulated-moments.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earndyn.estimators.simulated.problem import FRESH, Point, Problem
from earndyn.estimators.simulated.search import STEP, Descent, bounded_step
from earndyn.support.arrays import Floats
from earndyn.support.tasks import Tasks

_FRESH_SETS, _FOR_JACOBIANS = 16, (FRESH - 2, FRESH - 1)
_LEAST_SIGNAL = 0.1
_EVALUATIONS_A_PROFILE = 7


class Uncertainty(NamedTuple):
    """What fresh draws show about an estimate. Covariances and points are in coordinates."""

    moments: Floats  # Sets of fresh draws by all of the layout's moments.
    residuals: Floats  # The same sets by targets.
    sampling: Floats  # The covariance that the data's sampling error gives.
    simulation: Floats  # That from the fixed draws and from where the search stopped.
    noise: float  # The objective that noise alone would give, if the process were true.
    tolerance: float  # How much higher the squared objective of an accepted point may be.
    accepted: (
        Floats  # Distant points that fit as well, each followed by its excess in the objective.
    )


def on_fresh_draws(problem: Problem, x: Floats, people: int, count: int, tasks: Tasks) -> Floats:
    """Return all the moments at these coordinates, for each of several fresh sets of draws."""
    points = (Point(x, people, FRESH + number) for number in range(count))
    return np.array(tasks.map("Fresh draws", problem.on_fresh_draws, points))


def _jacobian(problem: Problem, x: Floats, people: int, draws: int, tasks: Tasks) -> Floats:
    """Return the residuals' Jacobian from wide central differences, on one set of draws."""
    above, below = ((x + side * STEP * np.eye(len(x))).clip(0, 1) for side in (1, -1))
    points = (Point(each, people, draws) for each in (*above, *below))
    up, down = np.split(
        np.array(tasks.map(f"Derivatives, {draws - FRESH + 3} of 2", problem.residuals, points)), 2
    )
    return (up - down).T / (above - below).diagonal()


def _curvature(first: Floats, second: Floats, ridge: float) -> Floats:
    """Return J'J without the part that noise in J adds, from two independent Jacobians.

    Noise alone would make a flat direction look steep, and its standard error small.
    """
    mean, noise = (first + second) / 2, (first - second) / 2
    root = np.linalg.cholesky(mean.T @ mean + ridge * np.eye(len(mean.T)))
    whitened = np.linalg.solve(root, noise.T)
    shares, directions = np.linalg.eigh(whitened @ whitened.T)
    rotated = root @ directions
    return (rotated * (1 - shares).clip(_LEAST_SIGNAL)) @ rotated.T


@dataclass(frozen=True, eq=False)
class Profiles:
    """Walks from the estimate, in each of which one coordinate moves and the rest follow."""

    descent: Descent
    estimate: Floats
    jacobian: Floats
    inverse: Floats
    limit: float  # The highest squared objective that is accepted.
    tolerance: float

    def __call__(self, task: tuple[int, int]) -> Floats:
        """Return the furthest accepted point to one side of a coordinate, and its objective."""
        place, side = task
        direction = side * self.inverse[place] / self.inverse[place, place]
        stride = min(np.sqrt(self.tolerance * self.inverse[place, place]), 0.2)
        others = np.where(np.arange(len(direction)) == place, 0, self.jacobian)
        accepted, trial = np.append(self.estimate, [np.nan]), None
        for _ in range(_EVALUATIONS_A_PROFILE):
            if accepted[place] == (side > 0):
                break
            is_corrected = trial is not None
            x = (accepted[:-1] + stride * direction).clip(0, 1) if trial is None else trial
            (residuals,), trial = self.descent.residuals([x]), None
            if residuals @ residuals <= self.limit:
                accepted, stride = np.append(x, [np.linalg.norm(residuals)]), 1.5 * stride
            elif is_corrected:
                stride /= 2.5
            else:  # The valley bends, so the other coordinates get a step back into it.
                trial = bounded_step(x, others, residuals, 10 * self.tolerance)
        return accepted


def assessed(
    problem: Problem, x: Floats, others: list[Floats], people: int, tasks: Tasks
) -> Uncertainty:
    """Score an estimate on fresh draws, and find its covariance and the points that fit as well.

    `others` has the coordinates at which the other searches ended.
    """
    moments = on_fresh_draws(problem, x, people, _FRESH_SETS, tasks)
    residuals = np.array([problem.targets.residuals(each) for each in moments])
    mean, sampling = residuals.mean(axis=0), problem.targets.sampling_noise(moments.mean(axis=0))
    simulation = (residuals - mean) / np.sqrt(len(residuals) - 1)
    tolerance = float((residuals**2).sum(axis=1).std(ddof=1)) + 1e-9
    first, second = (_jacobian(problem, x, people, draws, tasks) for draws in _FOR_JACOBIANS)
    jacobian = (first + second) / 2
    inverse = np.linalg.inv(_curvature(first, second, tolerance))
    influence = jacobian @ inverse
    # The step that fresh draws ask for shows how far the rough search stopped from their minimum.
    remaining = bounded_step(x, jacobian, mean, tolerance) - x
    by_sample, by_draws = sampling @ influence, np.vstack([simulation @ influence, remaining])
    descent = Descent(problem, people, _FOR_JACOBIANS[-1])
    here, *there = Descent(problem, people, descent.draws, tasks.each).objectives(
        np.array([x, *others])
    )
    profiles = Profiles(descent, x, jacobian, inverse, here**2 + tolerance, tolerance)
    ends = tasks.map("Profiles", profiles, [(i, side) for i in range(len(x)) for side in (-1, 1)])
    points = np.array([*ends, *(np.append(each, [score]) for each, score in zip(others, there))])
    points[:, -1] -= here
    return Uncertainty(
        moments,
        residuals,
        by_sample.T @ by_sample,
        by_draws.T @ by_draws,
        float(np.sqrt((sampling**2).sum() + (simulation**2).sum())),
        tolerance,
        points[(points[:, -1] + here) ** 2 <= profiles.limit],
    )
