import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy import stats

import earndyn as ed
from earndyn.reporting.drawing import render
from earndyn.reporting.screening import screened
from earndyn.results.chart import Chart
from tests.helpers import close, may_warn, panel_of, refuses
from tests.variants import simulated


def band_colours(axes):
    bands = (c for c in axes.collections if isinstance(c, PolyCollection) and c.get_paths())
    return [tuple(band.get_facecolor()[0]) for band in bands]


def at_truth(variant):
    model, design, truth, panel = simulated(variant, 3000)
    return ed.fit(panel, model, design, fix=truth), truth, panel


@may_warn(ed.IdentificationWarning)
@pytest.mark.parametrize(
    ("variant", "names"),
    [
        (
            "cubic, mixture",
            {
                "skewness",
                "pricing_functions",
                "skill_density",
                "skill_quantiles",
                "skill_gaps",
                "shock_variances",
            },
        ),
        ("risk, quadratic", {"permanent_risk"}),
        ("cohort spline", {"skill_variance_by_cohort", "skill_prices"}),
        ("esp", {"loadings", "change_decomposition", "shock_variances_by_age"}),
        ("rip", {"decomposition", "shares", "decomposition_by_age", "fitted_moments"}),
        ("differences", {"change_decomposition", "fitted_autocovariances"}),
    ],
)
def test_each_model_has_its_figures(variant, names):
    model, design, truth, panel = simulated(variant)
    fit = ed.fit(panel, model, design, starts=truth)
    assert names <= set(ed.figure_names(fit))
    for name in names:
        assert ed.figure_data(fit, name)["value"].notna().any()
        assert render(ed.figure(fit, name), "png").startswith(b"\x89PNG")


@may_warn(ed.IdentificationWarning)
@pytest.mark.parametrize(
    ("variant", "name", "n_panels"),
    [
        ("cubic, normal", "skill_gaps", 3),
        ("cubic, normal", "skill_gap_changes", 3),
        ("cubic, normal", "skill_quantiles", 1),
        ("risk, quadratic", "permanent_risk", 3),
    ],
)
def test_no_two_bands_in_a_panel_have_one_colour(variant, name, n_panels):
    model, design, truth, panel = simulated(variant)
    fit = ed.fit(panel, model, design, starts=truth)
    own = ed.figure(fit, name).axes
    assert len(own) == n_panels
    ed.figure(fit, name, ax=(single := Figure().subplots()))
    for panels in (own, [single]):
        colours = list(map(band_colours, panels))
        assert sum(len(set(bands)) for bands in colours) == sum(map(len, colours)) == 3


def test_skill_figures_match_draws_of_skill():
    fit, truth, _ = at_truth("cubic, mixture")
    random = np.random.default_rng(0)
    minor = random.random(1_000_000) > 0.75
    skill = np.where(
        minor, random.normal(-0.25, 0.4, len(minor)), random.normal(0.25 / 3, 0.06**0.5, len(minor))
    )
    priced = sum(
        truth[f"skill.{what}[1988]"] * skill**power
        for power, what in enumerate(("price", "price2", "price3"), 1)
    )
    priced -= priced.mean()
    close(
        ed.figure_data(fit, "skill_quantiles").query("year == 1988")["value"],
        np.quantile(priced, [0.1, 0.25, 0.5, 0.75, 0.9]),
        0,
        0.003,
    )
    close(fit.decomposition(measure="skewness").loc[1988, "skill"], stats.skew(priced), 0, 0.03)
    density = ed.figure_data(fit, "skill_density")
    close(
        density["value"],
        0.75 * stats.norm.pdf(density["skill"], 0.25 / 3, 0.06**0.5)
        + 0.25 * stats.norm.pdf(density["skill"], -0.25, 0.4),
    )
    base = ed.figure_data(fit, "pricing_functions").query("year == 1984")
    close(base["value"], base["skill"])


def test_permanent_risk_scales_with_skill():
    model = ed.presets.lochner_shin(
        ma=0,
        price="constant",
        permanent_var="constant",
        transitory_var="constant",
        risk_degree=1,
        risk="constant",
        distribution="normal",
    )
    truth = {
        "skill.var": 0.25,
        "permanent.var": 0.01,
        "permanent.third": 0,
        "permanent.risk": 0.8,
        "transitory.var": 0.1,
        "transitory.third": 0,
    }
    panel = ed.simulate(model, truth, people=500, years=range(1990, 1995), ages=(25, 40))
    risk = ed.figure_data(ed.fit(panel, model, fix=truth), "permanent_risk").query("year == 1993")
    shocks = panel.to_frame().query("year == 1993")["age"].mean() - 19
    close(
        risk["value"], 0.01 * shocks * (1 + 0.8 * 0.5 * stats.norm.ppf([0.1, 0.5, 0.9])) ** 2, 1e-4
    )


