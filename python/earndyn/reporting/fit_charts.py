"""The charts of a fitted model, with confidence bands from the fit itself or from a bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from earndyn.data.rules.statements import decades
from earndyn.model.algebra.curves import Curve, CurveContext, Quantity
from earndyn.model.algebra.program import Program
from earndyn.model.algebra.skewness import MAX_SKEWNESS
from earndyn.model.dated import evaluate
from earndyn.numerics.distributions import normal_quantile
from earndyn.numerics.intervals import Band
from earndyn.numerics.tolerances import FEW_PEOPLE
from earndyn.results.chart import RESIDUAL_VARIANCE, Chart
from earndyn.results.contents import ModelContents
from earndyn.results.decomposition import Measure
from earndyn.results.model_estimates import ModelEstimates
from earndyn.support.arrays import Floats
from earndyn.support.errors import listing, require_wave

_SHOCKS = "Variance of shocks"
_PRICED = "Priced skill, in log points"
_GAP = "Gap, in log points"
_GAP_CHANGE = "Change in the gap, in log points"
# By a curve's name: the title, the axis, and the columns for x, the lines and the panels.
CURVES: dict[str, tuple[str, str, str, str | None, str | None]] = {
    "shock_variances": ("Variance of each year's shocks", _SHOCKS, "year", None, "component"),
    "shock_variances_by_age": ("Variance of shocks by age", _SHOCKS, "age", None, "component"),
    "loadings": ("Calendar loadings", "Loading, one in the base year", "year", "component", None),
    "skill_prices": ("Coefficients of the pricing function", "Skill price", "year", None, "term"),
    "pricing_functions": ("Pricing functions", _PRICED, "skill", "year", None),
    "skill_density": ("Density of skill", "Density", "skill", None, None),
    "skill_quantiles": ("Quantiles of priced skill", _PRICED, "year", "quantile", None),
    "skill_gaps": ("Gaps between quantiles of priced skill", _GAP, "year", "gap", None),
    "skill_gap_changes": ("Changes in the gaps of priced skill", _GAP_CHANGE, "year", "gap", None),
    "shock_densities": ("Densities of the shocks", "Density", "shock", "series", "component"),
    "shock_quantiles": (
        "Quantiles of each year's shocks", "Shock, in log points", "year", "quantile", "component",
    ),
    "personal_variances": (
        "People's variances of shocks", "Variance over its mean", "percentile", "component", None,
    ),
    "personal_rho": (
        "People's persistence of shocks", "Persistence (rho)", "percentile", "component", None,
    ),
    "first_variance_by_cohort": (
        "Permanent variance before the first wave", RESIDUAL_VARIANCE, "cohort", None, None,
    ),
    "skill_variance_by_cohort": (
        "Variance of skill by cohort", "Variance of skill", "cohort", None, None,
    ),
    "permanent_risk": (
        "Permanent variance by quantile of skill", RESIDUAL_VARIANCE, "year", "quantile", None,
    ),
}  # fmt: skip
# Figures whose lines lie close together, so that their bands would cover each other.
_LINES_APART = ("skill_gaps", "skill_gap_changes", "permanent_risk")
_MEASURES = {
    "variance": RESIDUAL_VARIANCE,
    "share": "Share of the variance",
    "skewness": "Skewness",
}
# A band is uninformative once it spans this much of the total variance.
_UNINFORMATIVE_SHARE = 0.9


def _banded_frame(
    result: ModelContents,
    quantity: Quantity,
    shares: Floats | None,
    index: pd.MultiIndex,
    band: Band,
    limits: tuple[float, float],
) -> pd.DataFrame:
    """Return a table of values that a fitted model implies, with standard errors and intervals.

    `quantity` is the function of the parameters to be plotted, such as the variance by year.
    `index` labels its outputs, and `limits` is the range that they can take. `shares` is the mix of
    ages to evaluate it at, if it needs one. `band` is the confidence interval of the fit itself,
    from which a bootstrap result forms its own.
    """
    columns = result.values_with_intervals(quantity, shares, band, limits)
    names = ("value", "std_error", "lower", "upper")
    return pd.DataFrame(dict(zip(names, columns)), index=index).reset_index()


def _curve_frame(result: ModelContents, curve: Curve, program: Program) -> pd.DataFrame:
    """Return a table of an estimated curve, such as shock variances by year, for plotting.

    It holds the values at the estimates, with standard errors and a confidence band. `program` is
    the recorded arithmetic that computes the curve from the parameters.
    """
    quantity = curve.quantity(program)
    band = result.estimates.band(quantity, limits=curve.limits)
    return _banded_frame(result, quantity, None, curve.index, band, curve.limits)


def band_note(result: ModelContents, frame: pd.DataFrame, x: str) -> str:
    """Return the note beneath a figure: what its bands are, and where it is not identified.

    `x` names the column of `frame` by which the unidentified places are listed.
    """
    source = result.interval_source
    sentences = (
        [f"Bands are pointwise 95% {source}intervals."] if frame["lower"].notna().any() else []
    )
    if sentences and result.estimates.confidence_set.accepted_points:
        sentences.append("The bands also cover distant estimates that fit about as well.")
    unidentified = frame.loc[frame["value"].isna(), x].unique()
    if len(unidentified):
        where = (
            f"in {listing(sorted(unidentified), 6)}"
            if x in ("year", "age", "cohort")
            else "in part"
        )
        sentences.append(f"What is not identified ({where}) is left out.")
    return " ".join(sentences)


def _decomposition_frame(
    result: ModelContents, ages: tuple[int, int] | None, changes: int, measure: Measure
) -> pd.DataFrame:
    """Return the decomposition by component and year as a long table, with confidence bands.

    `ages` limits it to an age range. `changes` is k for k-year changes, or 0 for levels. `measure`
    is "variance", "share" or "skewness". Shares have no total, and the other measures add the
    sample's values as the component "data".
    """
    plan = result.estimates.split(ages, changes, measure)
    frame = _banded_frame(
        result,
        plan.tape,
        plan.shares,
        pd.MultiIndex.from_product([plan.columns, plan.years], names=["component", "year"]),
        result.estimates.split_band(plan),
        plan.limits,
    )
    data = pd.DataFrame({"component": "data", "year": plan.years, "value": plan.data}).dropna()
    if measure == "share":
        frame = frame[frame["component"] != "total"]
    else:
        frame = pd.concat([frame, data], ignore_index=True)
    return frame.assign(thin=frame["year"].isin(plan.years[plan.counts < _fewest_people(result)]))


def _fewest_people(result: ModelContents) -> int:
    """Return the number of people below which a point is flagged as resting on too few.

    It is zero for published moments that have no counts, so that no point is flagged.
    """
    return FEW_PEOPLE if result.estimates.n_people else 0


def _widest_useful_band(frame: pd.DataFrame) -> float:
    """Return the width beyond which a band is uninformative: 90% of the largest total variance."""
    return _UNINFORMATIVE_SHARE * float(
        frame.loc[frame["component"] == "total", "value"].abs().max()
    )


def _decomposition_chart(
    result: ModelContents, title: str, changes: int = 0, measure: Measure = "variance"
) -> Chart:
    """Return the chart of each component's variance, share or skewness by year.

    `changes` is k to decompose k-year changes, or 0 for levels.
    """
    frame = _decomposition_frame(result, None, changes, measure)
    note = band_note(result, frame, "year")
    if changes and result.estimates.sample.panel_at_hand is not None:
        note += " The figure is for people seen in both years."
    elif changes:
        note += " Without the panel, the figure is for all who are seen in the later year."
    elif result.estimates.differences:
        note += (
            " The fit is to changes, so these levels omit anything that the model lacks, such as a "
            "fixed effect."
        )
    label = f"Variance of {changes}-year changes" if changes else _MEASURES[measure]
    vacuous = (
        _widest_useful_band(frame)
        if measure == "variance"
        else {"share": _UNINFORMATIVE_SHARE}.get(measure)
    )
    return Chart(title, frame, "year", label, "component", note=note.strip(), vacuous=vacuous)


def _skewness_chart(result: ModelContents) -> Chart:
    """Return the chart of skewness by component and year, with meaningless values blanked.

    These are where the variance cannot be told from zero, or the size exceeds `MAX_SKEWNESS`.
    """
    chart = _decomposition_chart(result, "Skewness by component", measure="skewness")
    hidden = chart.frame.iloc[np.flatnonzero(result.estimates.withheld(None, 0, "skewness"))]
    if hidden.empty:
        return chart
    frame = chart.frame.copy()
    frame.loc[hidden.index, ["value", "std_error", "lower", "upper"]] = np.nan
    counts = hidden.groupby("component", sort=False).size()
    where = listing(
        f"{name} in {count} of {chart.frame['year'].nunique()} years"
        for name, count in counts.items()
    )
    note = (
        f"{band_note(result, frame.drop(hidden.index), 'year')} A skewness is left out where its "
        f"variance cannot be told from zero, or its size is over {MAX_SKEWNESS:g} ({where})."
    )
    return replace(chart, frame=frame, note=note.strip())


def _age_groups(fit: ModelEstimates) -> list[tuple[int, int]]:
    """Return the fit's age groups (by default decades) that have people in two waves or more."""
    section = fit.sample.section
    waves = fit.dated_model.calendar.waves
    groups = (fit.sample.age_groups or decades()) if section.has_ages else ()
    return [
        group
        for group in groups
        if section.within((group,))[:, np.isin(section.waves, waves)].any(axis=0).sum() > 1
    ]


