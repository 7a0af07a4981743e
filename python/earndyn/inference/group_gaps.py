"""Groups' estimates side by side, with their joint covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.rows import label_keys
from earndyn.numerics.distributions import wald_statistic
from earndyn.refits.job import CONVERGED
from earndyn.results.result import Contents
from earndyn.solutions.one_step import OneStep
from earndyn.solutions.replicates import Replicates
from earndyn.solutions.solution import Solution
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError

# A rival this many errors away is one that no step from the estimate would find.
_DISTANT = 5.0


def _positions(solution: Solution, names: Sequence[str]) -> list[int]:
    return [solution.bound.position[name] for name in names]


def _from_draws(boots: Sequence[Replicates], names: Sequence[str], is_shared: bool) -> Floats:
    from scipy.linalg import block_diag

    draws = [
        pd.DataFrame(b.points[:, _positions(b.solution, names)], b.numbers)[b.outcomes == CONVERGED]
        for b in boots
    ]
    joint = pd.concat(draws, axis=1, join="inner")
    if len(joint) < 10 * len(names) * (len(boots) - 1):
        raise EarndynError(
            f"{len(joint)} replicates are too few for this test. Use at least "
            f"{10 * len(names) * (len(boots) - 1)}, test fewer parameters, or pass the fits."
        )
    if not is_shared:
        return block_diag(*(own.cov() for own in draws))
    if {(b.seed, b.settings["resample"]) for b in boots} != {(boots[0].seed, "poisson")}:
        raise EarndynError(
            "The groups share people or clusters, which these bootstraps did not draw together. "
            "Bootstrap the groups in one call, or pass the fits."
        )
    return joint.cov().to_numpy()


def _from_steps(steps: Sequence[OneStep], is_shared: bool) -> Floats:
    from scipy.linalg import block_diag

    apart = block_diag(*(step.covariance for step in steps))
    if not is_shared:
        return apart
    influences = [step.influence for step in steps if step.influence is not None]
    if len(influences) < len(steps):
        raise EarndynError(
            "The groups share people, and posteriors drawn apart do not show how that ties their "
            "estimates. Use groups that keep people whole, or fit or fit_likelihood."
        )
    parts = [pd.DataFrame(moves, label_keys(labels)) for labels, moves in influences]
    moves = pd.concat(parts, axis=1).fillna(0).to_numpy()
    is_within = block_diag(*(np.ones(step.covariance.shape) for step in steps)) > 0
    return np.where(is_within, apart, moves.T @ moves)


def is_regular_fit(solution: Solution) -> bool:
    return not solution.at_bound and not solution.parameter_band(0.95).widened.any()


class JointEstimates(NamedTuple):
    values: Floats  # All groups' in a row.
    covariance: Floats
    is_normal: bool
    influences: list[Floats] | None  # Each group's units by parameters, if all have them.


def _influences(steps: Sequence[OneStep]) -> list[Floats] | None:
    found = [step.influence[1] for step in steps if step.influence is not None]
    return found if len(found) == len(steps) else None


def joint_estimates(
    results: Sequence[Contents], names: Sequence[str], is_shared: bool, by_unit: bool
) -> JointEstimates:
    solutions = [result.solution for result in results]
    points = [solution.point[_positions(solution, names)] for solution in solutions]
    is_regular = all(map(is_regular_fit, solutions))
    boots = [result for result in results if isinstance(result, Replicates)]
    if len(boots) == len(results):
        covariance = _from_draws(boots, names, is_shared)
        own = [s.one_step(_positions(s, names), None, True) for s in solutions if by_unit]
        return JointEstimates(
            np.concatenate(points), covariance, is_regular, _influences(own) or None
        )
    sizes = [max(solution.n_people, 1) for solution in solutions]
    null = None if is_regular else np.average(points, axis=0, weights=sizes)
    steps = [s.one_step(_positions(s, names), null, is_shared or by_unit) for s in solutions]
    return JointEstimates(
        np.concatenate([step.values for step in steps]),
        _from_steps(steps, is_shared),
        is_regular or all(step.is_on_null for step in steps),
        _influences(steps) if by_unit else None,
    )


def least_over_rivals(
    solutions: Sequence[Solution], names: Sequence[str], joint: Floats, contrast: Floats
) -> float:
    """The least statistic where some groups' estimates give way to distant ones that fit about as
    well. As in an interval, such a rival counts with its own squared deviate."""
    errors = np.sqrt(joint.diagonal())
    correlation = joint / np.outer(errors, errors)
    options = []
    for solution, own_errors in zip(solutions, errors.reshape(len(solutions), -1)):
        places = _positions(solution, names)
        point = solution.point[places]
        options.append([(point, own_errors, 0.0)])
        for other, deviate, covariance in solution.surroundings.rivals:
            if (np.abs(other[places] - point) > _DISTANT * own_errors).any():
                spread = np.sqrt(np.nan_to_num(covariance.diagonal()[places]).clip(0))
                options[-1].append((other[places], np.maximum(spread, own_errors), deviate**2))

    def statistic(choice: tuple[int, ...]) -> float:
        values, spreads, costs = zip(*(own[i] for own, i in zip(options, choice)))
        scaled = contrast * np.concatenate(spreads)
        gap = contrast @ np.concatenate(values)
        return wald_statistic(gap, scaled @ correlation @ scaled.T)[0] + sum(costs)

    best = (0,) * len(options)
    for group in [*range(len(options))] * 2:  # One group at a time, since there may be many.
        choices = [(*best[:group], i, *best[group + 1 :]) for i in range(len(options[group]))]
        best = min(choices, key=statistic)
    return statistic(best) if any(best) else np.inf
