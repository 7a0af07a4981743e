"""fit_likelihood: Gaussian maximum likelihood."""

from collections.abc import Mapping

import numpy as np

from earndyn.data.panel import Panel, finished, first_implicate, for_each_implicate, whole_store
from earndyn.data.stores.census import Sampling
from earndyn.data.stores.store import Store
from earndyn.estimators.distance.initial_states import initial_state_diagnostics
from earndyn.estimators.distance.objective import Minimum, Objective
from earndyn.estimators.distance.search import distinct_minima, search
from earndyn.estimators.likelihood.estimates import (
    LikelihoodEstimates,
    LikelihoodSettings,
    sample_of,
)
from earndyn.estimators.likelihood.kalman import KalmanLikelihood
from earndyn.estimators.likelihood.maximiser import Information, LikelihoodMaximiser
from earndyn.estimators.likelihood.result import LikelihoodFit
from earndyn.model.model import Model
from earndyn.moments.cells import form_cells
from earndyn.moments.design import Design
from earndyn.moments.estimated_rules.terms import allowed_rules
from earndyn.moments.sums import shard_sums
from earndyn.numerics.estimability import Identification, sandwich
from earndyn.numerics.tolerances import OPTIMISED
from earndyn.parameters.restrictions import Restrictions
from earndyn.parameters.scales import SearchSpace
from earndyn.parameters.shares import with_shares_as_numbers
from earndyn.parameters.space import Space
from earndyn.parameters.starts import MAX_ITERATIONS, Starts, require_enough_moments, start_points
from earndyn.results.verdict.estimator_checks import (
    announce,
    diagnostics_after_search,
    diagnostics_before_search,
    reviewed,
)
from earndyn.support.arrays import Floats
from earndyn.support.blas import serial_blas
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, require_whole, within_memory
from earndyn.support.runtime import thread_count

# The likelihood is climbed from this many of the minimum-distance minima.
_CLIMBS = 3
# The numerical Hessian is good to about this, relative to its diagonal.
_NOISE = 1e-9
# The relative gain at which a first climb stops. Only the best one is finished.
_ROUGH_GAIN = 1e-9
# Keeps the scale of a parameter that moves nothing from underflowing when it divides.
_IDLE_SCALE = 1e-50


def _starting_points(
    likelihood: KalmanLikelihood, space: Space, starts: Starts, seed: int
) -> list[Floats]:
    """Return starts for the likelihood: the best few minimum-distance estimates.

    Each is moved towards the default start if that raises its likelihood, as when it has no
    density. A small model also gets the default start itself. A start given by name is used alone.
    """
    points = start_points(space, likelihood.section.variance, starts, seed)
    if hasattr(starts, "items") or not space.free.any():
        return [points[0]]
    sums = shard_sums(2, 0, likelihood.threads, likelihood.shard)
    cells = form_cells(likelihood.shard.rows.grid, Design(order=2), sums[2], sums[1])
    products, weights, _ = map(cells.total, sums)
    objective = Objective.of(space, cells.mix, products / weights, weights, likelihood.threads)
    candidates = []
    for minimum, _ in distinct_minima(search(objective, points, "auto", 200, staged=True))[
        :_CLIMBS
    ]:
        estimate_and_default = space.reported(minimum.working), space.reported(points[0])
        blends = [
            space.working((1 - share) * estimate_and_default[0] + share * estimate_and_default[1])
            for share in (0, 0.05, 0.3, 1)
        ]
        candidates.append(max(blends, key=lambda x: likelihood.value(space.reported(x))))
    return [*candidates, points[0]] if len(space.lower) <= 30 else candidates


def _maximise_roughly(
    likelihood: KalmanLikelihood, space: Space, start: Floats, max_iterations: int
) -> Minimum:
    """Maximise the likelihood from `start` to a loose tolerance, with no base year imposed."""
    searched = SearchSpace(space)
    maximiser = LikelihoodMaximiser(likelihood, searched)
    start = searched.enter(start)
    minimum = maximiser.climb(start, maximiser.units(start), max_iterations, _ROUGH_GAIN)
    return minimum._replace(working=searched.leave(minimum.working))


