from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import earndyn as ed
from earndyn.results.model_result import model_estimates_of
from tests.combinations.features import survey
from tests.helpers import RIP, RIP_TRUTH, allowing, close, may_warn, panel_of, refuses, warns

ONE_GROUP = ed.Design(age_groups=[(20, 49)])
HIP_TRUTH = RIP_TRUTH | {"profile.var_slope": 0.001}


def simulated(model=RIP, truth=RIP_TRUTH, people=2000, seed=0):
    return ed.simulate(
        model, truth, people=people, years=range(1990, 1999), ages=(20, 49), missing=0.1, seed=seed
    )


@pytest.fixture(scope="module")
def large():
    return simulated(people=40_000)


@pytest.mark.parametrize(
    ("distribution", "words"),
    [
        ("weighted chi-squared, 1 terms", "1 term. Under the null, the statistic is a sum"),
        ("weighted chi-squared, 11 terms; with normal shocks p = 0.1", "usual likelihood-ratio"),
        ("weighted chi-squared, 11 terms", "11 terms. Under the null"),
        ("multiplier bootstrap, 999 draws", "random sign"),
        ("chi-squared(9) times 1.06", "Bartlett correction"),
        ("F(2, 38) after scaling, C(alpha)", "clusters or resamples. C(alpha) marks"),
        ("chi-squared(4)", "Distribution: chi-squared(4)."),
    ],
)
def test_a_printed_test_explains_its_distribution(distribution, words):
    test = ed.HypothesisTest(2.8, 1.5e-11, "rho = 1", distribution)
    assert words in " ".join(test.summary().split())


def test_with_optimal_weights_the_limits_are_plain_chi_squared(large):
    general, restricted = (
        ed.fit(large, RIP, ONE_GROUP, weights="optimal", fix=fix)
        for fix in ({}, {"persistent.rho": 0.86})
    )
    test = ed.compare(restricted, general)
    close(test.statistic, restricted.objective - general.objective)
    close(test.pvalue, stats.chi2.sf(test.statistic, 1), 1e-3)
    assert "persistent.rho" in test.null
    close(
        ed.overidentification_test(general).pvalue,
        stats.chi2.sf(general.objective, general.n_moments - 4),
        1e-6,
    )


@pytest.mark.parametrize(("estimate", "people"), [(ed.fit, 400_000), (ed.fit_likelihood, 40_000)])
def test_compare_agrees_with_wald_in_a_large_sample(estimate, people):
    """Large enough for straight profiles, which takes more people under count weights."""
    large = simulated(people=people)
    general = estimate(large, RIP)
    null = {
        "transitory.var": general.params["transitory.var"]
        + 2 * general.tidy()["std_error"]["transitory.var"]
    }
    close(ed.wald_test(general, null).statistic, 4)
    close(ed.compare(estimate(large, RIP, fix=null), general).pvalue, stats.chi2.sf(4, 1), 0.1)


@may_warn(ed.SpecificationWarning)
@pytest.mark.monte_carlo
def test_true_nulls_give_uniform_pvalues():
    def pvalues(seed):
        panel = simulated(seed=seed)
        fit, wider = (
            ed.fit(panel, RIP, starts=1),
            ed.fit(panel, ed.presets.rip(recessions=[1991, 1995]), starts=1),
        )
        return [
            ed.compare(fit, wider).pvalue,
            ed.overidentification_test(fit, reps=199, seed=seed).pvalue,
        ]

    for column in np.transpose([pvalues(seed) for seed in range(60)]):
        assert stats.kstest(column, "uniform").pvalue > 0.005


@may_warn(ed.IdentificationWarning)
def test_a_wrong_model_is_rejected():
    panel = simulated(ed.presets.hip(cov=False), HIP_TRUTH, people=80_000)
    wrong, right = ed.fit(panel, RIP), ed.fit(panel, ed.presets.hip(cov=False))
    with warns(ed.InferenceWarning):
        assert ed.compare(wrong, right).pvalue < 1e-4
    assert (
        ed.overidentification_test(wrong).pvalue < 0.01 < ed.overidentification_test(right).pvalue
    )
    changes = ed.Design(differences=1)
    assert ed.levels_vs_differences(wrong, ed.fit(panel, RIP, changes)).pvalue < 1e-4
    assert ed.levels_vs_differences(right, ed.fit(panel, right.model, changes)).pvalue > 0.01


