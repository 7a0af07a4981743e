import numpy as np
import pandas as pd
import pytest
from scipy import stats

import earndyn as ed
from bench.studies import calibration
from earndyn.moments.sample import moments_of
from tests.helpers import RIP, RIP_TRUTH, allowing, close, may_warn, refuses, warns

YEARS = [1990, 1991, 1992, 1993, 1994, 1995, 1997, 1999]
MODEL = ed.presets.lochner_shin(2, 1, permanent_var="constant", transitory_var="constant")
SKEW = -1.5
TRUTH = {
    "skill.mix_weight": 0.8, "skill.mix_mean[2]": -0.3, "skill.mix_var[1]": 0.1,
    "skill.mix_var[2]": 0.2, "permanent.var": 0.02, "transitory.var": 0.06,
    "transitory.third": SKEW * 0.06**1.5, "transitory.ma": 0.3,
    **{f"skill.price[{year}]": 1 + 0.04 * (year - 1990) for year in YEARS[1:]},
    **{f"skill.price2[{year}]": 0.02 * (year - 1990) for year in YEARS[1:]},
}  # fmt: skip
SHORT = {"chains": 2, "draws": 10, "warmup": 10, "thin": 2}
pytestmark = may_warn(ed.ConvergenceWarning, ed.IdentificationWarning)


def survey(people, **more):
    return ed.simulate(MODEL, TRUTH, people=people, years=YEARS, ages=(22, 31), missing=0.1, **more)


@pytest.fixture(scope="module")
@allowing(ed.ConvergenceWarning, ed.IdentificationWarning)
def posterior():
    return ed.sample_posterior(
        survey(2500), MODEL, mixture=3, chains=2, warmup=60, draws=100, thin=3
    )


def test_gamma_shocks_and_skill_are_recovered(posterior):
    found = ed.figure_data(posterior, "shock_quantiles").query("component == 'transitory'")
    assert {"component", "year", "quantile", "value", "lower", "upper"} <= set(found)
    close(found["value"], 0.06**0.5 * stats.pearson3(SKEW).ppf(found["quantile"]), 0, 0.03)
    truth = pd.Series({"skill.var": 0.1425, "permanent.var": 0.02, "transitory.ma[1]": 0.3})
    assert (
        (posterior.params - truth).dropna().abs()
        < 3.5 * posterior.std_errors[truth.index].sort_index()
    ).all()
    close(posterior.params["transitory.skew"], SKEW, 0.15)
    assert not posterior.params.index.str.contains("mix_").any()
    split = posterior.decomposition()
    close(split["total"], split["data"], 0.15)
    check = ed.figure_data(posterior, "change_check").pivot_table(
        "value", ["measure", "change"], "series"
    )
    assert np.log(check["data"] / check["simulated"]).abs().median() < 0.12


def test_simulations_have_the_fitted_shape_and_moments(posterior):
    for model, params in ((posterior.model, dict(posterior.solution)), (MODEL, posterior.params)):
        panel = ed.simulate(model, params, people=60_000, years=YEARS, ages=(22, 31))
        moments = ed.sample_moments(
            panel, ed.Design(order=3, age_groups=[(22, 31)]), covariance=True
        )
        table = ed.model_moments(moments, model, params)
        z = (table["sample"] - table["model"]) / np.sqrt(moments_of(moments).variances())
        # The moments are so correlated that the mean of z^2 has few degrees of freedom.
        gaps = (table["sample"] - table["model"]).to_numpy()
        statistic = gaps @ np.linalg.solve(moments.covariance, gaps)
        assert stats.chi2.sf(statistic, len(gaps)) > 1e-4 and z.abs().max() < 4.5
    changes = panel.to_frame().pivot(index="id", columns="year", values="residual").diff(axis=1)
    assert changes[1992].kurt() > 0.5


def test_a_summary_of_a_shape_is_left_to_the_draws(posterior):
    with refuses("summary of a mixture"):
        ed.wald_test(posterior, {"transitory.skew": 0})
    with refuses("summary of a mixture"):
        ed.delta_method(posterior, lambda params: params["skill.iqr"])


def test_one_row_a_person_is_warned_of():
    frame = survey(300).to_frame().groupby("id").sample(1, random_state=0)
    panel = ed.Panel(frame, id="id", age="age", residual="residual")
    with allowing(ed.ConvergenceWarning, ed.IdentificationWarning, ed.SpecificationWarning):
        found = ed.sample_posterior(panel, ed.presets.lochner_shin(ma=1), mixture=2, **SHORT)
    assert any("Use more waves" in text for text in found.verdict.warnings)


