"""Specification tests: over-identification, levels against differences, and MaCurdy's."""

from typing import Literal, get_args

import numpy as np

from earndyn.data.panel import Panel, finished, first_implicate, require_one_outcome
from earndyn.estimators.distance.objective import weigh, weight_root
from earndyn.estimators.distance.result import Fit, distance_estimates_of
from earndyn.inference.hausman import require_one_model_and_panel
from earndyn.moments.design import Design
from earndyn.moments.sample import moments_of, sample_moments
from earndyn.numerics.distributions import wald_statistic, weighted_chi2_tail
from earndyn.numerics.tolerances import AGREEMENT
from earndyn.results.hypothesis import HypothesisTest, build_test_result
from earndyn.support.arrays import Floats
from earndyn.support.blas import serial_blas
from earndyn.support.errors import (
    EarndynError,
    listing,
    require_choice,
    require_seed,
    require_whole,
)
from earndyn.support.limits import MAX_AGE, MAX_ARRAY

# With fewer people a moment than this, the eigenvalues of their covariance are too noisy.
_PEOPLE_A_MOMENT = 20

OveridentificationMethod = Literal["auto", "asymptotic", "bootstrap"]


def overidentification_test(
    fit: Fit, *, method: OveridentificationMethod = "auto", reps: int = 999, seed: int = 0
) -> HypothesisTest:
    """Test whether the model can match all the moments, for any weights.

    Let e be the sample moments less the fitted ones, G the Jacobian of the model's moments, and W
    the weight matrix. The statistic is the objective, less what bounds add to it::

        J = e' M e,   M = W - W G inverse(G' W G) G' W

    Under the null, J is asymptotically a weighted sum of chi-squared(1) variables. The weights are
    the eigenvalues of M V, where V is the moment covariance, and with optimal weights J is
    chi-squared. The multiplier bootstrap instead replaces e by the sum of people's moment
    contributions, each with a random sign.

    Parameters
    ----------
    fit : Fit
        A minimum-distance fit.
    method : {"auto", "asymptotic", "bootstrap"}
        A weighted chi-squared distribution, or flips of the signs of people's contributions, which
        hold even where moments outnumber people. "auto" flips below 20 people a moment, unless the
        weights are optimal.
    reps, seed : int
        The number of flips, and their seed.

    Returns
    -------
    HypothesisTest
        The statistic, its p-value and the null in words.

    Raises
    ------
    EarndynError
        If there are no more moments than parameters, or the fit lacks their covariance.

    Examples
    --------
    >>> ed.overidentification_test(fit).pvalue > 0.01
    True
    """
    estimates = distance_estimates_of(fit)
    require_choice("method", method, get_args(OveridentificationMethod))
    moments = estimates.moments
    size = estimates.n_moments
    if method == "auto":
        few = (
            estimates.n_people < _PEOPLE_A_MOMENT * size
            and estimates.settings["weights"] != "optimal"
        )
        method = (
            "bootstrap"
            if few and moments.source and estimates.n_people * size <= MAX_ARRAY
            else "asymptotic"
        )
    with serial_blas():
        linearisation = estimates.linearised()
        root = weight_root(estimates.weights)
        degrees = size - estimates.identification.size
        if degrees < 1:
            raise EarndynError(
                "The model has as many parameters as moments, so there is nothing to test."
            )
        slopes = weigh(root, linearisation.evaluator.jacobian())

        def unexplained(columns: Floats) -> Floats:
            """Weight each column, and return its residual on the weighted Jacobian's columns."""
            whitened = weigh(root, columns)
            return whitened - slopes @ (estimates.identification.inverse @ (slopes.T @ whitened))

        statistic = np.square(unexplained(moments.sample - estimates.fitted)).sum()
        notes = []
        if method == "bootstrap":
            contributions = unexplained(
                moments.unit_contributions(moments.identity(), estimates.fitted).T
            )
            random = np.random.default_rng(require_seed(seed))
            higher = 0
            for done in range(0, require_whole("reps", reps, 1), 128):
                signs = random.choice([-1.0, 1.0], (min(128, reps - done), contributions.shape[1]))
                # With few clusters, some draws are the sample itself, to rounding.
                higher += (
                    np.square(contributions @ signs.T).sum(axis=0) >= statistic * (1 - AGREEMENT)
                ).sum()
            pvalue = (1 + higher) / (1 + reps)
            distribution = f"multiplier bootstrap, {reps} draws"
        else:
            weights = np.linalg.eigvalsh(unexplained(unexplained(moments.full_covariance()).T))
            pvalue = weighted_chi2_tail(statistic, weights)
            distribution = f"weighted chi-squared, {degrees} terms"
            if 0 < estimates.n_people < _PEOPLE_A_MOMENT * size:
                notes.append(
                    f"With {estimates.n_people:,} people for {size:,} moments, the asymptotic "
                    "p-value is rough. A design with fewer moments would make it more reliable."
                )
    return build_test_result(
        statistic,
        pvalue,
        f"the model matches all {size:,} moments in the population",
        distribution,
        notes,
        estimates,
    )