def _by_age_chart(result: ModelContents) -> Chart:
    """Return the chart of variance by component and year, with a panel for each age group."""
    groups = _age_groups(result.estimates)
    frame = pd.concat(
        [
            _decomposition_frame(result, ages, 0, "variance").assign(
                ages=f"ages {ages[0]}-{ages[1]}"
            )
            for ages in groups
        ],
        ignore_index=True,
    )
    return Chart(
        "Variance by component and age group",
        frame,
        "year",
        RESIDUAL_VARIANCE,
        "component",
        "ages",
        note=band_note(result, frame, "year"),
        vacuous=_widest_useful_band(frame),
    )


def _densities_chart(chart: Chart) -> Chart:
    """Add the standard normal density to a chart of shock densities, and use a log scale."""
    fitted = chart.frame
    heights = np.exp(-0.5 * fitted["shock"] ** 2) / np.sqrt(2 * np.pi)
    normal = fitted[["component", "shock"]].assign(value=heights, series="normal")
    frame = pd.concat([fitted.assign(series="fitted"), normal], ignore_index=True)
    return replace(
        chart, frame=frame, shared_y=False, log_y=True, x_label="Shock, in standard deviations"
    )


def _predictive_check_chart(table: pd.DataFrame) -> Chart:
    """Return the chart that compares the data's densities with those simulated from a posterior.

    `table` has a row for each bin of the levels or of the k-year changes.
    """
    measure = table["span"].map(lambda span: f"{span}-year changes" if span else "levels")
    places = pd.DataFrame({"measure": measure, "change": table["middle"]})
    half_width = normal_quantile(0.95) * table["spread"]
    heights = table["simulated"].where(table["simulated"] > 0)
    simulated = places.assign(
        series="simulated",
        value=heights,
        lower=(heights - half_width).clip(lower=0),
        upper=heights + half_width,
    )
    return Chart(
        "Simulated and real earnings",
        pd.concat(
            [simulated, places.assign(series="data", value=table["data"])], ignore_index=True
        ),
        "change",
        "Density",
        "series",
        "measure",
        note=(
            "The band holds 95% of panels simulated from the posterior. Bins with few people have "
            "no point."
        ),
        shared_y=False,
        log_y=True,
        x_label="Level or change, in log points",
    )


