"""Delta-method errors and Wald tests, for any function of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from earndyn._errors import EarndynError, listing, suggestion
from earndyn._types import Floats
from earndyn.estimation.estimates import Estimates
from earndyn.estimation.hypothesis import HypothesisTest, concluded, on_bound_note, require_result
from earndyn.inference.distributions import normal_quantile, wald_statistic
from earndyn.inference.estimability import delta_errors, numerical_gradients

Function = Callable[[pd.Series], Any]


def _linearised(fit: Estimates, function: Function) -> tuple[pd.Series, Floats]:
    require_result(fit)
    if not callable(function):
        raise EarndynError(
            "Pass a function of the parameters, such as lambda p: p['persistent.rho'] ** 10."
        )
    try:
        result = function(fit.solution)
    except KeyError as error:
        raise EarndynError(
            f"The model has no parameter {error}. {suggestion(error.args[0], fit.params.index)}"
        ) from error

    def as_series(result: Any) -> pd.Series:
        return pd.Series(
            result if isinstance(result, Mapping | pd.Series) else np.ravel(result), dtype=float
        )

    point = fit._point
    spread = np.sqrt(np.abs(np.nan_to_num(fit._covariance.diagonal())))
    steps = 1e-6 * np.maximum(np.abs(point), np.clip(spread, 1e-6, 1)) * ~fit._space.fixed
    with np.errstate(all="ignore"):
        gradients = numerical_gradients(
            lambda x: as_series(function(fit._series(x, ""))).to_numpy(), point, steps
        )
    return as_series(result), gradients


def delta_method(fit: Estimates, function: Function, *, level: float = 0.95) -> pd.DataFrame:
    """Estimates, errors and intervals for `function`, which takes the parameters as a Series
    and returns a number, an array or a dict. What is not identified is NaN."""
    values, gradients = _linearised(fit, function)
    estimates, errors = fit._judged(values.to_numpy(), gradients)
    reach = normal_quantile(level) * errors
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "lower": estimates - reach,
        "upper": estimates + reach,
    }
    return pd.DataFrame(columns, index=values.index)


def wald_test(fit: Estimates, restrictions: Mapping[str, float] | Function) -> HypothesisTest:
    """Tests values given by name (a name without its index stands for its whole family), or
    that a function of the parameters is zero."""
    from scipy.special import chdtrc

    require_result(fit)
    notes, space, names = [], fit._space, fit._bound.names
    if callable(restrictions):
        values, gradients = _linearised(fit, restrictions)
        gap, labels = values.to_numpy(), [f"restriction {label}" for label in values.index]
        null = (
            f"the {len(gap)} given functions of the parameters are zero"
            if len(gap) > 1
            else "the given function of the parameters is zero"
        )
    else:
        wanted = fit._bound.by_name(restrictions, "the restrictions")
        gap, labels = fit._point[list(wanted)] - list(wanted.values()), [names[i] for i in wanted]
        gradients = np.eye(len(names))[list(wanted)] * ~space.fixed
        null = listing(f"{name} = {value:g}" for name, value in restrictions.items())
        if edge := [
            names[i] for i, value in wanted.items() if value in (space.lower[i], space.upper[i])
        ]:
            notes.append(on_bound_note(listing(edge)))
    testable = fit._rank.estimable(gradients) & (delta_errors(gradients, fit._covariance) > 0)
    if not len(gap) or not testable.all():
        raise EarndynError(
            f"Cannot test {listing(np.array(labels)[~testable]) or 'no restrictions'}: it is "
            "fixed, not identified or "
            "without a standard error in this fit. Leave it out."
        )
    if not notes and (bound := fit._names(gradients.any(axis=0) & space.at_bound(fit._working))):
        notes.append(
            f"The estimate of {listing(bound)} is at a bound, where it is not normal, so the "
            "p-value is rough."
        )
    statistic, degrees = wald_statistic(gap, gradients @ fit._covariance @ gradients.T)
    return concluded(
        statistic, chdtrc(degrees, statistic), null, f"chi-squared({degrees})", notes, fit
    )
