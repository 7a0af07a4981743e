"""Delta-method standard errors and Wald tests, for any function of the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from earndyn.numerics.distributions import hotelling_pvalue, wald_statistic
from earndyn.numerics.estimability import delta_std_errors, numerical_gradients
from earndyn.numerics.intervals import UNLIMITED, Band
from earndyn.numerics.tolerances import ROUNDING
from earndyn.results.estimates import Estimates, Linearise
from earndyn.results.estimator_result import EstimatorResult, estimates_of
from earndyn.results.hypothesis import HypothesisTest, build_test_result, on_bound_note
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError, listing

Function = Callable[[pd.Series], Any]
# Central differences step this share of a parameter, or of its standard error if that is larger.
_STEP = 1e-6


def _linearising(estimates: Estimates, function: Function) -> tuple[pd.Index, Linearise]:
    """Return the labels of a user's function's results, and a function that linearises it.

    The latter takes a parameter vector, and returns the values and their numerical Jacobian.
    """
    if not callable(function):
        raise EarndynError(
            "Pass a function of the parameters, such as lambda p: p['persistent.rho'] ** 10."
        )

    def as_series(point: Floats) -> pd.Series:
        result = function(estimates.series(point, "estimate"))
        return pd.Series(
            result if isinstance(result, Mapping | pd.Series) else np.ravel(result), dtype=float
        )

    def values(point: Floats) -> Floats:
        return as_series(point).to_numpy()

    def linearise(point: Floats) -> tuple[Floats, Floats]:
        spread = np.sqrt(np.abs(np.nan_to_num(estimates.covariance.diagonal())))
        steps = _STEP * np.maximum(np.abs(point), np.clip(spread, _STEP, 1)) * ~estimates.is_fixed
        with np.errstate(all="ignore"):
            return values(point), numerical_gradients(values, point, np.nan_to_num(steps))

    try:
        return as_series(estimates.point).index, linearise
    except KeyError as error:
        raise EarndynError(estimates.unknown_parameter(error.args[0])) from error


def _band(estimates: Estimates, linearise: Linearise, level: float = 0.95) -> Band:
    """Return confidence intervals for a user's function, over the points where it has a value."""

    def where_defined(point: Floats) -> tuple[Floats, Floats]:
        """Linearise the function at `point`, with NaN values if it is not defined there.

        That can happen at an accepted point, as a half-life has no value at a rho of one.
        """
        try:
            return linearise(point)
        except (ArithmeticError, ValueError):
            values, gradients = linearise(estimates.point)
            return values * np.nan, gradients

    return estimates.band_of(where_defined, UNLIMITED, level)


def delta_method(fit: EstimatorResult, function: Function, *, level: float = 0.95) -> pd.DataFrame:
    """Return estimates, standard errors and intervals for any function of the parameters.

    With g the function's numerical gradient and V the covariance of the estimates::

        std_error = sqrt(g' V g)

    As in `conf_int`, intervals span distant values that fit about as well.

    Parameters
    ----------
    fit : result of an estimator
        Such as a `Fit`, a `Posterior` or `VarianceDynamics`.
    function : callable
        Takes the parameters as a Series, and returns a number, an array or a dict.
    level : float
        The share of samples that an interval should cover.

    Returns
    -------
    pandas.DataFrame
        `estimate`, `std_error`, `lower` and `upper`. What is not identified is NaN.

    Raises
    ------
    EarndynError
        If the function asks for a parameter that the result lacks.

    Examples
    --------
    >>> list(ed.delta_method(fit, lambda p: {"decade": p["persistent.rho"] ** 10}).index)
    ['decade']
    """
    estimates = estimates_of(fit)
    labels, linearise = _linearising(estimates, function)
    values, std_errors = estimates.with_std_errors(*linearise(estimates.point))
    lower, upper, _ = _band(estimates, linearise, level)
    columns = {"estimate": values, "std_error": std_errors, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=labels)