def test_both_overidentification_methods_agree_with_many_people(large):
    fit = ed.fit(large, RIP, ONE_GROUP)
    asymptotic, flipped = (
        ed.overidentification_test(fit, method=method) for method in ("asymptotic", "bootstrap")
    )
    close(asymptotic.statistic, fit.objective, 1e-6)
    assert abs(asymptotic.pvalue - flipped.pvalue) < 0.05


def test_moments_that_outnumber_people_are_bootstrapped():
    fit = ed.fit(simulated(people=150), RIP, ed.Design(order=3))
    assert fit.n_moments > fit.n_people
    assert "bootstrap" in ed.overidentification_test(fit).distribution


def test_macurdy_finds_growth_rates_and_nothing_else():
    walk = {"profile.var_level": 0.1, "persistent.var": 0.01, "transitory.var": 0.03}
    assert ed.macurdy_test(simulated(ed.presets.rip(unit_root=True), walk, 30_000)).pvalue > 0.05
    sloped = simulated(
        ed.presets.hip(cov=False, unit_root=True), walk | {"profile.var_slope": 0.002}, 30_000
    )
    assert ed.macurdy_test(sloped).pvalue < 1e-3


def test_compare_refuses_what_is_not_nested(raw):
    panel = panel_of(raw)
    rip, walk = ed.fit(panel, RIP), ed.fit(panel, ed.presets.rip(unit_root=True))
    assert ed.compare(walk, rip).pvalue < 0.05
    for first, second, message in [
        (rip, walk, "not nested"),
        (rip, rip, "no more identified parameters"),
        (walk, ed.fit(panel, RIP, weights="equal"), "different moments or weights"),
        (walk, ed.fit_likelihood(panel, RIP), "two minimum-distance fits"),
    ]:
        with refuses(message):
            ed.compare(first, second)


def test_the_delta_method_matches_calculus(raw):
    fit = ed.fit(panel_of(raw), RIP)
    rho, error = fit.params["persistent.rho"], fit.std_errors["persistent.rho"]
    found = ed.delta_method(
        fit, lambda p: {"half_life": np.log(0.5) / np.log(p["persistent.rho"])}
    ).loc["half_life"]
    close(found["std_error"], np.log(2) / (rho * np.log(rho) ** 2) * error, 1e-6)
    twice = ed.wald_test(fit, lambda p: [p["persistent.rho"] - 0.8, 2 * p["persistent.rho"] - 1.6])
    close(twice.pvalue, 2 * stats.norm.sf(abs(rho - 0.8) / error), 1e-6)


@may_warn(ed.IdentificationWarning)
def test_only_what_is_identified_gets_an_error(raw):
    fit = ed.fit(panel_of(raw), ed.presets.lochner_shin(ma=0))
    found = ed.delta_method(
        fit,
        lambda p: [
            p["permanent.var[2000]"],
            1.5 * p["permanent.var[2000]"] + p["transitory.var[2000]"],
        ],
    )
    assert found.notna().all(axis=1).tolist() == [False, True]
    with refuses("not identified"):
        ed.wald_test(fit, {"permanent.var[2000]": 0.01})


def test_diagnostics_find_a_planted_fault(raw):
    planted = (raw["year"] == 1994) & (raw["age"] >= 40)
    raw.loc[planted, "earn"] *= np.exp(np.random.default_rng(0).normal(0, 0.6, planted.sum()))
    fit = ed.fit(panel_of(raw), RIP)
    worst = ed.worst_cells(fit, 1).iloc[0]
    assert (worst["group"], worst["year"], worst["year2"]) == ("40-49", 1994, 1994)
    assert worst["z"] > 4


def test_sensitivity_is_the_derivative_of_the_estimate(large):
    fit = ed.fit(large, RIP)
    top = ed.sensitivity(fit, "transitory.var", 1)
    moved = fit.moments["sample"].to_numpy() + 1e-4 * (np.arange(fit.n_moments) == top.index[0])
    shifted = ed.fit(ed.SampleMoments(replace(model_estimates_of(fit).moments, sample=moved)), RIP)
    close((shifted.params - fit.params)["transitory.var"] / 1e-4, top["slope"].iloc[0], 0.05)


