"""The test of one minimum-distance fit against another that nests it."""

from dataclasses import replace

import numpy as np

from earndyn.estimators.distance.estimates import DistanceEstimates
from earndyn.estimators.distance.intervals.moment_covariance import MomentCovariance
from earndyn.estimators.distance.nesting import are_equal, embed, null_form, null_in_words
from earndyn.estimators.distance.objective import Linearisation
from earndyn.estimators.distance.search import FINAL, search
from earndyn.moments.moments import Moments
from earndyn.numerics.distributions import quadratic_form_weights, weighted_chi2_tail
from earndyn.numerics.tolerances import OPTIMISED
from earndyn.parameters.starts import variance_scale
from earndyn.results.hypothesis import HypothesisTest, build_test_result
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError


def _reweighted(fit: DistanceEstimates, weights: Floats) -> DistanceEstimates:
    """Return the fit estimated again under `weights`, starting from each of its local minima.

    Each model implies its own normal-theory weights, and a test needs one matrix for both models.
    """
    fit = replace(fit, weights=weights)
    starts = np.array([minimum.working for minimum, _ in fit.minima])
    best = search(fit.objective_function(), starts, "auto", fit.refit_iterations, staged=False)[0]
    fit = replace(fit, working=best.working, objective=best.objective, converged=best.converged)
    minima = ((best, 1),) if fit.pooling else fit.minima
    return replace(fit, fitted=fit.linearised().fitted, minima=minima)


def _curvature_adjusted_statistic(
    moments: Moments, null: Linearisation, fitted: Floats, form: Floats, meat: Floats
) -> float | None:
    """Return the fall in the objective that would be equally strong evidence in a linear model.

    The statistic's limit uses the sampling variance in the directions that leave the null. The
    general estimate, whose moments are `fitted`, may lie round a bend where that variance is far
    larger. With z from `MomentCovariance.deviates` for the null's moments, the result is::

        z^2 * (s' meat s) / (s' t),    t = G'W (fitted - null.fitted),    s = form t

    `form` is from `null_form`, and `meat` is the covariance of G'W times the sample moments.
    Returns None if the general estimate lies in none of the directions that leave the null.
    """
    towards = null.weighted_jacobian.T @ (fitted - null.fitted)
    step = form @ towards
    if not step @ towards > 0:
        return None
    (deviate,) = MomentCovariance(moments, null.weights, fitted).deviates(null.fitted[:, None])
    return float(min(deviate, 1e100) ** 2 * (step @ meat @ step) / (step @ towards))


def compare_distances(restricted: DistanceEstimates, general: DistanceEstimates) -> HypothesisTest:
    """Test a restricted minimum-distance fit against a general one that nests it.

    The statistic is the fall in the objective. It is chi-squared only under optimal weights, so the
    p-value comes from its limit, a weighted sum of chi-squared variables.
    """
    # The mean of several implicates' estimates is not quite the minimum for their pooled moments.
    restricted, general = (
        _reweighted(fit, fit.weights) if fit.pooling else fit for fit in (restricted, general)
    )
    moments = general.moments
    mix = general.moments.mix
    both_efficient = restricted.settings["weights"] == general.settings["weights"] == "efficient"
    if both_efficient and are_equal(restricted.moments.sample, moments.sample):
        restricted = _reweighted(restricted, general.weights)
    if not are_equal(restricted.moments.sample, moments.sample) or not are_equal(
        restricted.weights, general.weights
    ):
        raise EarndynError(
            "The two fits have different moments or weights. Use the same panel, weights and "
            "design for both, and state the design's order if the models' defaults differ."
        )
    embedding = embed(restricted, general, mix, general.weights, variance_scale(moments))
    general_at_null = general.linearised(embedding.point)
    form, n_restrictions, notes = null_form(
        restricted.linearised(), general_at_null, restricted, general, embedding
    )
    meat = moments.variance_of(general_at_null.weighted_jacobian, restricted.fitted)
    if meat is None:
        raise EarndynError(
            "The test needs the moments' covariance, but the moments were saved without it, or "
            "their register's files have gone. Fit from the panel."
        )
    (refit,) = general.objective_function().descend(
        embedding.working[None], FINAL, general.refit_iterations
    )
    best = min(general.minima[0][0], refit, key=lambda minimum: minimum.objective)
    lowest = best.objective
    if lowest < general.objective * (1 - OPTIMISED):
        notes.append(
            "From the restricted estimate, the general model reaches a lower objective "
            f"({lowest:.6g}), which the test uses. Refit the general model with more starts."
        )
    statistic = max(restricted.objective - lowest, 0.0)
    evidence = statistic
    # Under optimal weights the sampling variance is the same in every direction.
    if general.confidence_set.profiles and general.settings["weights"] != "optimal":
        fitted = general.linearised(general.space.reported(best.working)).fitted
        evidence = (
            _curvature_adjusted_statistic(moments, general_at_null, fitted, form, meat) or statistic
        )
    pvalue = weighted_chi2_tail(evidence, quadratic_form_weights(form, meat)[:n_restrictions])
    null = null_in_words(restricted, general, n_restrictions)
    return build_test_result(
        statistic,
        pvalue,
        null,
        f"weighted chi-squared, {n_restrictions} terms",
        notes,
        restricted,
        general,
    )
