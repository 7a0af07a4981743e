"""A model's moments in the cells of a panel."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel, store_of
from earndyn.model.algebra.program import require_room
from earndyn.model.dated import DatedModel, MomentProgram, calendar_for
from earndyn.model.given_values import date_with_params
from earndyn.model.model import Model, is_of_changes, require_model
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.design import Design, states_differences
from earndyn.moments.mix import AgeMix
from earndyn.moments.moments import Moments
from earndyn.moments.sample import SampleMoments, moments_of, take_moments
from earndyn.support.errors import EarndynError, require_type


def moments_for(
    data: Panel | SampleMoments, model: Model, design: Design | None, **options: Any
) -> Moments:
    """Return the sample moments to which `model` is fitted, computing them if `data` is a panel.

    Moments that were already computed must agree with `design` and `options`.
    """
    require_model(model)
    if isinstance(data, SampleMoments):
        taken = data.design
        if design is not None and taken != replace(
            design,
            order=design.order or taken.order,
            min_count=max(design.min_count, taken.min_count),
            differences=design.differences if states_differences(design) else taken.differences,
        ):
            raise EarndynError(
                f"These moments were computed with {data.design}, which differs from the design "
                "given. Leave out the design, or compute the moments again with it."
            )
        if options.get("correct_first_stage") not in (None, moments_of(data).corrected):
            raise EarndynError(
                "Whether standard errors allow for the first stage is settled when the moments are "
                "computed. Pass correct_first_stage to sample_moments."
            )
        return moments_of(data)
    design = design_for(data, model, design)
    design = replace(design, order=design.order or model.order)
    return take_moments(data, design, check=partial(_require_few_terms, model), **options)


def design_for(panel: Panel, model: Model, design: Design | None) -> Design:
    """Return the design to use, in differences if the model has pass-throughs.

    The user can choose levels instead. A design that does not state `differences` counts as that
    choice only if the model has levels to fit.
    """
    given = Design() if design is None else design
    require_type("design", given, Design, "Make one with Design(...).")
    has_pass_through = any(component.passes_to for component in model.components.values())
    if not has_pass_through or states_differences(given) or (design and not is_of_changes(model)):
        return given
    return replace(given, differences=store_of(panel).differences or _usual_gap(panel))


def _usual_gap(panel: Panel) -> int:
    """Return the most common gap between waves, in the outcome that has the fewest waves."""
    years_by_outcome = [
        np.array(one_outcome.years)
        for one_outcome in [*map(panel.outcome, panel.outcomes)] or [panel]
    ]
    gaps = np.unique(np.concatenate([np.diff(years) for years in years_by_outcome])).tolist()
    return max(
        gaps, key=lambda gap: min(np.isin(y - gap, y).sum() for y in years_by_outcome), default=1
    )


def _require_few_terms(
    model: Model, section: CrossSection, samples: list[AgeMix], n_cells: int
) -> None:
    """Refuse early a model whose formulas for `n_cells` moments are predicted to be too large.

    Their size, in terms (products to add up), is extrapolated linearly from `samples`, which are
    two small sets of moments. The terms that all moments share are the same in both, and the rest
    grow with the number of moments.
    """
    calendar = calendar_for(model, section, samples[-1])
    dated_model = DatedModel(
        model, replace(calendar, waves=section.waves[section.weight.any(axis=0)])
    )
    fewer, more = (MomentProgram(dated_model, mix).stated[0].program.n_terms for mix in samples)
    terms_per_cell = (more - fewer) / (samples[1].n_cells - samples[0].n_cells)
    require_room(int(round(more + terms_per_cell * (n_cells - samples[1].n_cells), -5)))


def model_moments(
    panel: Panel | SampleMoments,
    model: Model,
    params: Mapping[str, float] | pd.Series,
    design: Design | None = None,
) -> pd.DataFrame:
    """Return a model's moments at given parameters, beside a panel's sample moments.

    Parameters
    ----------
    panel : Panel or SampleMoments
        The data whose cells and age mix are used.
    model : Model
        The model whose moments are computed.
    params : mapping or pandas.Series
        Values by name. A name without its index sets that whole family.
    design : Design, optional
        The cells. By default, decades of age, at the order that the model needs.

    Returns
    -------
    pandas.DataFrame
        The table of sample moments, with the column `model`.

    Raises
    ------
    EarndynError
        If a parameter has no value.

    Examples
    --------
    >>> "model" in ed.model_moments(panel, fit.model, fit.solution)
    True
    """
    moments = moments_for(panel, model, design)
    calendar = calendar_for(model, moments.cross_section, moments.mix)
    dated_model, point = date_with_params(model, calendar, params)
    mix = moments.mix
    if not calendar.has_ages:  # Entry may be a fit's first wave, and not this panel's.
        mix = replace(mix, birth=np.full_like(mix.birth, dated_model.calendar.births[0]))
    evaluator = dated_model.moment_tape(mix).evaluator(mix.share)
    return moments.table.assign(model=evaluator.values(point))