@may_warn(ed.SpecificationWarning)
def test_weak_identification_is_flagged(large, wagepan):
    assert not ed.identification(ed.fit(large, RIP))["weak"].any()
    assert ed.identification(ed.fit(wagepan, ed.presets.hip(), bounded=False))["weak"].any()


def test_a_profile_interval_ends_where_compare_rejects(raw):
    panel = panel_of(raw)
    fit = ed.fit(panel, RIP)
    lower, upper = fit.profile_interval("persistent.rho")
    assert lower < fit.params["persistent.rho"] < upper
    for end in (lower, upper):
        assert 0.04 < ed.compare(ed.fit(panel, RIP, fix={"persistent.rho": end}), fit).pvalue < 0.06
    assert f"[{lower:.4f}, {upper:.4f}]" in " ".join(fit.summary().split())


def test_a_wald_test_warns_of_a_null_or_an_estimate_at_a_bound(small):
    model = ed.Model(level=ed.Profile(), noise=ed.ARMA())
    inside = ed.fit(panel_of(small), model)
    assert not ed.wald_test(inside, {"level.var_level": 0.1}).notes
    with warns(ed.InferenceWarning, "level.var_level"):
        ed.wald_test(inside, {"level.var_level": 0})
    within = small["earn"] / small.groupby("id")["earn"].transform("mean")
    with allowing(ed.IdentificationWarning, ed.SpecificationWarning):
        at_zero = ed.fit(panel_of(small.assign(earn=within)), model)
    with warns(ed.InferenceWarning, "estimate of level.var_level is at a bound"):
        ed.wald_test(at_zero, {"level.var_level": 0.1})


@may_warn(ed.InferenceWarning)
def test_a_general_fit_that_gains_nothing_gives_no_evidence():
    panel = simulated(people=500)
    general = ed.fit(panel, RIP)
    test = ed.compare(ed.fit(panel, RIP, fix=dict(general.solution)), general)
    close([test.statistic, test.pvalue], [0, 1], 0, 1e-4)


@may_warn(ed.ConvergenceWarning, ed.IdentificationWarning, ed.SpecificationWarning)
@pytest.mark.parametrize(
    ("estimate", "words"),
    [(ed.fit, "reaches a lower objective"), (ed.fit_likelihood, "has the lower likelihood")],
)
def test_a_general_fit_that_is_worse_than_the_restricted_one_is_warned_of(estimate, words):
    panel, start = simulated(people=500), {"persistent.rho": -0.9, "persistent.var": 0.5}
    stuck = estimate(panel, RIP, starts=start, max_iterations=1)
    with warns(ed.InferenceWarning, words):
        assert ed.compare(estimate(panel, RIP, fix={"persistent.rho": 0.85}), stuck).statistic >= 0


@may_warn(ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_a_parameter_that_the_null_leaves_unidentified_is_noted():
    panel = simulated(people=500)
    general = ed.fit(panel, RIP)
    test = ed.compare(ed.fit(panel, RIP, fix={"persistent.var": 0}), general)
    assert any("persistent.rho cannot be identified" in note for note in test.notes)
    without = ed.fit(panel, ed.Model(profile=ed.Profile(), transitory=ed.ARMA()))
    with refuses("no restriction to test.*variance at zero in fix="):
        ed.compare(without, general)


def test_likelihoods_of_two_outcomes_are_compared():
    outcomes, model = (
        {"income": "y", "consumption": "c"},
        ed.presets.bpp(0, var="constant", levels=True),
    )
    panel = ed.Panel(survey(), id="id", age="age", log_earnings=outcomes)
    general, name = ed.fit_likelihood(panel, model), "permanent.pass_through[consumption]"
    null = {name: general.params[name] + general.robust_std_errors[name]}
    test = ed.compare(ed.fit_likelihood(panel, model, fix=null), general)
    close(test.pvalue, stats.chi2.sf(1, 1), 0.1)
