"""variance_dynamics: ARCH in permanent and transitory shocks."""

from functools import partial

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel, store_of
from earndyn.data.stores.census import Sampling
from earndyn.estimators.arch.equations import (
    ARCH,
    PERSON,
    TOGETHER,
    WIDEST_ARCH,
    WITHIN,
    Equations,
    Solved,
)
from earndyn.estimators.arch.result import YEAR_EFFECTS, ArchEstimates, VarianceDynamics
from earndyn.estimators.by_person import ByPerson
from earndyn.estimators.implicates import pools_implicates
from earndyn.estimators.likelihood.fit import fit_likelihood
from earndyn.estimators.likelihood.result import LikelihoodFit
from earndyn.model.components.arma import ARMA
from earndyn.model.components.profile import Profile
from earndyn.model.components.random_walk import RandomWalk
from earndyn.model.model import Model
from earndyn.model.schedules.years import ByYear
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blas import serial_blas
from earndyn.support.categories import (
    ConvergenceWarning,
    InferenceWarning,
    SpecificationWarning,
)
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import (
    EarndynError,
    holding_warnings,
    require_whole,
    within_memory,
)

_SHOCKS = ("permanent", "transitory")
# Times the variance of the data: a person's level is then all but free, and only changes count.
_FREE_LEVEL = 1000.0
# A year whose variance is below this share of the mean is taken to have that, where it is a scale.
_LEAST_SHARE = 0.25
# An interval with a half-width over the first of these says little. It is unreliable if one person
# makes up more than the second, as a share of the estimate's variance.
_WEAK_REACH = 0.3
_DOMINANT = 0.5
# Beyond this, normal shocks with ARCH have no eighth moment, which standard errors rest on.
_HEAVY_ARCH = 0.32
_REJECTED = 0.001
_FEWEST_UNITS = 100
_NO_CHANGE = 1e-12


def _fit_yearly_variances(panel: Panel, people: ByPerson, ma: int) -> LikelihoodFit:
    """Fit a random walk plus MA(`ma`) with yearly variances by likelihood, leaving levels free."""
    youngest = 0
    if people.births is not None:
        youngest = int((people.waves[people.seen.argmax(axis=1)] - people.births).min())
    model = Model(
        level=Profile(),
        permanent=RandomWalk(var=ByYear()),
        transitory=ARMA(ma=ma, var=ByYear(), initial="steady" if ma else "zero"),
        entry_age=youngest,
    )
    free_level = {"level.var_level": _FREE_LEVEL * np.mean(people.values[people.seen] ** 2)}
    with holding_warnings():  # The warnings are about levels, which this model leaves free.
        return fit_likelihood(panel, model, fix=free_level, starts={})


def _too_short_error() -> EarndynError:
    """Return the error for a panel whose runs of consecutive years are too short for ARCH."""
    return EarndynError(
        "ARCH needs people who are seen in at least 5 + ma consecutive years, where ma is the "
        "order of the moving average. Use a longer or a yearly panel, or a lower ma."
    )


def _arch_diagnostic(
    name: str, value: float, std_error: float, largest_share: float, is_undetermined: bool
) -> Diagnostic | None:
    """Return a warning of the most serious problem with one ARCH coefficient, or else None.

    `largest_share` is the largest share of the estimate's variance that one person or cluster makes
    up.
    """
    if is_undetermined:
        text = (
            f"The data do not determine {name}, which is NaN: its shocks are too small beside the "
            "other component's, or there are too few people."
        )
        return Diagnostic(text, True)
    if 2 * std_error > _WEAK_REACH:
        text = (
            f"{name} is {value:.2f} with a standard error of {std_error:.2f}, which says little. "
            "The estimate rests on fourth moments, so it needs tens of thousands of people."
        )
        return Diagnostic(text, True)
    if value + 2 * std_error < 0:
        text = (
            f"{name} is {value:.2f}, though ARCH cannot be negative. Earnings are then not a "
            "random walk plus this moving average. Try a higher ma."
        )
        return Diagnostic(text, True, SpecificationWarning)
    if value - std_error > _HEAVY_ARCH:
        text = (
            f"{name} is {value:.2f}, which makes tails so heavy that the estimate tends to be too "
            "low, and its standard error too small."
        )
        return Diagnostic(text, True, InferenceWarning)
    if largest_share > _DOMINANT:
        text = (
            f"One person or cluster makes up most of the standard error of {name}, so its interval "
            "is unreliable. Look for outliers, or trim the data."
        )
        return Diagnostic(text, True, InferenceWarning)
    return None


