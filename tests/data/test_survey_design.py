"""Weights by year, strata and first clusters, against NumPy, simulation and R's survey package."""

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn import _core
from earndyn.data.panel import finished
from tests.helpers import CASES, RIP

COLUMNS = {"id": "id", "age": "age", "earnings": "earn"}


@pytest.fixture
def survey(raw):
    """The simulated panel with weights that change, and two clusters in each of 40 strata."""
    random, person = np.random.default_rng(1), pd.factorize(raw["id"])[0]
    psu = random.integers(0, 80, person.max() + 1)[person]
    raw["earn"] *= np.exp(np.log(raw["earn"] / raw["earn"].median()) * (psu // 2) / 40)
    return raw.assign(
        yearly=raw["w"] * random.uniform(0.5, 2, len(raw)), stratum=psu // 2, psu=psu % 2 + 1
    )


def by_year(frame, **options):
    return ed.Panel(frame, **COLUMNS, weight="yearly", weights_by="year", **options)


def streamed(frame, folder, **options):
    for part, own in frame.groupby(frame["id"] % 3):
        own.to_parquet(folder / f"{part}.parquet", index=False)
    return ed.read_panel(folder, **COLUMNS, **options)


def wide(frame, column):
    return frame.pivot(index="id", columns="year", values=column)


def test_a_moment_takes_the_weights_of_its_latest_year(survey):
    panel = by_year(survey).residualize("C(educ)")
    frame = panel.to_frame(["educ"])
    means = frame.groupby(["year", "educ"]).apply(lambda g: g["residual"] @ g["weight"])
    assert means.abs().max() < 1e-8
    y, w = wide(frame, "residual"), wide(frame, "weight")
    table = ed.sample_moments(panel, ed.Design(age_groups=[(20, 60)], min_age=0, order=3)).table
    for cell in table.itertuples():
        years = [cell.year, cell.year2, *([cell.year3] if cell.order == 3 else [])]
        product = y[years].prod(axis=1, skipna=False).dropna()
        assert cell.count == len(product)
        assert cell.sample == pytest.approx(np.average(product, weights=w[years[0]][product.index]))


@pytest.mark.parametrize("differences", [0, 1])
def test_the_covariance_with_yearly_weights_is_that_of_numerical_influences(survey, differences):
    """A person's influence is the derivative in a common factor on that person's weights."""
    frame = survey[survey["id"].isin(survey["id"].unique()[:90]) & (survey["year"] < 1994)]
    design = ed.Design(age_groups=[(20, 60)], min_age=0, order=3, differences=differences)

    def moments(factor, **options):
        panel = by_year(frame.assign(yearly=frame["yearly"] * factor)).residualize("educ")
        return ed.sample_moments(panel, design, **options)

    base = moments(1.0, covariance=True)
    influences = np.array(
        [
            (moments(1 + 1e-6 * (frame["id"] == i)).table["sample"] - base.table["sample"]) / 1e-6
            for i in frame["id"].unique()
        ]
    )
    np.testing.assert_allclose(base.covariance, influences.T @ influences, rtol=1e-3, atol=1e-8)


ESTIMATORS = {
    "diagonal": lambda p: ed.fit(p, RIP, weights="diagonal", diagnostics=False),
    "efficient": lambda p: ed.fit(p, RIP, weights="efficient", diagnostics=False),
    "likelihood": lambda p: ed.fit_likelihood(p, RIP),
    "closed forms": lambda p: ed.closed_forms(p, ma=0),
}


@pytest.mark.filterwarnings("ignore::earndyn.EarndynWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_yearly_weights_that_never_change_give_the_results_of_weights_by_person(survey, name):
    frame = survey.assign(earn=survey["earn"].clip(upper=survey["earn"].quantile(0.97)))
    fits = [
        ESTIMATORS[name](
            ed.Panel(frame, **COLUMNS, weight="w", weights_by=by)
            .top_codes()
            .trim(0.01)
            .residualize("educ")
        )
        for by in ("person", "year")
    ]
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits), rtol=1e-4)
    pd.testing.assert_frame_equal(*(ed.bootstrap(f, 3, seed=1).draws for f in fits), rtol=1e-3)


def test_the_likelihood_weights_each_years_density_given_the_earlier_ones(survey):
    frame = survey[survey["id"].isin(survey["id"].unique()[:300])]
    panel = by_year(frame)
    fit = ed.fit_likelihood(panel, ed.Model(level=ed.Profile(), transitory=ed.ARMA()))
    rows = panel.to_frame()
    rows["weight"] /= rows.groupby("id")["weight"].mean().mean()

    def by_person(level, noise):
        earlier = rows.groupby("id").cumcount()
        total = rows.groupby("id")["residual"].cumsum() - rows["residual"]
        unknown = 1 / (1 / level + earlier / noise)
        gap, variance = rows["residual"] - unknown * total / noise, unknown + noise
        terms = -0.5 * (np.log(2 * np.pi * variance) + gap**2 / variance) * rows["weight"]
        return terms.groupby(rows["id"]).sum().to_numpy()

    def scores(point):
        steps = 1e-5 * np.eye(2)
        return np.transpose([by_person(*point + h) - by_person(*point - h) for h in steps]) / 2e-5

    point = fit.params.to_numpy()
    assert fit.log_likelihood == pytest.approx(by_person(*point).sum())
    assert np.abs(scores(point).sum(axis=0)).max() < 1e-2
    hessian = [(scores(point + h) - scores(point - h)).sum(axis=0) / 2e-4 for h in 1e-4 * np.eye(2)]
    influences = scores(point) @ np.linalg.inv(hessian)
    np.testing.assert_allclose(fit.cov, influences.T @ influences, rtol=1e-3)


def test_normal_theory_with_yearly_weights_multiplies_the_two_products_weights(survey):
    frame = survey[survey["year"] < 1993]
    panel = ed.Panel(frame, id="id", earnings="earn", weight="yearly", weights_by="year")
    shard = finished(panel).shard
    sigma = np.eye(3) + 0.5
    _, later, earlier, _ = shard.rows.grid.core.describe(2)
    theory = _core.NormalTheory(shard.rows.grid.core, np.arange(6), 6, sigma[later, earlier])
    got = theory.of_sums(shard.rows.layout, shard.values, shard.weights**2)
    weights = wide(frame, "yearly").fillna(0).to_numpy()
    of_pair = weights[:, later] * (weights[:, earlier] > 0)
    normal = sigma[later][:, later] * sigma[earlier][:, earlier]
    normal += sigma[later][:, earlier] * sigma[earlier][:, later]
    np.testing.assert_allclose(got, normal * (of_pair.T @ of_pair))


def test_weights_that_vary_much_are_warned_of_and_others_are_not(survey):
    with pytest.warns(ed.DataWarning, match="attrition.*weights_by='year'"):
        ed.Panel(survey, **COLUMNS, weight="yearly")
    slight = survey.assign(w=survey["w"] * (1 + 0.01 * (survey["year"] % 2)))
    assert ed.Panel(slight, **COLUMNS, weight="w").warnings == by_year(survey).warnings == ()


def test_yearly_weights_keep_inequality_flat_where_the_risky_leave():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(range(9000), 10), "year": [*range(2000, 2010)] * 9000})
    is_risky = frame["id"] % 3 == 0
    frame["y"] = random.normal(size=len(frame)) * np.where(is_risky, 0.9, 0.5)
    frame["w"] = np.where(is_risky, 0.8, 0.97) ** (2000.0 - frame["year"])
    frame = frame[random.random(9000)[frame["id"]] < 1 / frame["w"]]
    panel = ed.Panel(frame, id="id", log_earnings="y", weight="w", weights_by="year")
    expected = [np.cov(g["y"], aweights=g["w"], ddof=0) for _, g in frame.groupby("year")]
    variances = ed.describe(panel).by_year["total_variance"]
    np.testing.assert_allclose(variances, expected, rtol=2e-3)
    assert variances.iloc[-3:].mean() == pytest.approx(0.81 / 3 + 0.5 / 3, rel=0.06)