def maximise(
    likelihood: KalmanLikelihood, space: Space, starts: Starts, seed: int, max_iterations: int
) -> tuple[Minimum, Information]:
    """Maximise the likelihood from several starts, and finish the best with Newton steps.

    Returns that point, whose `objective` is minus the log-likelihood, and the cached observed
    information.
    """
    maximiser, information = LikelihoodMaximiser(likelihood, space), Information(likelihood, space)
    candidates = [
        x
        for x in _starting_points(likelihood, space, starts, seed)
        if np.isfinite(maximiser.cost(x)[0])
    ]
    if not candidates:
        raise EarndynError(
            "The model gives these data no density at any start: some covariance matrix is "
            "singular. Add a transitory component, or check fix= and starts=."
        )
    best = min(
        (_maximise_roughly(likelihood, space, x, max_iterations) for x in candidates),
        key=lambda minimum: minimum.objective,
    )
    if (mirrored := space.mirrored(best.working)) is not None:
        other = _maximise_roughly(likelihood, space, mirrored, max_iterations)
        best = other if other.objective <= best.objective + 1 else best
    for _ in range(3):
        units = maximiser.units(best.working)
        climbed = maximiser.climb(best.working, units, max_iterations)
        best = maximiser.polish(climbed, information.in_working(climbed.working, units))._replace(
            iterations=best.iterations + climbed.iterations
        )
        if best.converged or not climbed.converged:
            break
    return best, information


def _uncertainty(
    likelihood: KalmanLikelihood,
    store: Store,
    space: Space,
    working: Floats,
    information: Information,
) -> tuple[Identification, Floats, Floats]:
    """Return what is identified, the inverse of the information, and the sandwich covariance.

    The rank is that of the covariances' exact Jacobian, which a numerical Hessian would blur.
    """
    point = space.reported(working)
    free = space.free
    by_pair = likelihood.core.value(point, likelihood.weights, True, likelihood.threads)[1]
    likelihood.covariances.linearise(point)
    metric = likelihood.pair_weights / likelihood.section.variance**2
    identification = space.identification(
        likelihood.covariances.normal_matrix(metric),
        curvature=lambda _: likelihood.covariances.curvature(by_pair),
    )
    # Along flat directions the Hessian is noise. Filling them in changes no identified quantity.
    flat = identification.flat * identification.scale[:, None]
    filled = information.at(point) + flat @ flat.T
    resolved = space.identification(filled, identification.idle, tolerance=_NOISE)
    within = (
        filled
        if identification.ties is None
        else identification.ties.T @ filled @ identification.ties
    )
    lowest = np.linalg.eigvalsh(
        within[np.ix_(free, free)]
        / np.outer(identification.scale[free], identification.scale[free]).clip(_IDLE_SCALE)
    ).min(initial=0)
    if lowest < -OPTIMISED:
        # At a bound the likelihood need not curve downwards, so parameters at one are fixed.
        resolved = space.identification(
            filled, space.at_bound(working) | identification.idle, tolerance=_NOISE
        )
    (_, scores, jumps), inverse = likelihood.labelled_contributions(point, store), resolved.inverse
    meat = scores.T @ scores + jumps.T @ jumps + (np.nan if len(scores) == 1 else 0)
    # The inverse leaves out what the Hessian cannot resolve, as if that were known exactly.
    return identification.also_null(resolved), inverse, sandwich(inverse, meat)


def _estimates(
    panel: Panel,
    likelihood: KalmanLikelihood,
    space: Space,
    starts: Starts,
    seed: int,
    max_iterations: int,
) -> LikelihoodEstimates:
    """Maximise the likelihood of a panel, and return the estimates with both their covariances."""
    best, information = maximise(likelihood, space, starts, seed, max_iterations)
    store = whole_store(panel, "The likelihood")
    identification, plain, robust = _uncertainty(
        likelihood, store, space, best.working, information
    )
    sampling = Sampling.of(store)
    settings: LikelihoodSettings = {
        "bounded": space.bounded,
        "seed": seed,
        "iterations": best.iterations,
        "max_iterations": max_iterations,
        "clustered": sampling.clustered,
        "weighted": sampling.weighted,
        "allowed_rules": list(allowed_rules(store)),
    }
    if sampling.stratified:
        settings["stratified"] = True
    if sampling.weighted_by_year:
        settings["weighted_by_year"] = True
    return LikelihoodEstimates(
        space=space,
        working=best.working,
        identification=identification,
        covariance=robust,
        sample=sample_of(panel, likelihood),
        settings=settings,
        converged=best.converged,
        log_likelihood=-best.objective,
        plain_covariance=plain,
    )


