"""Setting a model up with values that a user gives, which may come from a fit to other years."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from earndyn.model.algebra.calendar import FITTED_CALENDAR, Calendar, FittedCalendar
from earndyn.model.dated import DatedModel
from earndyn.model.model import Model, fitted_calendar_in
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError
from earndyn.support.limits import MAX_YEAR_SPAN


def date_with_params(model: Model, calendar: Calendar, params: Any) -> tuple[DatedModel, Floats]:
    """Set a model up for given years and cohorts, and return it with `params` as a vector.

    `params` holds values by name. If the model or the values came from a fit, the calendar is
    extended so that they keep their meaning.
    """
    fitted_calendar = getattr(params, "attrs", {}).get(FITTED_CALENDAR, fitted_calendar_in(model))
    calendar, params = _with_posterior_mixtures(model, calendar, params, fitted_calendar or {})
    if isinstance(params, pd.Series) and params.name == "estimate" and params.hasnans:
        raise EarndynError(
            "A fit's `params` has NaN for what is not identified. Pass its `solution` instead."
        )
    # Values of the user's own may cover further waves, or just the waves at hand.
    for carried in _carried_calendars(calendar, fitted_calendar):
        with contextlib.suppress(EarndynError):
            return _date_with_values(model, carried, params)
    return _date_with_values(model, calendar, params)


def _carried_calendars(calendar: Calendar, fitted: FittedCalendar | None) -> Iterator[Calendar]:
    """Yield the calendars on which a fit's parameters could be used, the most literal first."""
    if fitted is None or bool(fitted["births"]) != calendar.has_ages:
        return
    carried = calendar.with_fitted_calendar(fitted)
    is_later = calendar.waves[-1] > fitted["waves"][-1]
    # Without ages, people enter in the first wave. So other years are a new panel, if they can be.
    is_apart = carried is calendar and not calendar.has_ages
    if is_apart or (carried is not calendar and not (is_later and "identified_until" in fitted)):
        yield carried
    years = np.append(calendar.waves, fitted["waves"])
    if np.ptp(years) <= MAX_YEAR_SPAN and (calendar.has_ages or years.min() == fitted["waves"][0]):
        yield calendar.beyond_fitted(fitted)
    if carried is not calendar:
        yield carried


def _date_with_values(model: Model, calendar: Calendar, params: Any) -> tuple[DatedModel, Floats]:
    """Set a model up for exactly these years and cohorts, and return it with `params` as a vector.

    Nothing is estimated, so no normalisation is needed, and `params` may also set normalised
    coefficients, such as the base year's price.
    """
    dated_model = DatedModel(model, calendar)
    if base_values := dated_model.base_values_in(params):
        dated_model = DatedModel(model, replace(calendar, base_values=base_values))
    return dated_model, dated_model.vector(params)


def _with_posterior_mixtures(
    model: Model, calendar: Calendar, params: Any, fitted_calendar: FittedCalendar
) -> tuple[Calendar, Any]:
    """Carry a Bayesian fit's estimated distributions (mixtures of normals) over to a new use.

    Simulations and moments then use those distributions. Return the calendar and the values by
    name, with the mixtures added. Only components that the model has are affected. Both are
    returned unchanged unless `fitted_calendar` came from a posterior with mixtures.
    """
    if "normals" not in fitted_calendar or not hasattr(params, "items"):
        return calendar, params
    normals = {
        name: k for name, k in fitted_calendar["normals"].items() if name in model.components
    }
    values = {
        name: v
        for name, v in fitted_calendar["shapes"].items()
        if name.partition(".")[0] in normals
    }
    values |= {name: v for name, v in params.items() if name not in fitted_calendar["derived"]}
    return replace(calendar, normals=normals), values