def test_a_markov_chain_keeps_the_shape(posterior):
    chain = ed.markov_chain(posterior, shape=True, ages=(20, 31))
    assert chain.states.shape == chain.distribution.shape == (12, 51)
    close(chain.transition.sum(axis=2), np.ones((11, 51)))
    for name, tolerance in (("variance", 5e-4), ("skew", 0.01), ("excess_kurtosis", 0.05)):
        close(chain.check[name], chain.check[f"fitted_{name}"], 0, tolerance)
    close(chain.check["fitted_skew"][23], chain.check["fitted_skew"][20] / 2)
    with warns(ed.SpecificationWarning):
        ed.markov_chain(posterior, shape=True, states=3)


@pytest.mark.parametrize("component", ["persistent", "transitory"])
def test_a_stationary_chain_keeps_the_shape_of_gibbs_shocks(component):
    panel = ed.simulate(RIP, RIP_TRUTH, people=300, years=YEARS)
    with allowing(ed.SpecificationWarning):
        posterior = ed.sample_posterior(panel, RIP, mixture=2, **SHORT)
    chain = ed.markov_chain(posterior, component, shape=True)
    close(chain.distribution @ chain.transition, chain.distribution, 0, 1e-9)
    close(chain.check["skew"], chain.check["fitted_skew"], 0, 0.02)
    with refuses("no shape"):
        ed.markov_chain(ed.fit(panel, ed.presets.rip(initial="steady"), starts=1), shape=True)


def test_it_is_saved_without_its_people(posterior, tmp_path):
    assert posterior.people["skill"].std() > 0.6 and posterior.people["skill_sd"].max() < 1.5
    ed.save(posterior, tmp_path / "saved")
    loaded = ed.load(tmp_path / "saved")
    assert loaded.summary() == posterior.summary()
    for name in ("shock_densities", "change_check", "skewness"):
        assert ed.figure_data(loaded, name).equals(ed.figure_data(posterior, name))
    frames = [
        ed.simulate(p.model, p.solution, people=9, years=YEARS, ages=(22, 31))
        for p in (loaded, posterior)
    ]
    assert frames[0].to_frame().equals(frames[1].to_frame())
    with refuses("no estimates by person"):
        _ = loaded.people


@pytest.mark.parametrize("name", ["shock_densities", "change_check"])
def test_densities_are_drawn_on_a_log_scale(posterior, name):
    assert {axes.get_yscale() for axes in ed.figure(posterior, name).axes} == {"log"}


def test_with_one_normal_it_agrees_with_the_likelihood():
    model = ed.presets.lochner_shin(ma=1, permanent_var="constant", transitory_var="constant")
    truth = {
        name: TRUTH[name] for name in TRUTH if "price[" in name or name.endswith((".var", ".ma"))
    }
    panel = ed.simulate(
        model, truth | {"skill.var": 0.14}, people=1200, years=YEARS, ages=(22, 31), missing=0.1
    )
    flat = {"skill.price": ed.Prior.normal(1, 2)}
    found = ed.sample_posterior(panel, model, priors=flat, chains=2, warmup=40, draws=400, thin=4)
    likelihood = ed.fit_likelihood(panel, model)
    assert ((found.params - likelihood.params).abs() < 0.6 * likelihood.std_errors).all()
    close(found.std_errors, likelihood.std_errors[found.params.index], 0.25)


@may_warn(ed.IdentificationWarning, ed.SpecificationWarning)
def test_the_last_split_is_blank_only_where_no_shape_separates_it():
    model, panel = ed.presets.lochner_shin(ma=0, price="constant"), survey(300)
    normal, mixed = (ed.sample_posterior(panel, model, mixture=k, **SHORT) for k in (1, 2))
    assert normal.unidentified == ["permanent.var[1999]", "transitory.var[1999]"]
    assert normal.decomposition().isna().sum().to_dict() == {
        "skill": 0, "permanent": 1, "transitory": 1, "total": 0, "data": 0,
    }  # fmt: skip
    assert mixed.params.notna().all()
    assert any("Only the shapes" in note for note in mixed.verdict.notes)