@within_memory
def fit_likelihood(
    panel: Panel,
    model: Model,
    *,
    bounded: bool = True,
    fix: Mapping[str, float | str] | None = None,
    restrict: Restrictions = None,
    starts: Starts = None,
    seed: int = 0,
    threads: int | None = None,
    max_iterations: int = 2 * MAX_ITERATIONS,
) -> LikelihoodFit:
    """Fit a model that is linear in its traits and shocks by Gaussian maximum likelihood.

    Let y[i] hold person i's residuals in the waves in which they are seen, and S[i](theta) be the
    model's covariance matrix for them. With survey weights w of mean one, the estimates maximise::

        log L(theta) = sum over i of w[i] * log normal_density(y[i]; 0, S[i](theta))

    With weights by year, each year's log density given the earlier years takes that year's weight.
    A Kalman filter evaluates it. The search starts from minimum distance, or from `starts` given by
    name.

    Let H be minus the Hessian of log L, and s[i] the weighted score of person or cluster i. The
    standard errors are the square roots of the diagonals of::

        cov = inverse(H)
        robust_cov = inverse(H) (sum over i of s[i] s[i]') inverse(H)

    The estimates are consistent for shocks of any distribution, and the robust standard errors then
    hold. They allow for trimming and imputed top codes, but not for the first stage. With clusters,
    strata or survey weights, `cov` is the robust matrix too.

    Parameters
    ----------
    panel : Panel
        In memory. Several implicates are fitted apart, and pooled by Rubin's rules.
    model : Model
        With no mixture, polynomial price or skill-dependent risk.
    bounded : bool
        Keeps variances at or above zero, and covariance matrices valid.
    fix : mapping, optional
        Values to fix, by name. A name without its index fixes that whole family. A variance may
        be given as a share of its outcome's variance in the data, such as "15%".
    restrict : str or list of str, optional
        Linear equations among parameters, such as "permanent.var[1980] = permanent.var[1981]". A
        range alone, as in "permanent.var[1980:1984]", ties its members.
    starts : int or mapping, optional
        How many starts to search from, or one start's values by name. Left out, as many as the
        model's local minima call for.
    seed : int
        For the random starts, which follow the model's listed ones.
    threads : int, optional
        Left out, all cores, or OMP_NUM_THREADS. No result depends on it.
    max_iterations : int
        For each start.

    Returns
    -------
    LikelihoodFit
        Read its `verdict` first.

    Raises
    ------
    EarndynError
        If the model is not linear, or gives the data no density.

    References
    ----------
    Tonetti, C. (2011). Notes on Estimating Earnings Processes.

    Nakata, T. and C. Tonetti (2011). A Likelihood Approach to Estimating Labor Income Processes.

    Examples
    --------
    >>> ed.fit_likelihood(panel, ed.presets.rip()).converged
    True
    """
    require_whole("max_iterations", max_iterations, 1, 10**8)
    fixed = with_shares_as_numbers(fix, model, panel)

    def estimate(each: Panel) -> tuple[LikelihoodEstimates, list[Diagnostic]]:
        """Fit one implicate, and return its estimates and the diagnostics given beforehand."""
        likelihood = KalmanLikelihood.of(each, model, thread_count(threads))
        space = Space(likelihood.dated_model, bounded, fixed, restrict)
        require_enough_moments(space, int(np.count_nonzero(likelihood.pair_weights)))
        before = diagnostics_before_search(space, likelihood.mix)
        announce(before)
        return _estimates(each, likelihood, space, starts, seed, max_iterations), before

    with serial_blas():
        (estimates, before), *others = for_each_implicate(panel, estimate)
        if others:
            estimates = estimates.pooled_with([other for other, _ in others], panel)
        estimates, verdict = reviewed(
            estimates,
            before=before,
            after=diagnostics_after_search(estimates),
            checks=initial_state_diagnostics(estimates),
            data_warnings=finished(first_implicate(panel)).warnings,
        )
    return LikelihoodFit(estimates, verdict)