def _gap_changes_chart(
    result: ModelContents, program: Program, curves: list[Curve], since: int | None
) -> Chart:
    """Return the chart of how inequality in priced skill has changed since the wave `since`.

    Priced skill is the part of log earnings that is due to unobserved skill. `curves` are the gaps
    between its quantiles (such as 90-10) in levels, and `since` is by default the first wave.
    """
    waves = result.estimates.dated_model.calendar.waves.tolist()
    since = waves[0] if since is None else since
    require_wave("since", since, waves)
    changes = [curve.since(waves.index(since)) for curve in curves]
    chart = _curve_chart(result, "skill_gap_changes", program, changes)
    return replace(chart, title=f"{chart.title} since {since}")


def _curve_chart(result: ModelContents, name: str, program: Program, curves: list[Curve]) -> Chart:
    """Return the chart of a named curve, such as shock variances by year, with its bands.

    `name` is a key of `CURVES`, and `curves` holds that curve for each component that has it.
    """
    title, label, x, series, facet = CURVES[name]
    frame = pd.concat(
        [_curve_frame(result, curve, program) for curve in curves],
        ignore_index=True,
    )
    section = result.estimates.sample.section
    if x == "year":
        counts = np.where(section.within(result.estimates.sample.age_groups), section.count, 0)
        frame["thin"] = frame["year"].isin(
            section.waves[counts.sum(axis=0) < _fewest_people(result)]
        )
    if name == "shock_densities":
        return _densities_chart(
            Chart(title, frame, x, label, series, facet, note=band_note(result, frame, x))
        )
    if name == "pricing_functions":
        return Chart(
            title,
            frame,
            x,
            label,
            series,
            kind="family",
            note=band_note(result, frame.assign(lower=np.nan), "year"),
        )
    vacuous = None
    if label in (_SHOCKS, RESIDUAL_VARIANCE):
        vacuous = _UNINFORMATIVE_SHARE * float(
            result.estimates.variances_fitted()["data"].abs().max()
        )
    note = band_note(result, frame, x)
    if name in ("skill_prices", "loadings"):
        years = sorted({scale.base_year for scale in result.estimates.dated_model.scales})
        note = f"The base year is {listing(years)}. {note}".strip() if years else note
    chart = Chart(title, frame, x, label, series, facet, note=note, shared_y=False, vacuous=vacuous)
    return replace(chart, lines_apart=True, shared_y=True) if name in _LINES_APART else chart


