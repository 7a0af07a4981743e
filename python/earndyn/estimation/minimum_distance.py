"""fit: minimum distance, from a panel or from saved moments."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from earndyn._errors import EarndynError, require_whole, warn
from earndyn._runtime import serial_blas, thread_count
from earndyn._types import Floats
from earndyn.data.panel import Panel
from earndyn.estimation.cautions import cautions_after, cautions_before
from earndyn.estimation.distance_fit import Fit
from earndyn.estimation.estimates import Population
from earndyn.estimation.objective import Linearisation, Objective, weigh
from earndyn.estimation.search import Starts, distinct_minima, search, start_points
from earndyn.estimation.space import Space
from earndyn.estimation.weights import weight_matrix
from earndyn.inference.estimability import Rank, sandwich
from earndyn.model.bound import BoundModel, calendar_for
from earndyn.model.model import Model
from earndyn.model.population import moments_for
from earndyn.moments.design import Design
from earndyn.moments.sample import SampleMoments

MAX_ITERATIONS = 1000


def fit(
    panel: Panel | SampleMoments,
    model: Model,
    design: Design | None = None,
    *,
    weights: str | ArrayLike = "count",
    bounded: bool = True,
    fix: Mapping[str, float] | None = None,
    starts: Starts = None,
    optimizer: str = "auto",
    seed: int = 0,
    threads: int | None = None,
    correct_first_stage: bool | None = None,
    max_iterations: int = MAX_ITERATIONS,
    executor: Any = None,
) -> Fit:
    """Fit `model` to the moments of `panel` in the cells of `design`.

    weights: "count", "equal", "diagonal", "optimal", or a vector or matrix of your own.
    bounded: keeps variances at or above zero, and covariance matrices valid.
    fix: values by name. A name without its index fixes that whole family.
    starts: how many starts to search from, or starting values by name.
    optimizer: "auto" searches in the core and has SciPy finish and certify the result;
        "scipy" does the whole search with SciPy.
    correct_first_stage: whether errors allow for the first stage; by default, with third moments.
    executor: a Dask client or other executor, for a panel streamed from a folder.
    """
    threads = thread_count(threads)
    require_whole("max_iterations", max_iterations, 1, 10**9)
    with serial_blas():
        moments = moments_for(
            panel,
            model,
            design,
            threads=threads,
            correct_first_stage=correct_first_stage,
            executor=executor,
        )
        mix, section = moments._mix, moments._cross_section
        space = Space(BoundModel(model, calendar_for(model, section, mix)), bounded, fix)
        require_enough_moments(space, len(moments._sample))
        weighting, matrix = weight_matrix(weights, moments)
        before = [*cautions_before(space.bound, mix), *_moment_cautions(moments, weighting)]
        warn(*before)

        objective = Objective.of(
            space,
            mix,
            moments._sample,
            matrix,
            threads,
        )
        points = start_points(space, variance_scale(moments), starts, seed)
        ends = search(
            objective, points, optimizer, max_iterations, staged=not hasattr(starts, "items")
        )
        best = ends[0]

        tape = space.bound.moment_tape(mix) if space.floors else objective.tape
        near = Linearisation(tape, mix.share, space.reported(best.working), matrix)
        rank, covariance = _uncertainty(near, space, moments)
    origin = moments._origin
    result = Fit(
        space,
        best.working,
        rank,
        covariance,
        Population(
            section,
            tuple(moments.design.age_groups or ()) or None,
            moments._account,
            origin.panel if origin else None,
        ),
        {
            "weights": weighting,
            "bounded": space.bounded,
            "starts": len(points),
            "optimizer": optimizer,
            "seed": seed,
            "iterations": best.iterations,
        },
        best.converged,
        (),
        best.objective,
        moments,
        near.fitted,
        matrix,
        tuple(distinct_minima(ends)),
    )
    after = cautions_after(result, "Raise max_iterations, try other starts, or simplify the model.")
    warn(*after)
    standing = [note for part in space.bound.parts.values() for note in part.inference_cautions()]
    return replace(result, warnings=(*after, *before, *standing, *moments.warnings))


def require_enough_moments(space: Space, n_moments: int) -> None:
    waves, n_free = space.bound.calendar.waves, int((~space.fixed).sum())
    if n_free and (len(waves) < 3 or n_moments < n_free):
        raise EarndynError(
            f"Too few waves: the design has {len(waves)} ({waves[0]}-{waves[-1]}), which give "
            f"{n_moments:,} moments for {n_free:,} parameters. It takes at least three waves, and "
            "as many moments as parameters. Add waves, or use a simpler model."
        )


def variance_scale(moments: SampleMoments) -> float:
    mix = moments._mix
    years = mix.years[:, mix.start[:-1]]
    own = (mix.order == 2) & (years[0] == years[1])
    scale = (
        float(np.average(moments._sample[own], weights=moments._weight[own])) if own.any() else 0.0
    )
    if not scale > 1e-20:  # Equal earnings leave residuals of rounding error.
        raise EarndynError(
            "The residuals do not vary, so there is nothing to fit. Check the earnings column and "
            "the first stage."
        )
    return scale


def _moment_cautions(moments: SampleMoments, weighting: str) -> list[str]:
    notes, origin, size = [], moments._origin, len(moments._sample)
    if origin is None and moments._covariance is None:
        notes.append(
            "These moments were saved without their covariance, so there are no standard errors. "
            "Take them again with covariance=True."
        )
    if weighting == "optimal" and moments.n_people < 20 * size:
        notes.append(
            f"Optimal weights with {moments.n_people:,} people for {size:,} moments bias variances "
            "downwards, and their standard errors are too small. Compare with count or diagonal "
            "weights."
        )
    return notes


def _uncertainty(near: Linearisation, space: Space, moments: SampleMoments) -> tuple[Rank, Floats]:
    """Parameters at a bound keep their columns: in another sample they would move."""
    pull = weigh(near.weights, moments._sample - near.fitted)
    rank = Rank.of(
        np.nan_to_num(near.information),
        ~space.fixed,
        lambda: np.nan_to_num(near.evaluator.curvature(pull)),
    )
    meat = moments._variance_of(near.weighted_jacobian, near.fitted)
    return rank, np.full(rank.inverse.shape, np.nan) if meat is None else sandwich(
        rank.inverse, meat
    )
