"""Groups' estimates side by side, with their joint covariance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from earndyn.bootstrapping.replicates import Replicates
from earndyn.data.intake.rows import label_keys
from earndyn.numerics.distributions import wald_statistic
from earndyn.numerics.estimability import inverse_and_null
from earndyn.numerics.tolerances import AGREEMENT, ROUNDING
from earndyn.results.contents import Contents
from earndyn.results.estimates import DRAWS_A_RESTRICTION, Estimates
from earndyn.results.job import CONVERGED
from earndyn.results.model_estimates import ModelEstimates
from earndyn.results.one_step import OneStep
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError

# No Newton step from the estimate would find an accepted point this many standard errors away.
_DISTANT = 5.0


def _positions(estimates: Estimates, names: Sequence[str]) -> list[int]:
    """Return the positions of the named parameters in `estimates.point`."""
    position = {label: i for i, label in enumerate(estimates.labels)}
    return [position[name] for name in names]


def _covariance_from_draws(
    boots: Sequence[Replicates], names: Sequence[str], is_shared: bool
) -> Floats:
    """Return the joint covariance of all groups' named estimates, from their bootstrap draws.

    It is block diagonal unless the groups share people or clusters (`is_shared`). Then they must
    have been resampled together.
    """
    from scipy.linalg import block_diag

    draws = [
        pd.DataFrame(boot.points[:, _positions(boot.estimates, names)], boot.numbers)[
            boot.statuses == CONVERGED
        ]
        for boot in boots
    ]
    joint = pd.concat(draws, axis=1, join="inner").dropna()
    if len(joint) < (needed := DRAWS_A_RESTRICTION * len(names) * (len(boots) - 1)):
        raise EarndynError(
            f"There are too few replicates for this test ({len(joint)}). Use at least {needed}, "
            "test fewer parameters, or pass the fits in place of their bootstraps."
        )
    if not is_shared:
        return block_diag(*(of_group.cov() for of_group in draws))
    ways = {(boot.seed, boot.settings["resample"]) for boot in boots}
    if len(ways) > 1 or boots[0].settings["resample"] == "multinomial":
        raise EarndynError(
            "The groups share people or clusters, which these bootstraps did not draw together. "
            "Bootstrap the groups in one call, or each with one seed and resample='poisson'."
        )
    return joint.cov().to_numpy()


def _covariance_from_steps(steps: Sequence[OneStep], is_shared: bool) -> Floats:
    """Return the joint covariance of all groups' one-step estimates.

    It is block diagonal unless the groups share people or clusters (`is_shared`). Then the blocks
    between groups are sums of products of the shared units' influence functions.
    """
    from scipy.linalg import block_diag

    apart = block_diag(*(step.covariance for step in steps))
    if not is_shared:
        return apart
    influences = [step.influence for step in steps if step.influence is not None]
    if len(influences) < len(steps):
        raise EarndynError(
            "The groups share people or clusters, and these results do not give the covariance "
            "between the groups' estimates. Use groups that share nobody, or test the groups' "
            "bootstraps. In place of posteriors, use fit or fit_likelihood."
        )
    parts = [pd.DataFrame(influence, label_keys(labels)) for labels, influence in influences]
    influence = pd.concat(parts, axis=1).fillna(0).to_numpy()
    is_within = block_diag(*(np.ones(step.covariance.shape) for step in steps)) > 0
    return np.where(is_within, apart, influence.T @ influence)


def is_regular_fit(estimates: Estimates) -> bool:
    """Return whether the usual normal approximation can be trusted for a fit's estimates.

    It can if no estimate is at a bound, and no 95% interval had to be widened to span distant
    values that fit about as well.
    """
    return not estimates.at_bound and not estimates.parameter_band(0.95).widened.any()


class JointEstimates(NamedTuple):
    """All groups' estimates of the tested parameters, with their joint covariance."""

    values: Floats  # One group's estimates after another's.
    covariance: Floats
    is_normal: bool  # Whether the normal approximation holds for `values`.
    influences: list[Floats] | None  # Each group's units by parameters, if all have them.


def _influences(steps: Sequence[OneStep]) -> list[Floats] | None:
    """Return each group's influence functions (units by parameters), or None if any lacks them."""
    influences = [step.influence[1] for step in steps if step.influence is not None]
    return influences if len(influences) == len(steps) else None


def joint_estimates(
    results: Sequence[Contents], names: Sequence[str], is_shared: bool, by_unit: bool
) -> JointEstimates:
    """Stack the groups' estimates of the named parameters, and find their joint covariance.

    If all results are bootstraps, the covariance is that of their draws. Otherwise, if any fit is
    not regular, estimators that can take a Newton step from the groups' weighted mean. `is_shared`
    says that groups share people or clusters, and `by_unit` asks for the influence functions too.
    """
    all_estimates = [result.estimates for result in results]
    points = [estimates.point[_positions(estimates, names)] for estimates in all_estimates]
    is_regular = all(map(is_regular_fit, all_estimates))
    boots = [result for result in results if isinstance(result, Replicates)]
    if len(boots) == len(results):
        covariance = _covariance_from_draws(boots, names, is_shared)
        steps = [
            each.one_step(_positions(each, names), None, True) for each in all_estimates if by_unit
        ]
        return JointEstimates(
            np.concatenate(points), covariance, is_regular, _influences(steps) or None
        )
    sizes = [max(estimates.n_people, 1) for estimates in all_estimates]
    null = None if is_regular else np.average(points, axis=0, weights=sizes)
    steps = [
        each.one_step(_positions(each, names), null, is_shared or by_unit) for each in all_estimates
    ]
    return JointEstimates(
        np.concatenate([step.values for step in steps]),
        _covariance_from_steps(steps, is_shared),
        is_regular or all(step.is_on_null for step in steps),
        _influences(steps) if by_unit else None,
    )