def _misfit_diagnostics(solved: Solved) -> list[Diagnostic]:
    """Return a diagnostic for each way in which squared shocks depart from the ARCH model."""
    from scipy.special import chdtrc

    texts = []
    if len(solved.point) > TOGETHER:
        texts.append(
            "Large permanent and transitory shocks come in the same years. The estimates allow for "
            "that, which widens their intervals."
        )
    statistic, degrees = solved.misfit
    if degrees > 0 and (pvalue := chdtrc(degrees, statistic)) < _REJECTED:
        texts.append(
            "Squared shocks do not follow one another as ARCH says: the over-identification test "
            f"has a p-value of {pvalue:.2g}, from chi-squared({degrees}). The intervals do not "
            "allow for a wrong model. Try another ma, or a narrower range of ages."
        )
    return [Diagnostic(text, True, SpecificationWarning) for text in texts]


def _loadings(waves: Ints, years: Ints, ma: Floats) -> Floats:
    """Return each shock's effect on each wave, as waves by permanent and then transitory shocks."""
    lag = waves[:, None] - years
    return np.hstack([lag >= 0, np.array([1.0, *ma, 0.0])[lag.clip(-1, len(ma) + 1)]])


def _variances(
    waves: Ints, years: Ints, all_params: pd.Series, params: pd.Series
) -> tuple[Floats, Floats]:
    """Interpolate the fitted variances of both shocks to every year, in two forms.

    The first is a vector with the permanent and then the transitory shocks, from `all_params`. The
    second, the scales, is shock processes by years. It uses only the identified values in `params`,
    and is kept away from zero.
    """
    variances, scales = [], []
    for name in _SHOCKS:
        known = params.filter(like=f"{name}.var[").to_numpy()
        is_known = ~np.isnan(known)
        if not is_known.any():
            raise _too_short_error()
        variances.append(np.interp(years, waves, all_params.filter(like=f"{name}.var[")))
        scale = np.interp(years, waves[is_known], known[is_known])
        scales.append(scale.clip(_LEAST_SHARE * scale.mean() + 1e-3 * variances[-1].mean() + 1e-12))
    return np.concatenate(variances), np.array(scales)


def _year_effects(table: pd.DataFrame, waves: Ints, arch: Floats) -> pd.DataFrame:
    """Return each shock's variance by wave, with the intercept var[t] - arch * var[t-1]."""
    parts = {}
    for name, weight in zip(_SHOCKS, arch):
        by_year = table.filter(like=f"{name}.var[", axis=0)[["estimate", "std_error"]]
        by_year = by_year.set_axis(pd.Index(waves, name="year")).rename(
            columns={"estimate": "variance"}
        )
        before = np.interp(waves - 1, waves, by_year["variance"], left=np.nan)
        parts[name] = by_year.assign(intercept=by_year["variance"] - weight * before)
    return pd.concat(parts, names=["component"])