def _moments_chart(cells: pd.DataFrame) -> Chart:
    """Return a scatter chart of sample moments against fitted moments, to show the model's fit.

    Each row of `cells` is one moment, such as a covariance of two years in one age group.
    """
    frame = cells.rename(columns={"sample": "value"}).assign(thin=cells["count"] < FEW_PEOPLE)
    frame["moments"] = np.where(frame["order"] == 2, "second moments", "third moments")
    note = "Each point is a cell, with its area in proportion to its number of people."
    return Chart(
        "Sample against fitted moments",
        frame,
        "fitted",
        "Moment in the sample",
        facet="moments",
        kind="scatter",
        note=note,
        shared_y=False,
    )


def _autocovariances_chart(table: pd.DataFrame, fewest_people: int) -> Chart:
    """Return the chart of sample and fitted autocovariances by lag.

    Lags that rest on fewer than `fewest_people` are flagged as thin.
    """
    frame = pd.concat(
        [
            pd.DataFrame(
                {"series": name, "lag": table.index, "value": table[name].to_numpy()}
            ).assign(thin=table["count"].to_numpy() < fewest_people)
            for name in ("fitted", "data")
        ],
        ignore_index=True,
    )
    return Chart(
        "Sample and fitted autocovariances",
        frame,
        "lag",
        "Covariance of residuals",
        "series",
        note="Each lag's cells are averaged, weighted by their numbers of people.",
    )


def _cross_covariances_chart(tables: dict[str, pd.DataFrame], fewest_people: int) -> Chart:
    """Return the chart of sample and fitted covariances by lag, a panel for each other outcome."""
    charts = {name: _autocovariances_chart(table, fewest_people) for name, table in tables.items()}
    return replace(
        next(iter(charts.values())),
        title="Sample and fitted covariances with other outcomes",
        frame=pd.concat(
            [c.frame.assign(outcome=name) for name, c in charts.items()], ignore_index=True
        ),
        facet="outcome",
        x_label="Years by which the other outcome is later",
    )


