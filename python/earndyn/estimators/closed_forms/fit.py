"""closed_forms: the papers' identification arguments, worked on the data with no optimiser."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel
from earndyn.estimators.by_person import ByPerson, estimates_frame
from earndyn.estimators.closed_forms.result import (
    PERMANENT_VARIANCES,
    PRICE_RATIOS,
    PRICES,
    RIP,
    ClosedFormEstimates,
    ClosedForms,
)
from earndyn.estimators.implicates import pools_implicates
from earndyn.numerics.estimability import numerical_gradients
from earndyn.support.arrays import Floats
from earndyn.support.blas import serial_blas
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, require_wave, require_whole, within_memory

# A ratio is given only if its divisor is this many standard errors from zero, and rests on this
# many people.
_FIRM = 3.0
_FEW_PEOPLE = 30
_SKILL, _ALL = "skill", "skill and shocks"
_RIP = ["persistent.rho", "persistent.var", "profile.var_level", "transitory.var", "persistent"]


class _Estimated(NamedTuple):
    """A table of estimates, and the influence of each person (a row) on each (a column)."""

    table: pd.DataFrame
    influence: Floats


def _no_estimates(people: ByPerson, index: pd.Index) -> _Estimated:
    """Return a table with no rows, for estimates that the sample does not allow."""
    table = estimates_frame(np.zeros(0), np.zeros(0), index)
    return _Estimated(table, np.zeros((len(people.values), 0)))


def _has_enough(people: ByPerson, counted: np.ndarray) -> np.ndarray:
    """Flag the columns of `counted`, with a row a person, that have enough people to report."""
    return np.count_nonzero(counted, axis=0) >= max(people.disclosure.minimum, _FEW_PEOPLE)


def _instrumented_products(people: ByPerson, instruments: Floats) -> tuple[Floats, Floats]:
    """Return y[t] * instrument and y[t-1] * instrument, weighted, for consecutive waves.

    Both are people by pairs of waves, and are zero where a person misses either wave.
    """
    weighted = instruments * (people.seen[:, 1:] & people.seen[:, :-1]) * people.weights[:, 1:]
    return people.values[:, 1:] * weighted, people.values[:, :-1] * weighted


def _distant_past(people: ByPerson, ma: int) -> Floats:
    """Return each person's mean residual over the waves more than `ma` years before each pair.

    The result is people by pairs of consecutive waves. It serves as an instrument, since those
    waves share no transitory shock with the pair.
    """
    is_past = people.waves[:, None] < people.waves[:-1] - ma
    return people.values @ is_past / np.maximum(people.seen @ is_past.astype(float), 1)


def _distant_change(people: ByPerson, ma: int, past_products: tuple[Floats, Floats]) -> Floats:
    """Return an instrument for skill alone: a contrast of a person's waves well after each pair.

    The result is people by pairs of consecutive waves. The contrast's weights add to zero, which
    removes permanent shocks. They follow the prices that `past_products` suggests for all other
    people, or other clusters.
    """
    time = np.interp(people.waves, people.waves[[0, -1]], [-1, 1])
    is_later = (people.waves[:, None] > people.waves[1:] + ma).astype(float)
    by_unit = map(people.by_unit, past_products)
    later, earlier = (sums.sum(axis=0) - sums for sums in by_unit)
    is_known = (later > 0) & (earlier > 0)
    changes = np.where(is_known, 2 * (later - earlier) / np.where(is_known, later + earlier, 1), 0)
    log_prices = np.pad(np.cumsum(changes, axis=1), [(0, 0), (1, 0)])
    powers = np.vander(time, min(len(time) // 2, 4) + 1)
    path = (log_prices @ (powers @ np.linalg.pinv(powers)))[people.units] * people.seen
    mean = path @ is_later / np.maximum(people.seen @ is_later, 1)
    contrast = (path * people.values) @ is_later - mean * (people.values @ is_later)
    return np.where(people.seen @ is_later > 1, contrast, 0.0)


def _ratios(people: ByPerson, later: Floats, earlier: Floats) -> tuple[Floats, Floats]:
    """Return the price ratios sum(later) / sum(earlier), and the influence functions of their logs.

    A ratio is NaN unless it is positive, rests on enough people, and has a divisor over three
    standard errors from zero.
    """
    top, bottom = later.sum(axis=0), earlier.sum(axis=0)
    counted = earlier != 0
    centred = earlier - counted * bottom / np.maximum(counted.sum(axis=0), 1)
    is_firm = (np.abs(bottom) > _FIRM * people.std_errors(centred)) & _has_enough(people, counted)
    is_firm &= top * bottom > 0
    top, bottom = np.where(is_firm, [top, bottom], np.nan)
    return top / bottom, np.nan_to_num(later / top - earlier / bottom)


def _in_levels(logs: Floats, std_errors: Floats, years: np.ndarray) -> pd.DataFrame:
    """Turn log estimates and their standard errors into a table of levels by year, without NaN."""
    table = np.exp(estimates_frame(logs, std_errors, pd.Index(years, name="year")))
    return table.assign(std_error=table["estimate"] * std_errors).dropna(subset="estimate")


def _prices(
    people: ByPerson, ratios: Floats, influence: Floats, base_year: int | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table of the price ratios, and a table of the prices that chaining them gives.

    A missing ratio breaks the chain. The chain through `base_year` is used if there is one, and
    otherwise the longest. `influence` is on the logs of the ratios.
    """
    waves = people.waves
    chain = np.append(0, np.cumsum(np.isnan(ratios)))
    sizes = np.bincount(chain)[chain]
    base = int(sizes.argmax())
    if base_year is not None and sizes[np.searchsorted(waves, base_year)] > 1:
        base = int(np.searchsorted(waves, base_year))
    logs = np.append(0, np.nancumsum(np.log(ratios)))
    moves = np.pad(np.cumsum(influence, axis=1), [(0, 0), (1, 0)])
    chained = np.where((chain == chain[base]) & (sizes > 1), logs - logs[base], np.nan)
    return (
        _in_levels(np.log(ratios), people.std_errors(influence), waves[1:]),
        _in_levels(chained, people.std_errors(moves - moves[:, [base]]), waves),
    )