@within_memory
@pools_implicates
def variance_dynamics(panel: Panel, *, ma: int = 1) -> VarianceDynamics:
    """Estimate ARCH in permanent and transitory shocks, as in Meghir and Pistaferri (2004).

    Earnings are a random walk plus a moving average. For each of the two shocks, e::

        E[e[i,t]^2 | past] = year_effect[t] + person_effect[i] + arch * e[i,t-1]^2

    The yearly variances and the MA coefficients come from `fit_likelihood`. The shocks are never
    seen, so the other parameters are estimated by GMM from S, a vector of sums of fourth-order
    products of the shocks' best linear predictions. With mu(theta) the mean of S and Omega its
    estimated covariance, the estimates minimise::

        (S - mu(theta))' inverse(Omega) (S - mu(theta))

    The standard errors are the square roots of the diagonal of a jackknife covariance, over J
    groups of people or clusters, with J at most 200::

        V = (J - 1) / J * sum over j of d[j] d[j]' + sum over k of s[k] s[k]'

    Here d[j] is the one-step estimate without group j, less the mean of those estimates. s[k] is
    the change in the estimates when the MA coefficients move by column k of the Cholesky factor of
    their robust covariance.

    Parameters
    ----------
    panel : Panel
        In memory, with some yearly waves. Gaps, weights by person and clusters are allowed for.
    ma : int
        The order of the transitory moving average.

    Returns
    -------
    VarianceDynamics
        The estimates with their standard errors, the test of no ARCH, and the year effects.

    Raises
    ------
    EarndynError
        If there are few people or clusters, or too few are seen in runs of consecutive years.

    References
    ----------
    Meghir, C. and L. Pistaferri (2004). Income Variance Dynamics and Heterogeneity. Econometrica
    72(1), 1-32.

    Examples
    --------
    >>> "transitory.arch" in ed.variance_dynamics(panel, ma=0).params
    True
    """
    from scipy.special import chdtrc

    ma = require_whole("ma", ma, 0, 5)
    people = ByPerson.of(panel, "variance_dynamics")
    sampling = Sampling.of(store_of(panel))
    if sampling.weighted_by_year:
        raise EarndynError(
            "ARCH is estimated from each person's whole record at once, so a person needs one "
            "weight. Make the panel with weights_by='person', and no weights for attrition."
        )
    if (n_units := people.units.max() + 1) < _FEWEST_UNITS:
        raise EarndynError(
            "ARCH rests on fourth moments, and the panel has too few people or clusters for them "
            f"({n_units}). Use at least {_FEWEST_UNITS}, and thousands if you can."
        )
    waves = people.waves
    run = 5 + ma
    firsts = np.flatnonzero(waves[run - 1 :] - waves[: max(len(waves) - run + 1, 0)] == run - 1)
    if not any(people.seen[:, first : first + run].all(axis=1).any() for first in firsts):
        raise _too_short_error()
    levels = np.where(people.seen, people.values, np.nan)
    if np.nanvar(levels, axis=1).mean() < _NO_CHANGE * np.nanvar(levels):
        raise EarndynError(
            "Nobody's earnings change, so there are no shocks. Check the column of earnings."
        )
    fit = _fit_yearly_variances(panel, people, ma)
    table = fit.tidy()
    # No change holds the first permanent shock, and neither end can be split.
    unidentified = [f"permanent.var[{wave}]" for wave in waves[[0, 1, -1]]]
    unidentified += [f"transitory.var[{wave}]" for wave in waves[[0, -1]]]
    table.loc[unidentified, ["estimate", "std_error"]] = np.nan
    lags = table.filter(like=".ma[", axis=0)
    if lags["std_error"].isna().any():
        raise _too_short_error()
    years = np.arange(waves[0] - ma, waves[-1] + 1)
    with serial_blas():
        moments = _variances(waves, years, fit.solution, table["estimate"])
        shifts = np.linalg.cholesky(fit.robust_cov.loc[lags.index, lags.index].to_numpy()).T
        equations, *shifted = (
            Equations(
                people, _loadings(waves, years, lags["estimate"].to_numpy() + shift), *moments
            )
            for shift in (0, *shifts)
        )
        if not equations.is_solvable:
            raise _too_short_error()
        solved = equations.solve(shifted)
    point, std_errors = solved.point, solved.std_errors
    # ARCH is a ratio to the variance of squared shocks, which must be clearly above zero.
    is_undetermined = (point[WITHIN] < std_errors[WITHIN]) | (
        np.abs(point[ARCH]) > WIDEST_ARCH - 1e-3
    )
    shown = np.append(ARCH, PERSON)
    names = [f"{name}.{what}" for what in ("arch", "person_var") for name in _SHOCKS]
    blank = np.where(np.tile(is_undetermined, 2), np.nan, 0.0)
    columns = point[ARCH], std_errors[ARCH], solved.largest_share[ARCH], is_undetermined
    diagnostics = [
        *filter(None, map(_arch_diagnostic, names, *columns)),
        *_misfit_diagnostics(solved),
    ]
    if sampling.stratified:
        text = "The jackknife ignores the strata, which tends to make standard errors too large."
        diagnostics.append(Diagnostic(text))
    if not fit.converged:
        text = (
            "The fit of the yearly variances did not converge, so the ARCH estimates are not to be "
            "trusted."
        )
        diagnostics.append(Diagnostic(text, True, ConvergenceWarning))
    with_ma = solved.ma_effects[:, shown].T @ shifts
    covariance = np.block(
        [[solved.covariance[np.ix_(shown, shown)], with_ma], [with_ma.T, shifts.T @ shifts]]
    )
    statistic, degrees = solved.no_arch
    estimates = ArchEstimates.of(
        panel,
        pd.Series([*(point[shown] + blank), *lags["estimate"]], [*names, *lags.index]),
        covariance,
        repeat=partial(variance_dynamics, ma=ma),
        smallest_count=people.smallest_count,
        diagnostics=diagnostics,
        converged=fit.converged,
        settings={"ma": ma},
        tables={YEAR_EFFECTS: _year_effects(table, waves, (point[shown] + blank)[:2])},
        details={
            "statistic": float(statistic),
            "pvalue": float(chdtrc(degrees, statistic)),
            "limit": f"chi-squared({degrees})",
        },
        account=people.account,
    )
    return VarianceDynamics(estimates)
