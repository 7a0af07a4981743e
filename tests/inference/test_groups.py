import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import earndyn as ed
from earndyn.data.panel import finished
from earndyn.inference.equality import _pvalue
from earndyn.inference.permutation import permutation_scale
from earndyn.results.model_result import model_estimates_of
from tests.helpers import FLAGS, RIP, RIP_TRUTH, close, may_warn, panel_of, read, refuses, warns

SIMPLE = ed.Model(level=ed.Profile(), noise=ed.ARMA())


@pytest.fixture
def people(raw):
    return raw.assign(male=raw["id"] % 2, place=np.where(raw["id"] % 3, "north's", 'the "south"'))


def prepared(panel):
    panel = panel.select(ages=(26, 44)).top_codes(at=60_000).select(min_waves=2)
    return panel.trim(0.02).residualize("educ + age")


@pytest.mark.parametrize("streamed", [False, True])
def test_a_group_is_as_if_it_had_been_selected_first(people, tmp_path, streamed):
    whole = panel_of(people)
    if streamed:
        for part, own in people.groupby(people["id"] % 2):
            own.to_parquet(tmp_path / f"{part}.parquet")
        whole = read(tmp_path)
    fits = ed.fit_groups(prepared(whole), SIMPLE, by=["male", {"low": "educ < 16"}])
    assert list(fits) == [(0, "low"), (1, "low")]
    for (male, _), fit in fits.items():
        alone = ed.fit(prepared(panel_of(people.query(f"male == {male} and educ < 16"))), SIMPLE)
        close(fit.tidy().iloc[:, :4], alone.tidy().iloc[:, :4], 1e-6)
        assert fit.n_observations == alone.n_observations


def test_keys_are_the_columns_values_and_labels_the_files(people, tmp_path):
    people["dose"] = np.where(people["male"], 0.1, 0.7).astype("float32")
    people.to_stata(tmp_path / "a.dta", value_labels={"male": {0: "women", 1: "men"}})
    panel = read(tmp_path / "a.dta")
    assert ed.describe(panel, by="male").labels == {0: "women", 1: "men"}
    assert list(ed.describe(panel, by="dose")) == [0.1, 0.7]
    places = ed.describe(panel, by="place")
    assert {key: own.by_year["count"].sum() for key, own in places.items()} == dict(
        people["place"].value_counts()
    )


def test_rows_in_no_group_and_people_in_two_are_told_once(people):
    people["late"] = (people["year"] > 1993).where(people["id"] % 10 > 0).astype(float)
    known = people.dropna()
    movers = (known.groupby("id")["late"].nunique() > 1).sum()
    with pytest.warns(ed.EarndynWarning) as caught:
        fits = ed.fit_groups(panel_of(people), SIMPLE, by="late")
    texts = [str(warning.message) for warning in caught]
    assert [re.search(r"[\d,]+", text)[0] for text in texts] == [
        f"{len(people) - len(known):,}",
        f"{movers:,}",
    ]
    assert set(texts) <= set(fits[1].warnings)


@pytest.mark.parametrize(
    ("by", "words"),
    [
        ("tenure", "over 50 values"),
        ("id", "is the id"),
        ("mael", "male"),
        ({"all": "male >= 0", "none": "male == 2"}, "No rows are in the group 'none'"),
        ({"a": "year == 1990", "b": "year > 1990"}, "In the group 'a'"),
        ("educ > 12", "Conditions need names"),
        (3, "Give a column"),
        ([], "Give a column"),
    ],
)
@may_warn(ed.DataWarning)
def test_bad_groups_are_refused(people, by, words):
    with refuses(words):
        ed.fit_groups(panel_of(people), SIMPLE, by=by)


def test_groups_may_not_overlap_under_a_minimum_count(people):
    with refuses("by subtraction"):
        ed.describe(panel_of(people, min_count=10), by={"all": "educ > 0", "most": "id != 5"})