def _permanent_variances(people: ByPerson, ma: int, entry_age: int, span: int) -> _Estimated:
    """Estimate the variance of permanent shocks in each period of entry, by comparing cohorts.

    Products of residuals more than `ma` years apart are regressed on the years of each period that
    a person worked, with a fixed effect for each pair of waves. A period is about `span` years
    long.
    """
    entries = np.zeros(1, dtype=int) if people.births is None else people.births + entry_age
    n_periods = max(round(np.ptp(entries) / span), int(np.ptp(entries) > 0))
    edges = np.linspace(entries.min(), entries.max(), n_periods + 1).round().astype(int)
    index = pd.MultiIndex.from_arrays([edges[:-1], edges[1:] - 1], names=["first", "last"])
    if not n_periods:
        return _no_estimates(people, index)
    seen = people.seen & (people.waves >= entries[:, None])
    values, weighted = people.values * seen, seen * people.weights
    is_distant = people.waves[:, None] < people.waves - ma
    size = np.maximum(seen.T @ weighted, 1e-300)
    worked = (edges[1:] - entries[:, None]).clip(0, np.diff(edges)).T.astype(float)
    means = np.array([(seen.T * years) @ weighted / size for years in worked])

    def over_pairs(left: Floats, table: Floats, right: Floats) -> Floats:
        """Return each person's weighted sum of left[s] table[s,t] right[t] over distant s, t."""
        return ((left @ (table * is_distant)) * right * people.weights).sum(axis=1)

    def contributions(left: Floats, table: Floats) -> Floats:
        """Sum the centred regressors times left[s] table[s,t] left[t], as periods by people."""
        centring_check = over_pairs(left, table, left)
        return np.array(
            [x * centring_check - over_pairs(left, table * m, left) for x, m in zip(worked, means)]
        )

    ones = np.ones(size.shape)
    products, counts = contributions(values, ones), contributions(seen, ones)
    bread = np.linalg.pinv(counts @ worked.T, 1e-10)
    slopes = bread @ products.sum(axis=1)
    levels = values.T @ (values * people.weights) / size - np.tensordot(slopes, means, 1)
    misses = products - counts * (slopes @ worked) - contributions(seen, levels)
    influence = (bread @ misses).T
    is_known = _has_enough(people, counts.T != 0) & np.isclose(
        (bread @ counts @ worked.T).diagonal(), 1
    )
    is_known &= _has_enough(
        people, (entries[:, None] >= edges[:-1]) & (entries[:, None] <= edges[1:])
    )
    table = estimates_frame(slopes, people.std_errors(influence), index)
    return _Estimated(table[is_known], influence[:, is_known])