def gap_statistic(values: Floats, joint: Floats, n_groups: int) -> tuple[float, int]:
    """Return the Wald statistic that all groups are equal, and its degrees of freedom.

    It tests the gaps between neighbouring groups. `values` holds one group's estimates after
    another's, and `joint` is their covariance.
    """
    size = len(values) // n_groups
    rows = joint[size:] - joint[:-size]
    covariance = rows[:, size:] - rows[:, :-size]
    if (
        covariance.diagonal() <= ROUNDING * (joint.diagonal()[size:] + joint.diagonal()[:-size])
    ).any():
        raise EarndynError("Two of the groups are the same fit. Leave one out.")
    return wald_statistic(values[size:] - values[:-size], covariance)


class _Option(NamedTuple):
    """A candidate for one group's values: its estimate, or a distant accepted point.

    `cost` is the accepted point's squared deviate, and zero for the estimate.
    """

    values: Floats
    std_errors: Floats
    cost: float


def _options(estimates: Estimates, names: Sequence[str], std_errors: Floats) -> list[_Option]:
    """List the values that a group's named parameters may take in a test of equality.

    The estimate comes first. Then come the distant accepted points: values far from the estimate
    that the group's data do not reject, each with its test statistic as a cost.
    """
    places = _positions(estimates, names)
    options = [_Option(point := estimates.point[places], std_errors, 0.0)]
    if not isinstance(estimates, ModelEstimates):
        return options
    for other, deviate, covariance in estimates.confidence_set.accepted_points:
        if (np.abs(other[places] - point) > _DISTANT * std_errors).any():
            spread = np.sqrt(np.nan_to_num(covariance.diagonal()[places]).clip(0))
            options.append(_Option(other[places], np.maximum(spread, std_errors), deviate**2))
    return options


def _precision(correlation: Floats, size: int) -> Floats:
    """Invert the joint correlation matrix, a group at a time if the groups are independent."""
    from scipy.linalg import block_diag

    def inverse(matrix: Floats) -> Floats:
        return inverse_and_null(matrix, AGREEMENT)[0]

    blocks = [correlation[i : i + size, i : i + size] for i in range(0, len(correlation), size)]
    if np.count_nonzero(correlation) > sum(map(np.count_nonzero, blocks)):
        return inverse(correlation)
    return block_diag(*map(inverse, blocks))


def _best_options(options: Sequence[Sequence[_Option]], correlation: Floats) -> list[int]:
    """Return the index of each group's candidate values that make the groups look most alike.

    This keeps a test of equality from rejecting when a group has other values that fit about as
    well. The groups choose in turn, to minimise the test statistic plus the options' costs (the
    evidence against each in its own group).

    The statistic is the residual sum of squares when the estimates are regressed on a common mean
    by generalised least squares. With Z = [identity, estimates] / standard errors, the regression
    needs only Z' inverse(correlation) Z, in which one group's part is quick to replace.
    """
    size = len(options[0][0].values)
    precision = _precision(correlation, size)
    centre = np.mean([choices[0].values for choices in options], axis=0)

    def rows_of(option: _Option) -> Floats:
        """Return one group's rows of Z, were it to take this option."""
        return np.column_stack([np.eye(size), option.values - centre]) / option.std_errors[:, None]

    def residual(gram: Floats) -> float:
        """Return the regression's residual sum of squares, from Z' inverse(correlation) Z."""
        scale = np.sqrt(gram.diagonal()[:-1])
        pull = gram[:-1, -1] / scale
        normal = gram[:-1, :-1] / np.outer(scale, scale) + ROUNDING * np.eye(size)
        return float(gram[-1, -1] - pull @ np.linalg.solve(normal, pull))

    chosen = [0] * len(options)
    stacked = np.vstack([rows_of(choices[0]) for choices in options])
    gram = stacked.T @ precision @ stacked
    for group in [g for g, choices in enumerate(options) if len(choices) > 1] * 2:
        block = slice(group * size, (group + 1) * size)
        pull = precision[block] @ stacked
        changes = [rows_of(option) - stacked[block] for option in options[group]]
        grams = [
            gram + c.T @ pull + pull.T @ c + c.T @ precision[block, block] @ c for c in changes
        ]
        totals = [residual(g) + option.cost for g, option in zip(grams, options[group])]
        chosen[group] = best = int(np.argmin(totals))
        stacked[block], gram = stacked[block] + changes[best], grams[best]
    return chosen


def least_over_accepted_points(
    all_estimates: Sequence[Estimates], names: Sequence[str], joint: Floats
) -> float:
    """Return the lowest equality statistic when groups may take other values that fit well.

    This keeps the test from rejecting merely because a group is weakly identified. A distant
    accepted point (one that the group's data do not reject) may replace its estimate. As in an
    interval, it then adds its own squared deviate, the chi-squared evidence against it. Return
    infinity if no group does better with one.
    """
    std_errors = np.sqrt(joint.diagonal())
    by_group = std_errors.reshape(len(all_estimates), -1)
    options = [
        _options(estimates, names, of_group) for estimates, of_group in zip(all_estimates, by_group)
    ]
    if all(len(choices) == 1 for choices in options):
        return np.inf
    correlation = joint / np.outer(std_errors, std_errors)
    if not any(chosen := _best_options(options, correlation)):
        return np.inf
    values, spreads, costs = map(
        np.hstack, zip(*(choices[i] for choices, i in zip(options, chosen)))
    )
    covariance = correlation * np.outer(spreads, spreads)
    return gap_statistic(values, covariance, len(all_estimates))[0] + costs.sum()
