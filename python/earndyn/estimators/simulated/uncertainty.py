"""How far a fit by simulated moments can be trusted. See docs/explanation/simulated-moments.md."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from earndyn.estimators.simulated.problem import FRESH, Point, Problem
from earndyn.estimators.simulated.search import Descent, Found, bounded_step
from earndyn.support.arrays import Floats
from earndyn.support.tasks import Tasks

_FRESH_SETS, _FOR_JACOBIANS = 16, (FRESH - 2, FRESH - 1)
_LEAST_SIGNAL = 0.1
_EVALUATIONS_A_PROFILE = 7
_SPREAD_OF_A_RANGE = 12**-0.5  # The standard deviation of a uniform coordinate.
_MISFIT = 1.5  # An objective this many times what noise gives shows that the process is wrong.
_REJECTED = 2.58  # The critical value of a normal statistic at the 1% level.


class Uncertainty(NamedTuple):
    """What fresh draws show about an estimate. Covariances and points are in coordinates."""

    moments: Floats  # Sets of fresh draws by all of the layout's moments.
    residuals: Floats  # The same sets by targets.
    sampling: Floats  # The covariance that the data's sampling error gives.
    simulation: Floats  # That from the fixed draws and from where the search stopped.
    noise: float  # The objective that noise alone would give, if the process were true.
    is_misfit: bool  # Whether the objective is far above `noise`.
    tolerance: float  # How much higher the squared objective of an accepted point may be.
    accepted: (
        Floats  # Distant points that fit as well, each followed by its excess in the objective.
    )


def on_fresh_draws(problem: Problem, x: Floats, people: int, count: int, tasks: Tasks) -> Floats:
    """Return all the moments at these coordinates, for each of several fresh sets of draws."""
    points = (Point(x, people, FRESH + number) for number in range(count))
    return np.array(tasks.map("Fresh draws", problem.on_fresh_draws, points))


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


class Acceptance(NamedTuple):
    """The rule by which a point fits as well as the estimate, whose residuals are `centre`."""

    centre: Floats
    tolerance: float
    tests: Floats  # Targets by tests. Each column turns a change in residuals into a t-statistic.

    @property
    def limit(self) -> float:
        """The highest squared objective that is accepted."""
        return float(self.centre @ self.centre + self.tolerance)

    def accepts(self, residuals: Floats) -> bool:
        """Return whether a point with these residuals, on the centre's draws, fits as well."""
        statistics = np.abs((residuals - self.centre) @ self.tests)
        return bool(residuals @ residuals <= self.limit and (statistics <= _REJECTED).all())


@dataclass(frozen=True, eq=False)
class Profiles:
    """Walks from the estimate, in each of which one coordinate moves and the rest follow."""

    descent: Descent
    estimate: Floats
    jacobian: Floats
    inverse: Floats
    rule: Acceptance

    def __call__(self, task: tuple[int, int]) -> Floats:
        """Return the furthest accepted point to one side of a coordinate, and its objective."""
        (place, side), tolerance = task, self.rule.tolerance
        direction = side * self.inverse[place] / self.inverse[place, place]
        stride = min(np.sqrt(tolerance * self.inverse[place, place]), 0.2)
        others = np.where(np.arange(len(direction)) == place, 0, self.jacobian)
        accepted, trial = np.append(self.estimate, [np.nan]), None
        for _ in range(_EVALUATIONS_A_PROFILE):
            if accepted[place] == (side > 0):
                break
            is_corrected = trial is not None
            x = (accepted[:-1] + stride * direction).clip(0, 1) if trial is None else trial
            (residuals,), trial = self.descent.residuals([x]), None
            if self.rule.accepts(residuals):
                accepted, stride = np.append(x, [np.linalg.norm(residuals)]), 1.5 * stride
            elif is_corrected or residuals @ residuals <= self.rule.limit:
                stride /= 2.5
            else:  # The valley bends, so the other coordinates get a step back into it.
                trial = bounded_step(x, others, residuals, 10 * tolerance)
        return accepted


def assessed(problem: Problem, found: Found, people: int, tasks: Tasks) -> Uncertainty:
    """Score an estimate on fresh draws, and find its covariance and the points that fit as well."""
    x, others = found.estimate[:-1], np.array(found.ends)[:, :-1]
    moments = on_fresh_draws(problem, x, people, _FRESH_SETS, tasks)
    residuals = np.array([problem.targets.residuals(each) for each in moments])
    mean, sampling = residuals.mean(axis=0), problem.targets.sampling_noise(moments.mean(axis=0))
    simulation = (residuals - mean) / np.sqrt(len(residuals) - 1)
    squares = (residuals**2).sum(axis=1)
    tolerance = float(squares.std(ddof=1)) + 1e-9
    noise = float(np.sqrt((sampling**2).sum() + (simulation**2).sum()))
    is_misfit = bool(squares.mean() > (_MISFIT * noise) ** 2)
    first, second = (
        Descent(problem, people, draws, partial(tasks.map, f"Derivatives, {i} of 2")).jacobian(
            x, found.differences
        )
        for i, draws in enumerate(_FOR_JACOBIANS, 1)
    )
    jacobian = (first + second) / 2
    inverse = np.linalg.inv(_curvature(first, second, tolerance))
    influence = jacobian @ inverse
    # The step that fresh draws ask for shows how far the rough search stopped from their minimum.
    remaining = bounded_step(x, jacobian, mean, tolerance) - x
    # Where the objective is flat, the search could have ended anywhere in the range.
    undetermined = tolerance * inverse * _SPREAD_OF_A_RANGE
    by_sample = sampling @ influence
    by_draws = np.vstack([simulation @ influence, remaining, undetermined])
    std_errors = np.linalg.norm(np.vstack([by_sample, by_draws]), axis=0) + 1e-9
    descent = Descent(problem, people, _FOR_JACOBIANS[-1])
    centre, *there = replace(descent, each=tasks.each).residuals([x, *others])
    # The tests take the process as true. Under a wrong one they would reject its flat valley.
    rule = Acceptance(centre, tolerance, influence[:, :0] if is_misfit else influence / std_errors)
    profiles = Profiles(descent, x, jacobian, inverse, rule)
    ends = tasks.map("Profiles", profiles, [(i, side) for i in range(len(x)) for side in (-1, 1)])
    scored = np.column_stack([others, np.linalg.norm(there, axis=1)])
    ends += [end for end, each in zip(scored, there) if rule.accepts(each)]
    accepted = np.array(ends)[~np.isnan(ends).any(axis=1)]
    accepted[:, -1] -= np.linalg.norm(centre)
    return Uncertainty(
        moments,
        residuals,
        by_sample.T @ by_sample,
        by_draws.T @ by_draws,
        noise,
        is_misfit,
        tolerance,
        accepted,
    )