def _of_outcome(make: Callable[[], Chart], outcome: str) -> Chart:
    """Make a chart, and name the outcome (such as consumption) in its title and axis label."""
    chart = make()
    return replace(
        chart,
        title=f"{outcome.capitalize()}: {chart.title[0].lower()}{chart.title[1:]}",
        y_label=chart.y_label.replace("earnings", outcome),
    )


def _with_components(
    make: Callable[[], Chart], components: tuple[str, ...], owner: str | None
) -> Chart:
    """Make a chart, and record on it the model's components, which determine its colours.

    `owner` is the component whose curve the chart shows, or None.
    """
    return replace(make(), components=components, component=owner)


def _cohort_shares(fit: ModelEstimates) -> Floats:
    """Return each cohort's share of each of the model's waves, with shape (cohorts, waves)."""
    calendar, section = fit.dated_model.calendar, fit.sample.section
    weight = pd.DataFrame(
        np.where(section.within(fit.sample.age_groups), section.weight, 0.0),
        section.births,
        section.waves,
    )
    # A panel of changes has no row in the year in which its first changes start.
    waves = calendar.waves + fit.differences * ~np.isin(calendar.waves, section.waves)
    table = weight.reindex(index=calendar.births, columns=waves, fill_value=0.0).to_numpy()
    with np.errstate(invalid="ignore"):
        return table / table.sum(axis=0)


def fit_charts(result: ModelContents, since: int | None = None) -> dict[str, Callable[[], Chart]]:
    """Return, by name, a function that makes each chart that this fitted model has.

    A chart is computed only when its function is called. Changes in the gaps between quantiles
    (such as 90-10) are measured from the wave `since`.
    """
    fit = result.estimates
    calendar = fit.dated_model.calendar
    section = fit.sample.section
    charts: dict[str, Callable[[], Chart]] = {
        "decomposition": partial(_decomposition_chart, result, "Variance by component"),
        "shares": partial(
            _decomposition_chart, result, "Share of the variance by component", measure="share"
        ),
    }
    if len(_age_groups(fit)) > 1:
        charts["decomposition_by_age"] = partial(_by_age_chart, result)
    years_apart = (
        2
        if np.isin(calendar.waves - 2, calendar.waves).any()
        else int(np.diff(calendar.waves).min(initial=200))
    )
    if len(calendar.waves) > 1:
        charts["change_decomposition"] = partial(
            _decomposition_chart,
            result,
            f"Variance of {years_apart}-year changes by component",
            years_apart,
        )
    if calendar.order == 3:
        charts["skewness"] = partial(_skewness_chart, result)

    scope = fit.dated_model.open()
    context = CurveContext(partial(evaluate, scope, parameters=fit.point), _cohort_shares(fit))
    by_part = {
        component: part.curves(context)
        for component, part in scope.parts.items()
        if part.scope.outcome == section.outcome
    }
    owners = {
        name: component for component, curves_by_name in by_part.items() for name in curves_by_name
    }
    owners["skill_gap_changes"] = owners.get("skill_gaps", "")
    for name in CURVES:
        if curves := [
            curves_by_name[name] for curves_by_name in by_part.values() if name in curves_by_name
        ]:
            charts[name] = partial(_curve_chart, result, name, scope.program, curves)
            if name == "skill_gaps":
                charts["skill_gap_changes"] = partial(
                    _gap_changes_chart, result, scope.program, curves, since
                )
    if (check := fit.simulated_changes()) is not None:
        charts["change_check"] = partial(_predictive_check_chart, check)
    if (lags := fit.autocovariances_fitted()) is not None:
        charts["fitted_autocovariances"] = partial(
            _autocovariances_chart, lags, _fewest_people(result)
        )
    if tables := fit.cross_covariances_fitted():
        charts["fitted_cross_covariances"] = partial(
            _cross_covariances_chart, tables, _fewest_people(result)
        )
    if section.outcomes:
        shown = section.outcomes[section.outcome]
        charts = {name: partial(_of_outcome, make, shown) for name, make in charts.items()}
    if (cells := fit.fitted_cells()) is not None:
        charts["fitted_moments"] = partial(_moments_chart, cells)
    return {
        name: partial(_with_components, make, tuple(scope.parts), owners.get(name))
        for name, make in charts.items()
    }