def _rip_from(moments: Floats) -> Floats:
    """Solve five moments for the parameters of a fixed effect, an AR(1) and white noise.

    The moments are E[y[t] y[t+k]] for k = 0 to 3, and E[y[t+1]^2]. The result is in the order of
    `_RIP`.
    """
    variance, first, second, third, next_variance = moments
    rho = (third - second) / (second - first)
    persistent = (second - first) / (rho * (rho - 1))
    level = first - rho * persistent
    shock = next_variance - variance + (1 - rho**2) * persistent
    return np.array([rho, shock, level, variance - level - persistent, persistent])


def _rip_estimates(people: ByPerson) -> tuple[_Estimated, float]:
    """Estimate a fixed effect, an AR(1) and white noise from runs of four consecutive years.

    Also returns the mean first year of the runs. Tonetti starts at entry. From any other year, the
    shock's variance takes a fifth moment.
    """
    waves, values = people.waves, people.values
    firsts = np.flatnonzero(waves[3:] - waves[: max(len(waves) - 3, 0)] == 3)
    runs = (
        np.all([people.seen[:, firsts + k] for k in range(4)], axis=0)
        * people.weights[:, firsts + 3]
    )
    nothing = _no_estimates(people, pd.Index([], name="parameter")), np.nan
    if not _has_enough(people, runs.any(axis=1)):
        return nothing
    pairs = [(0, 0), (0, 1), (0, 2), (0, 3), (1, 1)]
    sums = np.column_stack(
        [(runs * values[:, firsts + j] * values[:, firsts + k]).sum(axis=1) for j, k in pairs]
    )
    moments = sums.sum(axis=0) / runs.sum()
    influence = (sums - np.outer(runs.sum(axis=1), moments)) / runs.sum()
    fall = np.array([[0, 1, -1, 0, 0]]).T
    if not moments @ fall > _FIRM * people.std_errors(influence @ fall):
        return nothing
    gradients = numerical_gradients(_rip_from, moments, np.full(5, 1e-7 * moments[0]))
    table = estimates_frame(
        _rip_from(moments),
        people.std_errors(influence @ gradients.T),
        pd.Index(_RIP, name="parameter"),
    )
    return _Estimated(table, influence @ gradients.T), float(
        runs.sum(axis=0) @ waves[firsts] / runs.sum()
    )


def _named_estimates(
    people: ByPerson, ratios: dict[str, tuple[Floats, Floats]], cohorts: _Estimated, rip: _Estimated
) -> tuple[pd.Series, Floats]:
    """Return all the estimates by name, and their joint covariance."""
    values: dict[str, float] = {}
    influences = []
    for priced, (ratio, on_logs) in ratios.items():
        family, is_firm = f"{priced.replace(' ', '_')}.price_ratio", ~np.isnan(ratio)
        values |= {f"{family}[{y}]": r for y, r in zip(people.waves[1:][is_firm], ratio[is_firm])}
        influences.append((on_logs * ratio)[:, is_firm])
    for (first, last), value in cohorts.table["estimate"].items():
        values[f"permanent.var[{first}-{last}]"] = value
    values |= rip.table["estimate"].rename({"persistent": "persistent.total_var"}).to_dict()
    influence = np.hstack([*influences, cohorts.influence, rip.influence])
    return pd.Series(values, dtype=float), people.covariance(influence)


