"""The likelihood-ratio test, with a limit that holds for shocks that are not normal."""

import numpy as np

from earndyn.estimators.distance.nesting import are_equal, embed, null_form, null_in_words
from earndyn.estimators.distance.objective import Linearisation
from earndyn.estimators.likelihood.estimates import LikelihoodEstimates
from earndyn.numerics.distributions import quadratic_form_weights, weighted_chi2_tail
from earndyn.numerics.tolerances import OPTIMISED
from earndyn.results.hypothesis import HypothesisTest, build_test_result
from earndyn.support.errors import EarndynError


def compare_likelihoods(
    restricted: LikelihoodEstimates, general: LikelihoodEstimates
) -> HypothesisTest:
    """Test a restricted likelihood fit against a general one that nests it.

    The statistic is twice the rise in the log-likelihood. Its p-value comes from a weighted sum of
    chi-squared variables, whose weights compare the robust covariance with the plain one.
    """
    from scipy.special import chdtrc

    if restricted.pooling or general.pooling:
        raise EarndynError(
            "Likelihood ratios of several implicates cannot be pooled by Rubin's rules. Test the "
            "restrictions with wald_test on the general fit, or compare minimum-distance fits."
        )
    if not are_equal(restricted.sample.section.square, general.sample.section.square):
        raise EarndynError("The two fits are to different data. Use the same panel for both.")
    mix, weights = general.pairs()
    embedding = embed(restricted, general, mix, weights, general.sample.section.variance)
    restricted_at_null = Linearisation(
        restricted.dated_model.moment_tape(mix), mix.share, restricted.point, weights
    )
    general_at_null = Linearisation(
        general.dated_model.moment_tape(mix), mix.share, embedding.point, weights
    )
    form, n_restrictions, notes = null_form(
        restricted_at_null, general_at_null, restricted, general, embedding
    )
    statistic = 2 * (general.log_likelihood - restricted.log_likelihood)
    if statistic < -OPTIMISED:
        notes.append(
            "The general model has the lower likelihood, so its fit is only a local maximum. Refit "
            "the general model with more starts."
        )
    statistic = max(statistic, 0.0)
    # The restrictions are the directions of the form's range; take them to the likelihood's metric.
    scale = np.sqrt(
        np.where(
            general_at_null.information.diagonal() > 0, general_at_null.information.diagonal(), 1.0
        )
    )
    vectors = np.linalg.eigh(form * np.outer(scale, scale))[1][:, -n_restrictions:] / scale[:, None]
    normals = general_at_null.information @ vectors
    plain, robust = (
        normals.T @ covariance @ normals
        for covariance in (general.plain_covariance, general.covariance)
    )
    pvalue = weighted_chi2_tail(statistic, quadratic_form_weights(np.linalg.pinv(plain), robust))
    distribution = (
        f"weighted chi-squared, {n_restrictions} terms; with normal shocks p = "
        f"{chdtrc(n_restrictions, statistic):.3g}"
    )
    return build_test_result(
        statistic,
        pvalue,
        null_in_words(restricted, general, n_restrictions),
        distribution,
        notes,
        restricted,
        general,
    )
