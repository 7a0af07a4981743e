"""Counterfactuals, forecasts and lifetimes, against formulas by hand and large simulations."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

import earndyn as ed
from tests.helpers import RIP, allowing, close, may_warn, panel_of, refuses, warns

pytestmark = pytest.mark.filterwarnings("ignore::earndyn.IdentificationWarning")
WAVES = [*range(1980, 1990), 1991, 1993]
MODEL = ed.presets.lochner_shin(ma=0, base_year=1984)
TRUTH = {
    "skill.var": 0.1,
    **{f"skill.price[{t}]": 1 + 0.04 * (t - 1984) for t in WAVES if t != 1984},
    **{f"permanent.var[{t}]": 0.01 + 0.001 * (t - 1980) for t in WAVES},
    **{f"transitory.var[{t}]": 0.05 + 0.003 * (t - 1980) for t in WAVES},
}


@pytest.fixture(scope="module")
def panel():
    frame = ed.simulate(MODEL, TRUTH, people=8000, years=WAVES, ages=(25, 54), seed=2).to_frame()
    aging = frame.query("year < 1988 or age > 30 or id % 2 == 0")
    return ed.Panel(aging, id="id", age="age", residual="residual")


@pytest.fixture(scope="module")
@allowing(ed.IdentificationWarning)
def fit(panel):
    return ed.fit(panel, MODEL, ed.Design(age_groups=[(25, 54)]))


def paths_of(fit):
    """Each family as a function of the year, by plain interpolation."""
    values = {**fit.solution, "skill.price[1984]": 1.0}

    def path(family):
        return lambda t: np.interp(t, WAVES, [values[f"{family}[{w}]"] for w in WAVES])

    return {name: path(name) for name in ("skill.price", "permanent.var", "transitory.var")}


def by_hand(fit, ages, year, paths):
    shocks = [
        paths["permanent.var"](np.arange(year - age + 20, year + 1)).sum() for age in range(55)
    ]
    skill = paths["skill.price"](year) ** 2 * fit.solution["skill.var"]
    return np.array([skill, np.mean(np.array(shocks)[ages]), paths["transitory.var"](year)])


def ages_in(panel, year):
    return panel.to_frame().query("year == @year")["age"].to_numpy()


@pytest.mark.parametrize(
    ("family", "year"), [("skill.price", 1980), ("skill.price", 1990), ("permanent.var", 1984)]
)
def test_a_family_is_held_in_every_year_including_the_base(fit, panel, family, year):
    paths = paths_of(fit)
    value = paths[family](year)
    paths[family] = lambda t: value + 0 * t
    found = ed.counterfactual(fit, hold={family: year}).decomposition()
    for t in (1980, 1984, 1991):
        close(found.loc[t].iloc[:3], by_hand(fit, ages_in(panel, t), t, paths))


def test_values_set_a_whole_family(fit):
    found = ed.counterfactual(fit, values={"skill.price": 0.5, "transitory.var[1982]": 0.2})
    close(found.decomposition()["skill"], 0.25 * fit.params["skill.var"])
    close(found.decomposition_errors()["skill"], 0.25 * fit.std_errors["skill.var"])
    assert found.decomposition().loc[1982, "transitory"] == 0.2


def test_nothing_held_is_the_fit_and_an_unidentified_year_stays_blank(fit):
    found = ed.counterfactual(fit)
    close(found.decomposition(), fit.decomposition().drop(columns="data"))
    close(found.decomposition_errors(), fit.decomposition_errors())
    assert (found.comparison().loc["difference", "value"] == 0).all()


def test_the_effect_on_a_change_has_the_delta_methods_error(fit):
    change = ed.counterfactual(fit, hold={"skill": 1980}).change(1980, 1991)

    def effect(p):
        return p["skill.var"] * (p["skill.price[1991]"] ** 2 - p["skill.price[1980]"] ** 2)

    right = ed.delta_method(fit, effect).iloc[0]
    close(change.loc["difference", ["value", "std_error"]], right[["estimate", "std_error"]], 1e-5)
    close(change.loc["share", "value"], change["value"]["difference"] / change["value"]["fitted"])


def test_a_change_is_split_by_shapley_values(fit, panel):
    def variance(is_on):
        later = is_on["age mix"]
        paths = {
            family: lambda t, path=path, on=is_on[family]: path(t + 9 * (on - later))
            for family, path in paths_of(fit).items()
        }
        return by_hand(fit, ages_in(panel, 1982 + 9 * later), 1982 + 9 * later, paths).sum()

    right = dict.fromkeys([*paths_of(fit), "age mix"], 0.0)
    for order in itertools.permutations(right):
        is_on = dict.fromkeys(order, 0)
        for name in order:
            right[name] += (variance(is_on | {name: 1}) - variance(is_on)) / 24
            is_on[name] = 1
    found = ed.counterfactual(fit).split_change(1982, 1991)
    assert list(found.index) == ["skill prices", "permanent", "transitory", "age mix", "total"]
    close(found["value"], [*right.values(), sum(right.values())])
    total = fit.decomposition()["total"]
    close(found.loc["total", "value"], total[1991] - total[1982])
    assert (found["lower"] < found["upper"]).all() and right["age mix"] > 0.005


def test_a_whole_pricing_function_is_held_and_has_quantiles(panel):
    cubic = ed.presets.lochner_shin(2, 0, distribution="normal", permanent_var="constant")
    fit = ed.fit(panel, cubic, starts=1, diagnostics=False)
    held = ed.counterfactual(fit, hold={"skill.price": 1988})
    close(held.decomposition()["skill"], fit.decomposition().loc[1988, "skill"])
    gaps = ed.figure_data(fit, "skill_gaps").query("year == 1988").set_index("gap")["value"]
    close(held.quantiles()["skill_gaps"]["value"].unstack(0), np.tile(gaps.sort_index(), (12, 1)))
    assert "skill_quantiles" in ed.figure_names(held)


@pytest.mark.parametrize(
    ("options", "future"),
    [
        ({}, lambda path, last: path(last)),
        ({"future": "mean"}, lambda path, last: path(np.arange(1980, last + 1)).mean()),
        ({"future": (1982, 1985)}, lambda path, last: path(np.arange(1982, 1986)).mean()),
    ],
)
def test_a_forecast_follows_its_rule(fit, panel, options, future):
    ends = {name: 1991 if f"{name}[1993]" in fit.unidentified else 1993 for name in paths_of(fit)}
    paths = {
        name: lambda t, path=path, last=ends[name]: np.where(t > last, future(path, last), path(t))
        for name, path in paths_of(fit).items()
    }
    found = ed.forecast(fit, [1985, 1990, 2000, 2040], **options).decomposition()
    for year, wave in {1985: 1985, 1990: 1989, 2000: 1993, 2040: 1993}.items():
        close(found.loc[year].iloc[:3], by_hand(fit, ages_in(panel, wave), year, paths))


def test_a_forecast_takes_values_and_skips_an_unidentified_last_year():
    years = range(1980, 1990)
    truth = {name: value for name, value in TRUTH.items() if "199" not in name}
    fit = ed.fit(ed.simulate(MODEL, truth, people=5000, years=years, ages=(25, 54)), MODEL)
    assert "permanent.var[1989]" in fit.unidentified
    found = ed.forecast(fit, [1990, 1995, 2030], values={"transitory.var": {1990: 0.1, 2000: 0.2}})
    close(found.decomposition()["transitory"], [0.1, 0.15, 0.2])
    assert found.bands().notna().drop("transitory", level=0).all(axis=None) and "after 1988" in str(
        found
    )
    people = ed.simulate(fit.model, fit.solution, people=100_000, years=[2030], ages=(40, 40))
    right = ed.forecast(fit, 2030, ages=(40, 40)).decomposition()["total"]
    close(people.to_frame()["residual"].var(), right, 0.015)


def test_any_years_and_one_cohort_can_be_simulated(fit):
    panel = ed.simulate(fit.model, fit.solution, people=100_000, cohort=1950, ages=(25, 42))
    variances = panel.to_frame().groupby("year")["residual"].var()
    assert list(variances.index) == list(range(1975, 1993))
    for year in (1975, 1990, 1992):
        close(variances[year], by_hand(fit, [year - 1950], year, paths_of(fit)).sum(), 0.015)


def lifetimes(residuals, means, discount):
    return np.log(np.exp(residuals + means) @ discount ** np.arange(len(means)))


@pytest.mark.parametrize("thirds", [{}, {"persistent.third": -0.008, "transitory.third": -0.03}])
def test_lifetimes_agree_with_a_large_simulation(thirds):
    hip = ed.presets.hip()
    truth = {
        "profile.var_level": 0.08, "profile.var_slope": 3e-4, "profile.cov": -0.001,
        "persistent.rho": 0.9, "persistent.var": 0.03, "transitory.var": 0.08, **thirds,
    }  # fmt: skip
    panel = ed.simulate(hip, truth, people=4000, years=range(1990, 2000), ages=(22, 55))
    fit = ed.fit(panel, hip, ed.Design(order=2 + bool(thirds)), diagnostics=False)
    means = 0.03 * np.arange(31)
    life = ed.lifetime_inequality(fit, cohort=1960, ages=(25, 55), discount=0.96, profile=means)
    frame = ed.simulate(fit.model, fit.solution, people=150_000, cohort=1960, ages=(25, 55), seed=5)
    residuals = frame.to_frame()["residual"].to_numpy().reshape(-1, 31)
    logs, found = lifetimes(residuals, means, 0.96), life.table["value"]
    low, middle, high = np.percentile(logs, [10, 50, 90])
    amounts = np.exp(logs)
    gini = np.abs(amounts - np.roll(amounts, 1)).mean() / (2 * amounts.mean())
    right = [logs.var(), gini, high - low, high - middle, middle - low, residuals.var()]
    close(found[["variance", "gini", "90-10", "90-50", "50-10", "annual variance"]], right, 0.015)
    fifths = [pd.qcut(residuals[:, age], 5, labels=False) for age in (5, 17)]
    close(life.mobility(12, age=30), pd.crosstab(*fifths, normalize="index"), 0, 0.01)
    if thirds:
        return
    # Each person's expectation at 25, as the mean over many futures.
    p, random, x = fit.solution, np.random.default_rng(0), np.arange(5, 36)
    traits = [
        [p["profile.var_level"], p["profile.cov"]],
        [p["profile.cov"], p["profile.var_slope"]],
    ]
    rho, shock, noise = p["persistent.rho"], p["persistent.var"], p["transitory.var"]
    known = random.multivariate_normal([0, 0], traits, 20_000) @ [x**0, x]
    first = random.normal(0, np.sqrt(shock * (1 - rho**12) / (1 - rho**2)), (20_000, 1))
    known += first * rho ** (x - 5) + random.normal(0, noise**0.5, (20_000, 1)) * (x == 5)
    responses = np.tril(rho ** np.abs(x[:, None] - x)) * (x > 5)
    futures = random.normal(0, shock**0.5, (200, 31)) @ responses.T
    futures += random.normal(0, noise**0.5, (200, 31)) * (x > 5)
    expected = np.mean([lifetimes(known + future, means, 0.96) for future in futures], axis=0)
    close(found["known at entry"], expected.var(), 0.035)


def test_a_lifetimes_standard_errors_are_those_of_numerical_derivatives(raw):
    panel = panel_of(raw).residualize("educ + age")
    fit = ed.fit(panel, RIP, diagnostics=False)

    def table(values):
        at_values = ed.fit(panel, RIP, fix=values, diagnostics=False) if values else fit
        return ed.lifetime_inequality(at_values, ages=(25, 34)).table

    steps = 0.1 * np.linalg.cholesky(fit.cov).T  # Along these, the errors are uncorrelated.
    up, down = (
        [table(dict(fit.params + sign * step))["value"] for step in steps] for sign in (1, -1)
    )
    right = np.linalg.norm(np.array(up) - np.array(down), axis=0) / 0.2
    found = table(None)["std_error"]
    is_gap = found.index.str.contains("-")  # A simulated percentile has a noisy derivative.
    close(found[~is_gap], right[~is_gap], 0.01)
    close(found[is_gap], right[is_gap], 0.1)


def test_normal_mobility_is_the_bivariate_normals(fit):
    life = ed.lifetime_inequality(fit, cohort=1955, ages=(25, 35))
    paths, moves = paths_of(fit), life.mobility(8, quantiles=4)
    early, late = (by_hand(fit, [age], 1955 + age, paths) for age in (25, 33))
    shared = np.sqrt(early[0] * late[0]) + early[1]
    rho, cut = shared / np.sqrt(early.sum() * late.sum()), norm.ppf(0.25)
    close(moves.loc[1, 1], 4 * multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([cut, cut]), 1e-4)
    close([moves.sum(axis=0), moves.sum(axis=1)], 1)
    bands = life.mobility(8, quantiles=4, bands=True).loc[(1, 1)]
    assert bands["lower"] < moves.loc[1, 1] < bands["upper"] < bands["lower"] + 0.1


@pytest.mark.filterwarnings("ignore::earndyn.EarndynWarning")
def test_bands_come_from_a_bootstrap_or_a_posterior(raw):
    panel = panel_of(raw).residualize("educ + age")
    fit, likelihood = ed.fit(panel, RIP), ed.fit_likelihood(panel, RIP)
    others = (
        ed.bootstrap(fit, 100, seed=1),
        ed.sample_posterior(panel, RIP, chains=2, draws=150, thin=2),
    )
    for answer in (
        lambda r: ed.lifetime_inequality(r, ages=(25, 34)).table.loc["variance"],
        lambda r: ed.forecast(r, 2010).bands().loc[("total", 2010)],
        lambda r: ed.counterfactual(r, values={"transitory.var": 0}).bands().iloc[-1],
    ):
        for right, found in zip(map(answer, (fit, likelihood)), map(answer, others)):
            assert found["lower"] < right["value"] < found["upper"]
            assert found["std_error"] != right["std_error"]
            close(found["std_error"], right["std_error"], 0.3)


def test_bad_requests_are_refused(fit):
    for pattern, call in {
        "Did you mean 'skill.price'": lambda: ed.counterfactual(fit, {"skill.prices": 1980}),
        "vary by year, but not 'skill.var'": lambda: ed.counterfactual(fit, {"skill.var": 1980}),
        "covers 1980 to 1993": lambda: ed.counterfactual(fit, {"skill.price": 1970}),
        "cannot be -1": lambda: ed.counterfactual(fit, values={"skill.var": -1}),
        "earlier year to a later": lambda: ed.counterfactual(fit).change(1985, 1982),
        "none before 1980": lambda: ed.forecast(fit, [1970]),
        "future": lambda: ed.forecast(fit, [2000], future="trend"),
        "cannot be negative": lambda: ed.forecast(fit, [2000], values={"permanent.var": -1}),
        "too far": lambda: ed.lifetime_inequality(fit, cohort=60),
        "discount must": lambda: ed.lifetime_inequality(fit, discount=3),
        "horizon ends at age 55": lambda: ed.lifetime_inequality(fit).mobility(30),
        "Pass one result": lambda: ed.forecast(MODEL, [2000]),
    }.items():
        with refuses(pattern):
            call()


STUDY = """
[data]
file = "a.csv"
id = "id"
age = "age"
earnings = "earn"
min_count = 10
[sample]
{groups}
[first_stage]
formula = "educ + age"
[models.rip]
var = "year"
[counterfactual]
hold = {{ transitory.var = {year} }}
[forecast]
years = [2001, 2003]
values = {{ persistent.var = {{ 2005 = 0.05 }} }}
[lifetime_inequality]
ages = [25, 34]
[income_process]
states = 3
formats = ["mat", "csv"]
[output]
directory = "out"
descriptives = false
"""


@pytest.mark.filterwarnings("ignore::earndyn.EarndynWarning")
@pytest.mark.parametrize("groups", ["", 'groups = "educ"'])
def test_a_study_reports_every_answer(cli, raw, groups):
    raw.to_csv("a.csv", index=False)
    Path("s.toml").write_text(STUDY.format(groups=groups, year=1991))
    status, out, err = cli("run", "s.toml", "--json")
    assert status == 0, err
    assert {"counterfactual", "forecast", "lifetime_inequality", "income_process"} < set(
        json.loads(out)
    )
    page = Path("out/report.html").read_text("utf-8")
    assert "transitory.var is as in 1991" in page and "Lifetime inequality" in page
    listing = pd.read_csv("out/report_listing.csv")
    ours = listing[listing.iloc[:, 0].str.contains("answer_")]
    assert ours.iloc[:, 0].str.endswith(".mat").sum() == (3 if groups else 1)
    assert (ours["smallest_count"] >= 10).all()


@pytest.mark.filterwarnings("ignore::earndyn.EarndynWarning")
def test_a_failed_section_loses_nothing_else(cli, raw):
    raw.to_csv("a.csv", index=False)
    Path("s.toml").write_text(STUDY.format(groups="", year=1950))
    status, out, err = cli("run", "s.toml")
    assert status == 2 and "In [counterfactual]" in err and "Forecast" in out
    assert "Income process" in Path("out/report.html").read_text("utf-8")


def test_write_report_takes_answers(fit, tmp_path, no_drawing):
    answers = [ed.forecast(fit, [2000]), ed.forecast(fit, [2010], future="mean")]
    page = ed.write_report(fit, tmp_path, descriptives=False, answers=answers).read_text("utf-8")
    assert "Forecast 1" in page and "Forecast 2" in page and "its mean over the fitted" in page
    with refuses("as answers="):
        ed.write_report([fit, *answers], tmp_path)


def test_a_forecasts_total_is_drawn_with_its_band(fit):
    forecast = ed.forecast(fit, range(2000, 2005))
    (axes,) = ed.figure(forecast, "total").axes
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    total = forecast.bands().loc["total"]
    close([heights.min(), heights.max()], [total["lower"].min(), total["upper"].max()])
    assert axes.get_ylim()[0] <= heights.min() and heights.max() <= axes.get_ylim()[1]


@may_warn(ed.IdentificationWarning, ed.SpecificationWarning)
def test_a_year_that_is_not_identified_is_never_replaced_unsaid(raw):
    panel = panel_of(raw).residualize("educ + age")
    yearly, last = ed.fit(panel, ed.presets.lochner_shin(ma=0), diagnostics=False), panel.years[-1]
    with refuses("does not identify"):
        ed.income_process(yearly, year=last)
    given = {f"transitory.var[{last}]": 0.5, f"permanent.var[{last}]": 0.01}
    assert ed.income_process(yearly, given, year=last).check["variance"].min() > 0.5
    with warns(ed.IdentificationWarning, "not identified"):
        ed.counterfactual(yearly, hold={"permanent": last})
    with refuses("both hold= and values="):
        ed.counterfactual(yearly, {"permanent": panel.years[-2]}, values={"permanent.var": 0.5})
    years = [last + 1, last + 5, last + 9]
    later = ed.forecast(yearly, years, values={"transitory.var": {last + 5: 0.5}})
    usual = yearly.params[f"transitory.var[{panel.years[-2]}]"]
    close(later.decomposition()["transitory"], [usual, 0.5, 0.5])


@may_warn(ed.IdentificationWarning, ed.SpecificationWarning)
def test_a_variance_cannot_fall_below_what_its_covariance_needs(raw):
    model = ed.Model(a=ed.RandomWalk(), b=ed.ARMA(correlated_with="a"))
    linked = ed.fit(panel_of(raw).residualize("educ + age"), model, fix={"b.cov": 0.01})
    with refuses("correlation above one"):
        ed.counterfactual(linked, values={"a.var": 0})
    with refuses("correlation above one"):
        ed.forecast(linked, 2020, values={"a.var": 1e-4})
    close(
        ed.forecast(linked, 2020, values={"a.var": 0}).decomposition()["b"], linked.params["b.var"]
    )
    total = ed.counterfactual(linked, values={"a.var": 0, "b.cov": 0}).decomposition()["total"]
    close(total, linked.params["b.var"])


def yearly_fit(changes, **options):
    """A fit of yearly permanent and transitory variances, of which some are not the usual."""
    model = ed.Model(permanent=ed.RandomWalk(var=ed.ByYear()), transitory=ed.ARMA(var=ed.ByYear()))
    truth = {"permanent.var": 0.02, "transitory.var": 0.05}
    panel = ed.simulate(model, truth | changes, people=4000, years=range(1990, 1997), ages=(25, 40))
    return ed.fit(panel, model, diagnostics=False, **options)


@may_warn(ed.IdentificationWarning)
@pytest.mark.parametrize(("value", "words"), [(0.0, "is zero"), (-0.004, "is -0.004")])
def test_carrying_a_variance_of_zero_or_less_is_warned_of(value, words):
    fit = yearly_fit({}, fix={"permanent.var[1995]": value}, bounded=value == 0)
    carrying = [
        lambda: ed.forecast(fit, [2020]),
        lambda: ed.counterfactual(fit, hold={"permanent": 1995}),
        lambda: ed.lifetime_inequality(fit, cohort=1968, ages=(25, 31)),
        lambda: ed.income_process(fit, year=1995, ages=(25, 28)),
    ]
    for answer in carrying[: 2 if value else 4]:  # The others refuse a negative variance.
        with warns(ed.SpecificationWarning, f"permanent.var .* {words}"):
            answer()
    # None of these carries the estimate, so a warning would fail the test.
    ed.counterfactual(fit, hold={"permanent": 1993, "transitory": 1995})
    ed.forecast(fit, [1995])
    assert ed.forecast(fit, [2020], future="mean").decomposition()["permanent"].min() > 0.1


@may_warn(ed.IdentificationWarning)
def test_a_forecast_that_misses_the_last_waves_total_says_so():
    fit = yearly_fit({"transitory.var[1996]": 0.15})
    total = fit.decomposition().loc[1996, "total"]
    with warns(ed.SpecificationWarning, f"in 1996, but the fit has {total:.3g}"):
        ed.forecast(fit, [2000])
    steady = yearly_fit({})
    close(
        *(f.decomposition().loc[1996, "total"] for f in (ed.forecast(steady, 1996), steady)), 0.05
    )