def test_apart_and_regular_it_is_the_plain_wald_test(people):
    fits = ed.fit_groups(panel_of(people), SIMPLE, by="educ")
    estimates, errors = (
        np.array([getattr(fit, what)["noise.var"] for fit in fits.values()])
        for what in ("params", "std_errors")
    )
    statistic = (((estimates - np.average(estimates, weights=errors**-2)) / errors) ** 2).sum()
    test = ed.equality_test(fits, "noise.var")
    close([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 2)])
    assert not test.notes


def skewed_groups(random, sizes, width):
    return [random.exponential(size=(size, width)) ** 2 for size in sizes]


@pytest.mark.parametrize("sizes", [(120, 1500), (100, 200, 600)])
def test_the_scale_is_how_far_the_statistic_overshoots_in_fresh_samples(sizes):
    random, width = np.random.default_rng(0), 8
    contrast = np.kron(np.diff(np.eye(len(sizes)), axis=0), np.eye(width))

    def statistic(groups):
        gap = contrast @ np.concatenate([own.mean(axis=0) for own in groups])
        joint = linalg.block_diag(*(np.cov(own.T, ddof=0) / len(own) for own in groups))
        return gap @ np.linalg.solve(contrast @ joint @ contrast.T, gap) / len(gap)

    def scale(groups):
        return permutation_scale([own / len(own) for own in groups])

    expected = np.mean([statistic(skewed_groups(random, sizes, width)) for _ in range(2000)])
    assert expected > 1.25
    close(np.mean([scale(skewed_groups(random, sizes, width)) for _ in range(10)]), expected, 0.06)
    groups = skewed_groups(random, sizes, width)
    assert scale(groups) == scale(groups[::-1])