@pytest.mark.filterwarnings("ignore:.*only one cluster")
@pytest.mark.parametrize("name", ["clusters", "people", "domain", "lonely"])
def test_variances_by_year_and_their_standard_errors_are_those_of_r_survey(case, name):
    frame, answer = pd.read_csv(CASES / "survey_design.csv"), case("survey_design")["answers"][name]
    if name == "lonely":
        frame = frame.query("stratum != 1 or psu == 1")
    panel = ed.Panel(
        frame, id="id", log_earnings="y", weight="w", weights_by="year", strata="stratum",
        cluster=None if name == "people" else "psu",
    )  # fmt: skip
    panel = panel.select(where="keep == 1") if name == "domain" else panel
    moments = ed.sample_moments(panel, ed.Design(max_lag=0), covariance=True)
    np.testing.assert_allclose(moments.table["sample"], answer["variance"], rtol=1e-9)
    np.testing.assert_allclose(moments.covariance, answer["covariance"], rtol=1e-8)


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_a_stratified_draw_has_the_variance_of_the_formula(size):
    units = _core.Units(np.zeros(2 * size, np.uint64), False, np.arange(2 * size) % 2)
    draws = np.array([units.draw(1, number) for number in range(40_000)])
    within = np.eye(size) if size == 1 else (size * np.eye(size) - 1) / (size - 1)
    np.testing.assert_allclose(draws.mean(axis=0), 1, atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), np.kron(within, np.eye(2)), atol=0.04)
    assert size == 1 or (draws[:, ::2].sum(axis=1) == size).all()


