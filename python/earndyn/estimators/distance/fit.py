"""fit: minimum distance, from a panel or from saved moments."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from earndyn.data.panel import Panel
from earndyn.estimators.distance.estimates import DistanceEstimates, DistanceSettings
from earndyn.estimators.distance.initial_states import initial_state_diagnostics
from earndyn.estimators.distance.misspecification import (
    ESTIMATED_WEIGHTS,
    CovType,
    inverse_hessian,
    require_cov_type,
)
from earndyn.estimators.distance.objective import Linearisation, Minimum, Objective, weigh
from earndyn.estimators.distance.result import Fit, distance_estimates_of
from earndyn.estimators.distance.robustness import first_step_diagnostics, misspecification_advice
from earndyn.estimators.distance.search import Optimizer, search, search_again
from earndyn.estimators.distance.uncertainty import settle
from earndyn.estimators.distance.weights import Weighting, efficient_weights, weight_matrix
from earndyn.model.dated import DatedModel, calendar_for
from earndyn.model.fitted_moments import moments_for
from earndyn.model.model import Model
from earndyn.moments.design import Design
from earndyn.moments.moments import Moments
from earndyn.moments.sample import SampleMoments
from earndyn.parameters.restrictions import Restrictions
from earndyn.parameters.shares import with_shares_as_numbers
from earndyn.parameters.space import Space
from earndyn.parameters.starts import (
    MAX_ITERATIONS,
    Starts,
    require_enough_moments,
    start_points,
    variance_scale,
)
from earndyn.results.model_estimates import mean_point
from earndyn.results.pooling import Pooling
from earndyn.results.sample import ModelSample
from earndyn.results.verdict.estimator_checks import (
    announce,
    diagnostics_after_search,
    diagnostics_before_search,
    reviewed,
)
from earndyn.support.blas import serial_blas
from earndyn.support.categories import SpecificationWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import holding_warnings, require_flag, require_whole, within_memory
from earndyn.support.runtime import thread_count

# Diagonal weights shrink variances by roughly 7 over a cell's count, with heavy-tailed earnings.
_SMALL_CELL = 250


@within_memory
def fit(
    panel: Panel | SampleMoments,
    model: Model,
    design: Design | None = None,
    *,
    weights: Weighting | ArrayLike = "count",
    cov_type: CovType = "sandwich",
    bounded: bool = True,
    fix: Mapping[str, float | str] | None = None,
    restrict: Restrictions = None,
    starts: Starts = None,
    optimizer: Optimizer = "auto",
    seed: int = 0,
    threads: int | None = None,
    correct_first_stage: bool | None = None,
    max_iterations: int = MAX_ITERATIONS,
    executor: Any = None,
    diagnostics: bool = True,
) -> Fit:
    """Fit a model to a panel's moments by minimum distance.

    With m the vector of sample moments, f(theta) the model's moments and W the weight matrix, the
    estimates minimise::

        Q(theta) = (m - f(theta))' W (m - f(theta))

    The standard errors are the square roots of the diagonal of the sandwich::

        V = B (sum over i of u[i] u[i]') B
        B = inverse(G' W G)
        u[i] = G' W inverse(N) g[i]

    G is the Jacobian of f at the estimates, and the diagonal matrix N holds each cell's number of
    people. In the cells that person i is in, g[i] holds their product of residuals less the model's
    moment, and elsewhere it is zero. So the panel need not be balanced. Survey weights enter both
    u[i] and N, and clusters sum u[i]. Terms are added to u[i] for trimming and imputed top codes,
    and with `correct_first_stage` for the first stage.

    With `cov_type="misspecified"`, B allows for the curvature of the model::

        B = inverse(G' W G - sum over cells c of (W (m - f))[c] * Hessian of f[c])

    Unless the weights are counts, g[i] is then measured from the sample moments.

    A confidence interval is the usual symmetric one, widened to cover any distant parameter values
    that a test does not reject. That method is earndyn's own, and the documentation derives it
    under "Confidence sets".

    Parameters
    ----------
    panel : Panel or SampleMoments
        The data. Several implicates are fitted apart, and pooled by Rubin's rules.
    model : Model
        What to fit.
    design : Design, optional
        The cells. Left out, decades of age, at the order that the model needs. A model with
        pass-throughs is then fitted to changes over the usual gap between waves.
    weights : str or array
        "count", "equal", "diagonal", "optimal", "efficient", or a vector or matrix of your own.
        Use count weights on a survey. "efficient" gives normal-theory weights, in two steps. They
        are more precise if the model is right, and can mislead if it is not.
    cov_type : {"sandwich", "misspecified"}
        How standard errors are computed. The first is the papers' formula, which assumes that the
        model is right. The second also holds if the model misfits (the Hall-Inoue form), and
        takes count, equal or your own weights. The estimates are the same.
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
    optimizer : {"auto", "scipy"}
        "auto" searches in the core, and has SciPy finish and certify the result. "scipy" does the
        whole search with SciPy.
    correct_first_stage : bool, optional
        Whether standard errors allow for the first stage. Left out, they do with third moments.
    executor : optional
        A Dask client or other executor, for a panel streamed from a folder.
    diagnostics : bool
        False gives estimates and standard errors alone, in a fraction of the time, for loops such
        as a Monte Carlo study. The fit then looks for no distant values that fit as well, and its
        verdict is "not judged".

    Returns
    -------
    Fit
        Read its `verdict` first. One that did not converge is returned too, with a warning.

    Raises
    ------
    EarndynError
        If there are too few waves or moments, or the weights cannot be had.

    References
    ----------
    Lochner, L. and Y. Shin (2014). Understanding Earnings Dynamics: Identifying and Estimating the
    Changing Roles of Unobserved Ability, Permanent and Transitory Shocks. NBER Working Paper 20068,
    and its online appendix.

    Moffitt, R. and S. Zhang (2018). The Extended Semiparametric (ESP) Model of Permanent-Transitory
    Decompositions of Earnings Variances.

    Murphy and Topel (1985), for the first stage's effect on standard errors.

    Examples
    --------
    >>> ed.fit(panel, ed.presets.rip(), cov_type="misspecified").converged
    True
    """
    threads = thread_count(threads)
    require_flag("diagnostics", diagnostics)
    require_whole("max_iterations", max_iterations, 1, 10**9)
    fixed = with_shares_as_numbers(fix, model, panel)
    with serial_blas():
        moments = moments_for(
            panel,
            model,
            design,
            threads=threads,
            correct_first_stage=correct_first_stage,
            executor=executor,
        )
        mix = moments.mix
        section = moments.cross_section
        space = Space(
            DatedModel(model, calendar_for(model, section, mix)), bounded, fixed, restrict
        )
        require_enough_moments(space, len(moments.sample))
        moments.require_room_for(len(space.fixed))
        weighting, matrix = weight_matrix(weights, next(iter(moments.implicates), moments))
        require_cov_type(cov_type, weighting)
        before = [*diagnostics_before_search(space, mix), *_moment_diagnostics(moments, weighting)]
        announce(before)

        objective = Objective.of(space, mix, moments.sample, matrix, threads)
        initial_points = start_points(space, variance_scale(moments), starts, seed)
        pooling, first_step = None, None
        if moments.implicates:
            fit_one = partial(
                fit, model=model, weights=weights, cov_type=cov_type, bounded=bounded, fix=fixed,
                restrict=restrict, starts=starts, optimizer=optimizer, seed=seed, threads=threads,
                max_iterations=max_iterations, diagnostics=diagnostics,
            )  # fmt: skip
            pooling, objective, minima = _pooled(moments, fit_one, objective)
        else:
            is_staged = not hasattr(starts, "items")
            minima = search(objective, initial_points, optimizer, max_iterations, staged=is_staged)
            first_step = minima[0].working
            if weighting == "efficient":
                matrix = efficient_weights(moments, space.dated_model, space.reported(first_step))
                objective = replace(objective, weights=matrix)
                minima = search_again(objective, minima, initial_points, optimizer, max_iterations)
        matrix = objective.weights
        resume = partial(
            search, objective, optimizer=optimizer, max_iterations=max_iterations, staged=False
        )
        can_resume = starts is None and pooling is None
        settled = settle(objective, moments, minima, resume if can_resume else None, diagnostics)
        best = settled.minima[0][0]
        settings = DistanceSettings(
            weights=weighting,
            bounded=space.bounded,
            starts=len(initial_points),
            optimizer=optimizer,
            seed=seed,
            iterations=best.iterations,
            max_iterations=max_iterations,
            cov_type=cov_type,
        )
        if not diagnostics:
            settings["diagnostics"] = False
        estimates = DistanceEstimates(
            space=space,
            working=best.working,
            identification=settled.identification,
            covariance=settled.covariance,
            sample=ModelSample.of_moments(moments).shown_by(model),
            settings=settings,
            converged=best.converged,
            confidence_set=settled.confidence_set,
            objective=best.objective,
            moments=moments,
            fitted=settled.fitted,
            weights=matrix,
            minima=settled.minima,
            first_step=first_step,
            pooling=pooling,
        )
        checks = initial_state_diagnostics(estimates, moments, matrix) if diagnostics else []
        if moments.has_moment_covariance and np.isfinite(estimates.covariance).all():
            if diagnostics or estimates.allows_for_misfit:
                estimates = _allowing_for_misfit(estimates, objective)
            checks += first_step_diagnostics(estimates) if diagnostics else []
        if pooling is not None:
            estimates = replace(estimates, covariance=pooling.covariance)
        estimates, verdict = reviewed(
            estimates,
            before=before,
            after=diagnostics_after_search(estimates),
            checks=checks,
            data_warnings=moments.warnings,
        )
    return Fit(estimates, verdict)


def _pooled(
    moments: Moments, fit_one: Callable[[SampleMoments], Fit], objective: Objective
) -> tuple[Pooling, Objective, list[Minimum]]:
    """Fit each implicate's moments apart, and return their pooling and the mean of the estimates.

    That mean stands in for the minimum of the pooled moments' `objective`, which is returned with
    the first implicate's weights. The verdict and the confidence set are worked out there.
    """
    with holding_warnings():  # The pooled fit is judged in their place.
        parts = [distance_estimates_of(fit_one(SampleMoments(m))) for m in moments.implicates]
    pooling, working = Pooling.of(parts), mean_point(parts)
    objective = replace(objective, weights=parts[0].weights)
    point = objective.space.reported(working)
    fitted = objective.program.tape().evaluator(objective.shares).values(point)
    gap = objective.target - fitted
    iterations = max(part.settings["iterations"] for part in parts)
    converged = all(part.converged for part in parts)
    value = float(gap @ weigh(objective.weights, gap))
    return pooling, objective, [Minimum(working, value, iterations, converged)]


def _allowing_for_misfit(estimates: DistanceEstimates, objective: Objective) -> DistanceEstimates:
    """Give the estimates the misspecification-robust covariance, if the user asked for it.

    Otherwise keep the usual covariance, and attach advice if the robust one would change a
    conclusion. Fits with estimated weights, or with no free parameter, are returned unchanged.
    """
    if estimates.settings["weights"] in ESTIMATED_WEIGHTS or not estimates.space.free.any():
        return estimates
    if estimates.allows_for_misfit:
        covariance = estimates.moments.variance_of(*estimates.misspecified_influence())
        assert covariance is not None
        return replace(estimates, covariance=covariance)
    linearisation = Linearisation(
        objective.program.tape(), objective.shares, estimates.point, estimates.weights
    )
    # Swapping the bread of the sandwich takes no further pass over the people.
    swap = (
        inverse_hessian(objective, estimates.working, estimates.identification)
        @ linearisation.information
    )
    robust = swap @ estimates.covariance @ swap.T
    return replace(estimates, advice=misspecification_advice(estimates, linearisation, robust))


def _moment_diagnostics(moments: Moments, weighting: str) -> list[Diagnostic]:
    """Return warnings of a missing moment covariance, or of weights that bias the estimates."""
    messages = []
    n_moments = len(moments.sample)
    if not moments.has_moment_covariance and moments.published is not None:
        messages.append(
            "These moments came without their covariance, so there are no standard errors. Give "
            "the covariance to moments_from, if it was published."
        )
    elif not moments.has_moment_covariance:
        messages.append(
            "These moments were saved without their covariance, or their register's files have "
            "gone, so there are no standard errors. Compute the moments again with covariance=True."
        )
    if weighting == "optimal" and 0 < moments.n_people < 20 * n_moments:
        messages.append(
            f"Optimal weights with {moments.n_people:,} people for {n_moments:,} moments bias "
            "variances downwards, and their standard errors are too small. Use count weights."
        )
    if weighting == "diagonal" and moments.has_counts and moments.count.mean() < _SMALL_CELL:
        messages.append(
            f"Diagonal weights with {moments.count.mean():,.0f} people in the average cell bias "
            "variances downwards, since a cell that is low by chance also seems precise. Use "
            "count weights, or larger cells."
        )
    return [Diagnostic(text, warns=True, category=SpecificationWarning) for text in messages]