def levels_vs_differences(
    levels: Fit, differences: Fit, parameters: list[str] | None = None
) -> HypothesisTest:
    """Test whether two designs estimate the same values, as they do if the model is right.

    Let b1 and b2 be the two estimates, and d_i the difference between person i's influence
    functions for them (cluster i's, if there are clusters). The statistic is::

        (b1 - b2)' inverse(sum of d_i d_i') (b1 - b2)

    Under the null it is chi-squared, with a degree of freedom for each parameter that is not
    redundant. Each influence function is evaluated at its own fit's estimate, unlike in
    `hausman_test`.

    Parameters
    ----------
    levels, differences : Fit
        Fits of one model to one panel.
    parameters : list of str, optional
        The names to compare. Left out, all that have standard errors in both fits.

    Returns
    -------
    HypothesisTest
        The statistic, its p-value and the null in words.

    Raises
    ------
    EarndynError
        If the fits differ in their model or panel, or do not differ in their design.

    Examples
    --------
    >>> changes = ed.fit(panel, fit.model, ed.Design(differences=1))
    >>> ed.levels_vs_differences(fit, changes, ["transitory.var"]).distribution
    'chi-squared(1)'
    """
    from scipy.special import chdtrc

    fits = [distance_estimates_of(fit) for fit in (levels, differences)]
    require_one_model_and_panel(*fits)
    shared = [
        name
        for name in fits[0].names(fits[0].has_std_error)
        if name in fits[1].names(fits[1].has_std_error)
    ]
    names = shared if parameters is None else list(parameters)
    if not names or not set(names) <= set(shared):
        raise EarndynError(
            "Only parameters with standard errors in both fits can be compared. These are: "
            f"{listing(shared, 20) or 'none'}."
        )
    influences = []
    with serial_blas():
        for fit in fits:
            contributions = fit.moments.unit_contributions(
                fit.linearised().weighted_jacobian, fit.fitted
            )
            influences.append(
                contributions
                @ fit.identification.inverse[:, [fit.dated_model.position[name] for name in names]]
            )
    influence_gaps = influences[0] - influences[1]
    if not influence_gaps.any(axis=0).all():
        raise EarndynError("The two fits have the same design. Fit one with Design(differences=1).")
    statistic, degrees = wald_statistic(
        (levels.params[names] - differences.params[names]).to_numpy(),
        influence_gaps.T @ influence_gaps,
    )
    null = f"both designs estimate the same {listing(names)}"
    return build_test_result(
        statistic, chdtrc(degrees, statistic), null, f"chi-squared({degrees})", [], *fits
    )


def macurdy_test(
    panel: Panel, *, ma: int = 2, differences: int | None = None, min_lag: int | None = None
) -> HypothesisTest:
    """Test for heterogeneous growth rates, which make distant changes in earnings covary.

    This is MaCurdy's (1982) test. With dy the change in residual earnings over `differences` years,
    the statistic is a mean autocovariance over its standard error::

        c = mean of dy[i,t] * dy[i,s], over all t - s >= differences + ma + 1
        z = c / se(c)

    Under the null of no growth rates, z is compared with a standard normal. The test is one-sided,
    and rejects for a large z.

    Parameters
    ----------
    panel : Panel
        The data.
    ma : int
        The order of the transitory moving average, whose lags are left out.
    differences : int, optional
        The years that a change spans. Left out, the shortest gap between waves.
    min_lag : int, optional
        The first lag to use, in place of the one that `ma` implies.

    Returns
    -------
    HypothesisTest
        The statistic, its p-value and the null in words.

    Raises
    ------
    EarndynError
        If nobody has two changes that far apart.

    References
    ----------
    MaCurdy, T. E. (1982). The use of time series processes to model the error structure of earnings
    in a longitudinal data analysis. Journal of Econometrics.

    Examples
    --------
    >>> ed.macurdy_test(panel, ma=0).pvalue > 0.05
    True
    """
    from scipy.special import ndtr

    require_one_outcome(panel, "macurdy_test")
    grid = finished(first_implicate(panel)).grid
    if differences is None:
        differences = int(np.diff(grid.waves).min(initial=MAX_AGE))
    first = require_whole("differences", differences, 1) + require_whole("ma", ma) + 1
    first = first if min_lag is None else require_whole("min_lag", min_lag, 1)
    moments = moments_of(
        sample_moments(
            panel,
            Design(differences=differences, age_groups=[(0, MAX_AGE)] if grid.has_ages else None),
        )
    )
    years = moments.mix.years[:, moments.mix.start[:-1]]
    weights = moments.weight * (years[0] - years[1] >= first)
    if not weights.any():
        raise EarndynError(
            f"Nobody has two {differences}-year changes {first} or more years apart. Lower ma or "
            "min_lag."
        )
    weights /= weights.sum()
    mean = weights @ moments.sample
    variance = moments.variance_of(weights[:, None], np.full(len(weights), mean))
    assert variance is not None
    statistic = mean / np.sqrt(variance[0, 0])
    null = (
        f"there are no heterogeneous growth rates, so changes {first} or more years apart do not "
        f"covary positively. Their mean covariance in the sample is {mean:.3g}. An AR(1) component "
        "with rho below one lowers that covariance, so the test has little power"
    )
    return build_test_result(statistic, ndtr(-statistic), null, "standard normal, one-sided", [])