@pytest.mark.parametrize("estimator", [ed.fit, ed.fit_likelihood])
def test_the_stratified_bootstrap_agrees_with_the_stratified_sandwich(survey, estimator):
    model = ed.Model(level=ed.Profile(), transitory=ed.ARMA())
    survey["household"] = survey["stratum"] * 2 + survey["psu"]
    fit = estimator(by_year(survey, strata="stratum", cluster="psu"), model)
    unstratified = estimator(by_year(survey, cluster="household"), model)
    boot = ed.bootstrap(fit, 500, seed=1)
    np.testing.assert_allclose(boot.std_errors, fit.std_errors, rtol=0.12)
    assert (fit.std_errors < 0.8 * unstratified.std_errors).all()
    assert "stratified" in fit.summary() and "within strata" in boot.summary()
    assert "$n / (n - 1)$" in fit.methods() and "second draw repeats" in boot.methods()
    drawn = boot.frequencies(0).groupby(survey.groupby("id")["household"].first()).first()
    assert (drawn.groupby((drawn.index - 1) // 2).sum() == 2).all()


@pytest.mark.filterwarnings("ignore::earndyn.EarndynWarning")
@pytest.mark.parametrize("cluster", [None, "psu"])
@pytest.mark.parametrize("weights", ["count", "diagonal"])
def test_a_register_has_the_same_design_as_the_rows_in_memory(survey, tmp_path, cluster, weights):
    design = {"weight": "yearly", "weights_by": "year", "strata": "stratum", "cluster": cluster}
    panels = ed.Panel(survey, **COLUMNS, **design), streamed(survey, tmp_path, **design)
    fits = [
        ed.fit(p.select(where="educ > 10").trim(0.01), RIP, weights=weights, diagnostics=False)
        for p in panels
    ]
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits), rtol=1e-5)
    draws = [ed.bootstrap(fit, 3, seed=1).draws for fit in fits]
    pd.testing.assert_frame_equal(*draws, rtol=1e-3)
    own = ed.bootstrap_statistic(
        panels[0].select(where="educ > 10").trim(0.01),
        lambda p: ed.fit(p, RIP, diagnostics=False), 3, seed=1,
    )  # fmt: skip
    if weights == "count":
        pd.testing.assert_frame_equal(own.draws, draws[0], rtol=1e-2)


@pytest.mark.filterwarnings("ignore::earndyn.EarndynWarning")
def test_a_stratified_fit_is_the_same_from_saved_moments(survey, tmp_path):
    panel = by_year(survey, strata="stratum")
    ed.save(ed.sample_moments(panel, covariance=True), tmp_path / "m.earndyn")
    fits = [ed.fit(x, RIP, weights="diagonal") for x in (panel, ed.load(tmp_path / "m.earndyn"))]
    pd.testing.assert_series_equal(*(fit.std_errors for fit in fits), rtol=1e-6)
    assert "stratified" in fits[1].summary() and "latest year" in fits[1].methods()


@pytest.mark.filterwarnings("ignore::earndyn.EarndynWarning")
def test_groups_in_the_same_strata_are_tested_with_their_covariance(survey):
    model = ed.Model(level=ed.Profile(), transitory=ed.ARMA())
    groups = ed.fit_groups(by_year(survey, strata="stratum", cluster="psu"), model, by="w")
    tests = [ed.equality_test(x, "level") for x in (groups, ed.bootstrap(groups, 400, seed=1))]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=0.25)
    assert "F(2, 39)" in tests[0].distribution


def test_a_person_who_moves_keeps_the_first_cluster_and_stratum(survey):
    moved = survey.assign(
        firm=survey["firm"] + 1000 * survey.groupby("id").cumcount(),
        stratum=survey["stratum"] + survey.groupby("id").cumcount(),
    ).sample(frac=1, random_state=1)
    for options in ({"cluster": "firm"}, {"strata": "stratum"}):
        moments = [
            ed.sample_moments(ed.Panel(frame, **COLUMNS, **options), covariance=True)
            for frame in (survey, moved)
        ]
        np.testing.assert_allclose(*(each.covariance for each in moments))


def test_what_cannot_use_the_design_says_so(survey):
    with pytest.raises(ed.EarndynError, match="needs weights"):
        ed.Panel(survey, **COLUMNS, weights_by="year")
    with pytest.raises(ed.EarndynError, match="weights_by"):
        ed.Panel(survey, **COLUMNS, weight="w", weights_by="wave")
    with pytest.raises(ed.EarndynError, match="needs one weight"):
        ed.variance_dynamics(by_year(survey))
    with pytest.raises(ed.EarndynError, match="strata="):
        ed.sample_posterior(ed.Panel(survey, **COLUMNS, strata="stratum"), RIP, seed=1)
    with pytest.warns(ed.DataWarning, match="40 strata hold only one cluster"):
        ed.Panel(survey, **COLUMNS, strata="stratum", cluster="stratum")
    few = ed.Panel(survey.query("stratum < 8"), **COLUMNS, strata="stratum", cluster="psu")
    with pytest.warns(ed.InferenceWarning, match="only 8 degrees of freedom"):
        ed.closed_forms(few, ma=0)