@may_warn(ed.IdentificationWarning)
def test_unidentified_years_are_left_out_and_said_to_be(raw):
    fit = ed.fit(panel_of(raw), ed.presets.lochner_shin(ma=0))
    assert "not identified (in 2000)" in ed.figure(fit, "decomposition").get_supxlabel()
    data = ed.figure_data(fit).set_index(["component", "year"])
    close(data.loc["skill", "std_error"], fit.decomposition_errors()["skill"])
    boot = ed.bootstrap(fit, 30, seed=1)
    close(
        ed.figure_data(boot).query("component == 'skill'")["lower"],
        boot.decomposition().loc["skill", "lower"],
    )
    with refuses("Did you mean 'shares'"):
        ed.figure(fit, "share")


@may_warn(ed.IdentificationWarning)
def test_gaps_are_shown_as_changes_since_a_year(psid):
    fit = ed.fit(psid, ed.presets.lochner_shin(distribution="normal"), starts=1)
    for result, name in ((fit, "skill"), (ed.describe(psid), "residual")):
        levels, changes = (
            ed.figure_data(result, figure, since=since).pivot(index="year", columns="gap")["value"]
            for figure, since in ((f"{name}_gaps", None), (f"{name}_gap_changes", 1980))
        )
        close(changes, levels - levels.loc[1980])
    with refuses("since"):
        ed.figure_data(fit, "skill_gap_changes", since=1997)


def lines_of(axes):
    return {line.get_label(): line for line in axes.get_legend_handles_labels()[0]}


@may_warn(ed.IdentificationWarning)
def test_results_overlay_and_a_component_keeps_its_colour(raw):
    panel = panel_of(raw)
    fits = {
        "a": ed.fit(panel, ed.presets.rip()),
        "b": ed.fit(panel, ed.Model(transitory=ed.ARMA(var=ed.ByYear()), own=ed.Profile())),
    }
    colour = lines_of(ed.figure(fits["a"]).axes[0])["transitory"].get_color()
    assert lines_of(ed.figure(fits["b"], "shares").axes[0])["transitory"].get_color() == colour
    assert ed.figure(fits["b"], "shock_variances").axes[0].get_lines()[0].get_color() == colour
    panels = {axes.get_title(): axes for axes in ed.figure(fits).axes}
    for name, line in lines_of(panels["transitory"]).items():
        close(line.get_ydata(), fits[name].decomposition()["transitory"])
        assert line.get_color() == colour
    assert set(ed.figure_data(fits)["result"]) == {"a", "b"}

    mine = Figure()
    left, right = mine.subplots(1, 2)
    assert ed.figure(fits, ax=left) is mine
    assert {"transitory, a", "transitory, b"} <= set(lines_of(left))
    assert not right.get_lines() and not mine.get_suptitle()
    with refuses("has 3 panels"):
        ed.figure(fits["a"], "decomposition_by_age", ax=right)


@may_warn(ed.DataWarning)
def test_points_of_a_handful_of_people_are_left_out(raw):
    few = raw[(raw["year"] != 1993) | (raw["id"] % 300 == 0)]
    panel = panel_of(few)
    for result, name, line in (
        (ed.fit(panel, ed.presets.rip()), "decomposition", "data"),
        (ed.describe(panel), "variance_by_year", "residual"),
    ):
        figure = ed.figure(result, name)
        years, values = lines_of(figure.axes[0])[line].get_data()
        assert list(years[np.isnan(values)]) == [1993]
        assert "fewer than 20 people" in figure.get_supxlabel()
        assert ed.figure_data(result, name).query("thin")["value"].notna().all()


def test_a_band_that_says_nothing_gives_way_to_a_note():
    frame = pd.DataFrame({"part": [*"aabb"], "year": [1, 2] * 2, "value": 0.5})
    frame = frame.assign(lower=[0.4, 0.4, 0, 0], upper=[0.6, 0.6, 1, 1])
    shown, note = screened(Chart("", frame, "year", "", "part", vacuous=0.9))
    assert list(shown.frame["lower"].notna()) == [True, True, False, False]
    assert "No band is drawn for b" in note