@pytest.mark.parametrize("spread", [0.0, 0.8])
def test_personal_variances_are_found_only_where_they_are(spread):
    model = ed.Model(
        level=ed.Profile(), walk=ed.RandomWalk(), noise=ed.ARMA(personal="var"), entry_age=24
    )
    truth = {
        "level.var_level": 0.1,
        "walk.var": 0.01,
        "noise.var": 0.06,
        "noise.var_spread": spread,
    }
    panel = ed.simulate(model, truth, people=900, years=range(1990, 2000), ages=(24, 36))
    found = ed.sample_posterior(panel, model, chains=2, warmup=40, draws=100, thin=4)
    lower, upper = found.conf_int(level=0.99).loc["noise.var_spread"]
    assert 0.6 < lower < 0.8 < upper if spread else upper < 0.35
    changes = panel.to_frame().set_index("id").groupby("id")["residual"].diff()
    seen = np.log(changes.pow(2).groupby("id").mean()).dropna()
    assert not spread or seen.corr(np.log(found.people["noise.var_factor"])) > 0.7
    assert len(ed.figure_data(found, "personal_variances")) == 19


@may_warn(ed.SpecificationWarning)
@pytest.mark.core
def test_draws_depend_on_neither_threads_nor_pauses(tmp_path):
    panel = survey(1000)  # Enough for two shares of work.
    whole = ed.sample_posterior(panel, MODEL, mixture=2, threads=1, **SHORT | {"draws": 16})
    options = {"mixture": 2, "threads": 4, "checkpoint": tmp_path / "progress"}
    ed.sample_posterior(panel, MODEL, **options | SHORT)
    resumed = ed.sample_posterior(panel, MODEL, **options | SHORT | {"draws": 16})
    assert whole.draws.equals(resumed.draws) and whole.people.equals(resumed.people)
    with refuses("differs in its priors or mixture"):
        ed.sample_posterior(panel, MODEL, **options | SHORT | {"mixture": 3})


@may_warn(ed.SpecificationWarning)
def test_the_number_of_normals_is_chosen_by_the_shocks():
    def spiky(random, shape):
        return random.standard_normal(shape) * np.where(random.random(shape) < 0.1, 3, 1 / 3)

    truth = {name: value for name, value in RIP_TRUTH.items() if "third" not in name}
    for shocks, expected in (({}, 1), ({"transitory": spiky}, 2)):
        panel = ed.simulate(RIP, truth, people=500, years=YEARS, ages=(20, 30), shocks=shocks)
        found = ed.select_mixture(panel, RIP, [1, 2], chains=1, draws=100, thin=1)
        assert found.table.query("chosen")["mixture"].item() == expected


def test_what_it_cannot_take_is_refused():
    panel = survey(100)
    with refuses('transitory component is none of these. Use sampler="metropolis"'):
        ed.sample_posterior(panel, ed.presets.esp())
    with refuses("3 shock processes"):
        ed.sample_posterior(panel, ed.presets.rip(ma=1, measurement_error=True))
    with refuses("no density at the values in fix"):
        ed.sample_posterior(panel, MODEL, fix={"transitory.var": 0})
    with refuses("differ by person"):
        ed.fit_likelihood(panel, ed.presets.rip(personal="var"))
    with refuses("needs an AR"):
        ed.presets.lochner_shin(personal="rho")


@may_warn(
    ed.ConvergenceWarning, ed.IdentificationWarning, ed.SpecificationWarning
)  # Of short chains on panels drawn from the prior, some earn each warning.
@pytest.mark.monte_carlo
def test_it_is_calibrated_against_the_prior():
    rows = [row for seed in range(50) for row in calibration.sieve_ranks(10, seed)]
    assert calibration.uniformity(pd.DataFrame(rows), bins=5)["uniformity_pvalue"].min() > 0.001


@may_warn(ed.ConvergenceWarning, ed.IdentificationWarning, ed.SpecificationWarning)
def test_poor_mixing_points_to_a_base_year_in_which_skill_matters():
    model = ed.presets.lochner_shin(
        1, 0, base_year=1995, permanent_var="constant", transitory_var="constant"
    )
    prices = {f"skill.price[{1990 + t}]": price for t, price in enumerate([3, 2.2, 1.6, 1.3, 1.1])}
    truth = {"skill.var": 0.05, "permanent.var": 0.005, "transitory.var": 0.03, **prices}
    panel = ed.simulate(model, truth, people=500, years=range(1990, 1996), ages=(22, 30), seed=1)
    curved = ed.presets.lochner_shin(
        2, 0, base_year=1995, permanent_var="constant", transitory_var="constant"
    )
    posterior = ed.sample_posterior(panel, curved, mixture=2, chains=2, warmup=20, draws=20)
    assert any("Try base_year=1990" in text for text in posterior.warnings)