def wald_test(fit: EstimatorResult, restrictions: Mapping[str, float] | Function) -> HypothesisTest:
    """Test values of parameters, or that a function of them is zero.

    Let r be the estimates less the tested values, or the function at the estimates. With R the
    Jacobian of r, and V the covariance of the estimates, the statistic is::

        r' inverse(R V R') r

    Under the null it is chi-squared, with a degree of freedom for each restriction that is not
    redundant. Where V comes from resamples, the test needs ten for each restriction, and it uses
    Hotelling's distribution.

    Parameters
    ----------
    fit : result of an estimator
        Such as a `Fit`, a `Posterior` or `VarianceDynamics`.
    restrictions : mapping or callable
        Values by name, where a name without its index stands for its whole family. Or a function of
        the parameters, as in `delta_method`.

    Returns
    -------
    HypothesisTest
        The statistic, its p-value and the null in words.

    Raises
    ------
    EarndynError
        If something tested is fixed, or has no standard error.

    Examples
    --------
    >>> ed.wald_test(fit, {"transitory.var": 0.5}).pvalue < 0.05
    True
    """
    from scipy.special import chdtrc

    estimates = estimates_of(fit)
    notes: list[str] = []
    null_on_bound: list[str] = []
    names = estimates.labels
    if callable(restrictions):
        index, linearise = _linearising(estimates, restrictions)
        gap, gradients = linearise(estimates.point)
        labels = [f"restriction {label}" for label in index]
        widened = _band(estimates, linearise).widened
        null = (
            f"the {len(gap)} given functions of the parameters are zero"
            if len(gap) > 1
            else "the given function of the parameters is zero"
        )
    else:
        wanted, notes = estimates.tested_values(restrictions)
        gap = estimates.point[list(wanted)] - list(wanted.values())
        labels = [names[i] for i in wanted]
        gradients = np.eye(len(names))[list(wanted)] * ~estimates.is_fixed
        widened = estimates.parameter_band(0.95).widened[list(wanted)]
        null = listing(f"{name} = {value:g}" for name, value in restrictions.items())
        if null_on_bound := [
            names[i] for i, value in wanted.items() if value in estimates.limits[:, i]
        ]:
            notes.append(on_bound_note(listing(null_on_bound)))
    # What a restriction already imposes has a standard error of rounding alone.
    rounding_level = (
        ROUNDING**0.5 * np.abs(gradients) @ np.sqrt(np.abs(estimates.covariance.diagonal()))
    )
    std_errors = delta_std_errors(gradients, estimates.covariance)
    testable = estimates.estimable(gradients) & (
        std_errors > rounding_level * estimates.is_restricted
    )
    if not len(gap):
        raise EarndynError("There are no restrictions to test. Give at least one.")
    estimates.require_testable(len(gap))
    if not testable.all():
        raise EarndynError(
            f"Cannot test {listing(np.array(labels)[~testable])}. Leave out whatever is fixed, "
            "restricted, not identified or without a standard error in this fit."
        )
    on_bound = estimates.names(gradients.any(axis=0) & estimates.is_at_bound)
    if on_bound and not null_on_bound:
        notes.append(
            f"The estimate of {listing(on_bound)} is at a bound, where it is not normally "
            "distributed, so the p-value is rough."
        )
    if widened.any():
        notes.append(
            f"Distant values of {listing(np.array(labels)[widened], 4)} fit about as well as the "
            "estimate, so this test rejects too often. Use conf_int, or fit the restricted model "
            "and use compare."
        )
    statistic, degrees = wald_statistic(gap, gradients @ estimates.covariance @ gradients.T)
    pvalue, distribution = chdtrc(degrees, statistic), f"chi-squared({degrees})"
    if estimates.resamples:
        pvalue, distribution = hotelling_pvalue(statistic, degrees, estimates.resamples)
    return build_test_result(statistic, pvalue, null, distribution, notes, estimates)
