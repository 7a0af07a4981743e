import numpy as np
import pytest
from scipy import stats

import earndyn as ed
from earndyn.reporting.drawing import render
from tests.support import close, may_warn, panel_of, refuses
from tests.variants import simulated


def at_truth(variant):
    model, design, truth, panel = simulated(variant, 3000)
    return ed.fit(panel, model, design, fix=truth), truth, panel


@may_warn("Not identified", "tends to swallow")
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


@may_warn("Not identified")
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


@may_warn("Not identified")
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