@may_warn(ed.DataWarning, ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_a_small_group_has_a_scaled_distribution_and_no_note(people):
    model = ed.Model(level=ed.Profile(), noise=ed.ARMA(var=ed.ByYear()))
    fits = ed.fit_groups(
        panel_of(people.assign(few=people["id"] % 12 == 0)), model, by="few", starts=1
    )
    test = ed.equality_test(fits, "noise.var")
    scale = float(re.fullmatch(r"chi-squared\(9\) times (1\.\d\d)", test.distribution)[1])
    close(test.pvalue, stats.chi2.sf(test.statistic / scale, 9))
    assert not any("small" in note for note in test.notes)


@may_warn(ed.DataWarning)
def test_errors_that_leave_out_an_estimated_rule_are_noted(people):
    panel = panel_of(people).top_codes("impute", at=60_000).trim(0.01)
    fits = ed.fit_groups(panel, SIMPLE, by="male")
    assert not ed.equality_test(fits).notes
    assert not ed.equality_test(ed.bootstrap(fits, 40, seed=1)).notes
    changes = panel_of(people).top_codes("impute", at=60_000).changes(1)
    with warns(ed.InferenceWarning, "each group's imputed top codes, so"):
        ed.equality_test(ed.fit_groups(changes, ed.Model(noise=ed.ARMA()), by="male"))


@may_warn(ed.DataWarning, ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_a_group_whose_ma_term_alone_is_not_invertible_is_noted():
    model = ed.Model(noise=ed.ARMA(ma=1, var=ed.ByYear()))
    truth = {f"noise.var[{2000 + t}]": 0.2 if t % 3 else 0.02 for t in range(8)}
    panels = (
        ed.simulate(model, truth | {"noise.ma": ma}, people=2000, years=range(2000, 2008), seed=n)
        for n, ma in enumerate([0.5, 0.4, 2.0])
    )
    fits = [ed.fit(panel, model) for panel in panels]
    assert not any("invertible" in note for note in ed.equality_test(fits[:2]).notes)
    assert any("invertible" in note for note in ed.equality_test(fits[1:]).notes)


def couples(seed, size=1500, scale=1.0):
    """Spouses share most of their level, so their estimates of its variance move together."""
    random = np.random.default_rng(seed)
    level = 0.4 * random.normal(size=(size, 1, 1)) + 0.1 * random.normal(size=(size, 2, 1))
    values = level + 0.2 * random.normal(size=(size, 2, 4)) * np.array([[1], [scale]])
    home, male, year = np.indices(values.shape).reshape(3, -1)
    return pd.DataFrame(
        {
            "id": 2 * home + male,
            "home": home,
            "male": male,
            "year": 2000 + year,
            "y": values.ravel(),
        }
    )


def level_gap_by_hand(frame):
    """In a balanced panel, the level's variance is the mean product of different years."""
    y = frame["y"].to_numpy().reshape(-1, 2, 4)
    products = (y.sum(axis=2) ** 2 - (y**2).sum(axis=2)) / 12
    gaps = products[:, 0] - products[:, 1]
    return gaps.mean() ** 2 / (gaps.var() / len(gaps))


@pytest.mark.parametrize("estimator", [ed.fit, ed.fit_likelihood])
def test_shared_clusters_are_allowed_for(estimator):
    frame = couples(1)
    panel = ed.Panel(frame, id="id", residual="y", cluster="home")
    fits = ed.fit_groups(panel, SIMPLE, by="male", estimator=estimator)
    test = ed.equality_test(fits, ["level.var_level"])
    close(test.statistic, level_gap_by_hand(frame), 1e-3)
    table = pd.concat([fit.tidy().loc["level.var_level"] for fit in fits.values()], axis=1)
    as_if_apart = np.ptp(table.loc["estimate"]) ** 2 / (table.loc["std_error"] ** 2).sum()
    assert test.statistic > 3 * as_if_apart


def test_a_bootstrap_draws_shared_clusters_alike(tmp_path):
    frame = couples(1)
    panel = ed.Panel(frame, id="id", residual="y", cluster="home")
    fits = ed.fit_groups(panel, SIMPLE, by="male")
    boots = ed.bootstrap(fits, 400, seed=1, checkpoint=tmp_path / "run.checkpoint")
    close(boots[0].frequencies(3), boots[1].frequencies(3))
    close(ed.equality_test(boots, "level.var_level").statistic, level_gap_by_hand(frame), 0.2)
    assert len(list(tmp_path.iterdir())) == 2
    with refuses("did not draw together"):
        ed.equality_test([ed.bootstrap(fit, 20, seed=n) for n, fit in fits.items()], "noise.var")


def test_a_real_difference_is_found():
    panel = ed.Panel(couples(2, scale=1.1), id="id", residual="y", cluster="home")
    assert ed.equality_test(ed.fit_groups(panel, SIMPLE, by="male"), "noise.var").pvalue < 1e-4


def test_estimates_at_a_bound_are_compared_as_if_they_were_free():
    frame = couples(1, 500).assign(y=lambda rows: np.random.default_rng(4).normal(size=len(rows)))
    panel = ed.Panel(frame, id="id", residual="y", cluster="home")
    fits = ed.fit_groups(panel, SIMPLE, by="male")
    assert any(fit.at_bound for fit in fits.values())
    close(ed.equality_test(fits, "level.var_level").statistic, level_gap_by_hand(frame), 0.02)


@may_warn(ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_what_cannot_be_compared_is_refused(people, tmp_path):
    panel = panel_of(people, min_count=1)
    model = ed.presets.lochner_shin(ma=0)
    fits = [ed.fit(panel.select(years=(first, 2000)), model, starts=1) for first in (1990, 1991)]
    with refuses("different years"):
        ed.equality_test(fits, "skill.var")
    with refuses(r"Cannot test transitory.var\[2000\]"):
        ed.equality_test(fits, "transitory.var[2000]")
    with refuses("the same fit"):
        ed.equality_test([fits[0]] * 2, "transitory.var")
    groups = ed.fit_groups(panel, SIMPLE, by="male")
    ed.save(groups[0], tmp_path / "a")
    with warns(ed.InferenceWarning):
        test = ed.equality_test([ed.load(tmp_path / "a"), groups[1]])
    close(test.statistic, ed.equality_test(groups).statistic)


@may_warn(ed.DataWarning, ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_a_distant_minimum_that_fits_as_well_is_no_difference():
    """A wrong model: the women's fit has a second minimum beside the men's estimate."""
    survey = ed.Panel(ed.example_survey(), id="pid", age="age", earnings="labinc")
    panel = survey.top_codes().residualize("C(educ) + poly(age, 2)")
    fits = ed.fit_groups(panel, RIP, by="male", weights="efficient")
    lower, upper = fits[0].conf_int().loc["profile.var_level"]
    assert lower < fits[1].params["profile.var_level"] < upper
    assert ed.equality_test(fits, "profile.var_level").pvalue > 0.05


@pytest.mark.parametrize("estimator", [ed.fit, ed.fit_likelihood])
def test_one_cluster_gives_no_errors(people, estimator):
    with warns(ed.InferenceWarning):
        fit = estimator(panel_of(people.assign(all=1), cluster="all"), SIMPLE)
    assert fit.tidy()[["std_error", "lower"]].isna().all(axis=None)


@pytest.mark.monte_carlo
@may_warn(ed.DataWarning, ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_random_splits_are_rejected_at_the_nominal_rate():
    rejected = []
    for seed in range(300):
        frame = ed.simulate(
            RIP, RIP_TRUTH, people=3000, years=range(1990, 2002), ages=(25, 44), seed=seed
        ).to_frame()
        panel = ed.Panel(frame.assign(odd=frame["id"] % 2), id="id", age="age", residual="residual")
        rejected.append(ed.equality_test(ed.fit_groups(panel, RIP, by="odd")).pvalue < 0.05)
    assert 0.02 <= np.mean(rejected) <= 0.09


@pytest.mark.monte_carlo
@may_warn(ed.DataWarning, ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_random_halves_of_a_trimmed_survey_are_rejected_at_the_nominal_rate(shared):
    """Its earnings are heaped and top-coded. Were limits and tails known, it would be 20%."""
    frame = pd.read_csv(shared / "data/nlsy79.csv").query("male == 1")
    person, ids = pd.factorize(frame["person"])
    model = ed.presets.lochner_shin(ma=1, price="constant", permanent_var="constant")
    rejected = []
    for seed in range(300):
        halves = frame.assign(half=np.random.default_rng(seed).integers(0, 2, len(ids))[person])
        panel = ed.Panel(halves, id="person", age="age", earnings="labinc").top_codes("impute")
        fits = ed.fit_groups(panel.trim(0.01).residualize("age + educ"), model, by="half")
        rejected.append(ed.equality_test(fits, "transitory.var").pvalue < 0.05)
    assert 0.02 <= np.mean(rejected) <= 0.09


STUDY = """
[data]
file = "a.csv"
id = "id"
age = "age"
earnings = "earn"
min_count = 1
[sample]
groups = "male"
[first_stage]
formula = "educ + tenure"
[models.rip]
[models.again]
preset = "rip"
weights = "equal"
[models.young]
preset = "rip"
sample = { ages = [25, 40], groups = false }
[output]
directory = "out"
"""


def test_a_study_has_groups_and_samples_of_its_own_and_says_things_once(people, cli):
    people.loc[:2, "tenure"] = np.nan
    people.to_csv("a.csv", index=False)
    Path("study.toml").write_text(STUDY)
    status, printed, said = cli("run", "study.toml")
    assert status == 0
    assert (printed + said).count("rows read") == 1
    assert (printed + said).count("3 rows with a missing first-stage regressor") == 1
    assert "See warning [1]" in printed
    page = Path("out/report.html").read_text()
    assert page.count("3 rows with a missing first-stage regressor") == 1
    assert "Do the groups differ?" in page
    with warns(ed.DataWarning):
        young = ed.fit(panel_of(people).select(ages=(25, 40)).residualize("educ + tenure"), RIP)
    close(ed.load("out/young.earndyn").params, young.params, 1e-6)
    assert ed.load("out/rip-male-1.earndyn").n_people == people.query("male == 1")["id"].nunique()
    Path("study.toml").write_text(STUDY.replace("min_count = 1", "min_count = 10"))
    assert "different samples" in cli("run", "study.toml")[2]


def test_the_flag_crosses_groups(people, cli):
    people.to_csv("a.csv", index=False)
    groups = "--groups", "male", "--groups", "low: educ < 16; high: educ == 16"
    found = json.loads(
        cli("bootstrap", "a.csv", *FLAGS, *groups, "--model", "rip", "--reps", 3, "--json")[1]
    )
    assert list(found["groups"])[:2] == ["male = 0, low", "male = 0, high"]
    assert found["groups"]["male = 1, low"]["reps"] == 3
    assert len(json.loads(cli("describe", "a.csv", *FLAGS, *groups, "--json")[1])["groups"]) == 4
    assert "one sample" in cli("moments", "a.csv", *FLAGS, *groups, "--out", "m")[2]


def test_without_a_bound_or_shared_people_likelihoods_get_the_plain_wald_test(small):
    panel = panel_of(small.assign(odd=small["id"] % 2), min_count=1)
    fits = ed.fit_groups(panel, SIMPLE, by="odd", estimator=ed.fit_likelihood)
    values, errors = np.transpose([fit.tidy().loc["noise.var"][:2] for fit in fits.values()])
    ed.save(fits[0], "a")
    with warns(ed.InferenceWarning):
        test = ed.equality_test([ed.load("a"), fits[1]], "noise.var")
    close(test.statistic, np.ptp(values) ** 2 / np.square(errors).sum())


def test_errors_for_a_wrong_model_allow_for_shared_clusters():
    frame = couples(1)
    panel = ed.Panel(frame, id="id", residual="y", cluster="home")
    fits = ed.fit_groups(panel, SIMPLE, by="male", cov_type="misspecified")
    close(ed.equality_test(fits, "level.var_level").statistic, level_gap_by_hand(frame), 1e-3)


def test_a_group_of_few_units_has_no_scale():
    assert permutation_scale(skewed_groups(np.random.default_rng(0), (6, 100), 3)) is None
    assert permutation_scale(skewed_groups(np.random.default_rng(0), (7, 100), 3)) > 1


@pytest.mark.parametrize("scale", [1.01, 1.5])
def test_with_clusters_the_more_cautious_distribution_is_taken(small, scale):
    store = finished(panel_of(small.assign(home=(small["id"] - 1) // 2), cluster="home"))
    cautious = max(stats.chi2.sf(9 / scale, 3), stats.f.sf(9 * 97 / (3 * 99), 3, 97))
    pvalue, name = _pvalue(9, 3, scale, [store], [])
    close(pvalue, cautious)
    assert name.startswith("chi-squared(3) times 1.50" if scale == 1.5 else "F(3, 97)")


@may_warn(ed.InferenceWarning)
def test_groups_with_different_entry_ages_are_noted(small):
    panels = [panel_of(small[small["id"] % 2 == odd]) for odd in (0, 1)]
    for age in (20, 22):
        later = ed.Model(**SIMPLE.components, entry_age=age)
        notes = ed.equality_test([ed.fit(panels[0], SIMPLE), ed.fit(panels[1], later)]).notes
        assert any("different ages" in note for note in notes) == (age == 22)


@pytest.mark.parametrize("null", [(0.8, -1.0), (0.8, 0.0)])
def test_a_null_that_is_out_of_bounds_or_loses_rho_falls_back_on_the_estimates(raw, null):
    fit, names = ed.fit(panel_of(raw), RIP, starts=1), ["persistent.rho", "persistent.var"]
    places = list(fit.params.index.get_indexer(names))
    step = model_estimates_of(fit).one_step(places, np.array(null), False)
    assert not step.is_on_null
    close(step.values, fit.params[names])
    close(step.covariance, fit.cov.loc[names, names])