@within_memory
@pools_implicates
def closed_forms(
    panel: Panel, *, ma: int = 1, base_year: int | None = None, entry_age: int = 20, span: int = 10
) -> ClosedForms:
    """Estimate prices and variances as ratios and differences of covariances, to check a fit.

    They use few of the moments, so they are much noisier than a fit. What is too noisy is left out.

    With y the residuals and w the survey weights, the price ratio of consecutive waves s and t is::

        p[t] / p[s] = (sum over i of w[i] y[i,t] z[i]) / (sum over i of w[i] y[i,s] z[i])

    For the price of skill and shocks, the instrument z[i] is the person's mean residual in the
    waves more than `ma` years before s. For skill alone, it is a contrast of their residuals more
    than `ma` years after t, whose weights add to zero.

    Permanent variances are the slopes in a regression across cohorts, for waves s and t that are
    more than `ma` years apart::

        E[y[i,s] y[i,t]] = a[s,t] + sum over periods k of var[k] * years_worked[i,k]

    A fixed effect, an AR(1) and white noise follow from c[k] = E[y[i,t] y[i,t+k]]::

        rho = (c[3] - c[2]) / (c[2] - c[1])
        P = (c[2] - c[1]) / (rho * (rho - 1))          (the AR(1)'s variance in year t)
        profile.var_level = c[1] - rho * P
        transitory.var = c[0] - profile.var_level - P
        persistent.var = E[y[i,t+1]^2] - c[0] + (1 - rho^2) * P

    With u[i] the influence function of person or cluster i, by the delta method::

        standard error = sqrt(sum over i of u[i]^2)

    The intervals of prices and price ratios are formed in logs.

    Parameters
    ----------
    panel : Panel
        In memory. Gaps, weights, clusters and strata are allowed for.
    ma : int
        Waves that are further apart than this share no transitory shock.
    base_year : int, optional
        The wave in which chained prices are one. Left out, or if no chain passes through it, the
        first of the longest chain.
    entry_age : int
        The age of the first shock.
    span : int
        About how many years of entry share a permanent variance.

    Returns
    -------
    ClosedForms
        Tables with standard errors. `figure(fit, name, checks=...)` lays them over a fit's figures.

    Raises
    ------
    EarndynError
        If the panel has one wave, or `base_year` is none of its waves.

    References
    ----------
    Lochner, L. and Y. Shin (2014). Understanding Earnings Dynamics: Identifying and Estimating the
    Changing Roles of Unobserved Ability, Permanent and Transitory Shocks. NBER Working Paper 20068.

    Tonetti, C. (2011). Notes on Estimating Earnings Processes. Section 3.

    Examples
    --------
    >>> list(ed.closed_forms(panel, ma=0).rip)
    ['estimate', 'std_error', 'lower', 'upper']
    """
    ma = require_whole("ma", ma, 0, 20)
    people = ByPerson.of(panel, "closed_forms")
    if len(people.waves) < 2:
        raise EarndynError("Closed forms compare waves, and the panel has one. Use a longer panel.")
    if base_year is not None:
        require_wave("base_year", base_year, people.waves)
    with serial_blas():
        past = _instrumented_products(people, _distant_past(people, ma))
        future = _instrumented_products(people, _distant_change(people, ma, past))
        ratios = {_SKILL: _ratios(people, *future), _ALL: _ratios(people, *past)}
        paths = {priced: _prices(people, *ratios[priced], base_year) for priced in ratios}
        cohorts = _permanent_variances(
            people, ma, require_whole("entry_age", entry_age), require_whole("span", span, 1)
        )
        rip, rip_year = _rip_estimates(people)
        values, covariance = _named_estimates(people, ratios, cohorts, rip)
    reasons = [
        (
            paths[_SKILL][0],
            "the price of skill alone, because later prices do not change clearly enough",
        ),
        (
            paths[_ALL][0],
            "the price of skill and shocks, because too few people are seen in waves far enough "
            "apart",
        ),
        (
            cohorts.table,
            "permanent variances, which need ages and several cohorts with many people",
        ),
        (
            rip.table,
            "the AR(1), which needs four consecutive years and covariances that fall with the lag",
        ),
    ]
    ratio_table, prices = (
        pd.concat({priced: tables[i] for priced, tables in paths.items()}, names=["priced"])
        for i in range(2)
    )
    notes = [f"There is no estimate of {reason}." for table, reason in reasons if table.empty]
    settings = {"ma": ma, "base_year": base_year, "entry_age": entry_age, "span": span}
    estimates = ClosedFormEstimates.of(
        panel,
        values,
        covariance,
        repeat=partial(closed_forms, ma=ma, entry_age=entry_age, span=span),
        smallest_count=max(people.disclosure.minimum, _FEW_PEOPLE),
        diagnostics=map(Diagnostic, notes),
        account=people.account,
        settings=settings,
        tables={
            PRICE_RATIOS: ratio_table,
            PRICES: prices,
            PERMANENT_VARIANCES: cohorts.table,
            RIP: rip.table,
        },
        details={"rip_year": rip_year},
    )
    return ClosedForms(estimates)
