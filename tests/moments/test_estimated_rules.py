"""Standard errors allow for trimming limits and Pareto tails, which are themselves estimates."""

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.data.panel import finished
from earndyn.moments.estimated_rules.ties import variance_from_ties
from earndyn.moments.sample import moments_of
from earndyn.moments.sums import shard_sums
from earndyn.results.result import contents_of
from tests.helpers import close, may_warn, warns

SIMPLE = ed.Model(level=ed.Profile(), noise=ed.ARMA())
SURVEYED = {"weight": "w", "cluster": "home"}


def survey(size, waves=4, seed=0):
    """Skewed and heavy-tailed, with gaps."""
    random = np.random.default_rng(seed)
    shape = size, waves
    person, wave = np.indices(shape).reshape(2, -1)
    noise = random.normal(size=shape) * np.where(random.random(shape) < 0.1, 2.5, 0.7)
    noise -= 2 * (random.random(shape) < 0.05)
    level = 0.4 * random.normal(size=(size, 1))
    educ = random.integers(0, 3, size)[person]
    frame = pd.DataFrame({"id": person, "year": 2000 + wave, "educ": educ, "home": person // 2})
    frame["y"] = 10 + 0.2 * educ + (level + 0.3 * noise).ravel()
    frame["c"] = 9 + (level + 0.2 * random.normal(size=shape)).ravel()
    frame["w"], frame["age"] = random.uniform(0.3, 2, size)[person], 27 + person % 4 + wave
    return frame[random.random(len(frame)) < 0.9].reset_index(drop=True)


def panel_of(frame, **more):
    return ed.Panel(frame, **{"id": "id", "log_earnings": "y"} | more)


def variances_of_variances(panel):
    moments = ed.sample_moments(panel, covariance=True)
    is_variance = moments.table["year"] == moments.table["year2"]
    return moments.covariance.diagonal()[is_variance]


@pytest.mark.parametrize(("size", "weight"), [(150, None), (3000, "w"), (60_000, None)])
def test_a_trimmed_variance_has_tukey_and_mclaughlins_error(size, weight):
    """It is that of the winsorised squares' sum, over the weight that is kept."""
    frame = survey(size, 3)
    frame["y"] -= frame.groupby("year")["y"].transform("mean")
    panel = ed.Panel(frame, id="id", residual="y", weight=weight).trim(0.04, on="residuals")
    expected = []
    for year, kept in panel.to_frame().groupby("year"):
        rows = frame[frame["year"] == year]
        weights = rows[weight] if weight else pd.Series(1.0, rows.index)
        winsorised = rows["y"].clip(kept["residual"].min(), kept["residual"].max())
        gaps = winsorised**2 - np.average(winsorised**2, weights=weights)
        expected.append(((weights * gaps) ** 2).sum() / weights[winsorised == rows["y"]].sum() ** 2)
    close(variances_of_variances(panel), expected)


RULES = {
    "earnings": lambda panel: panel.trim(0.05).residualize("educ"),
    "residuals": lambda panel: panel.residualize("educ").trim(0.05, on="residuals"),
    "both": lambda panel: panel.trim(0.02).residualize("educ").trim(0.04, on="residuals"),
    "balanced first": lambda panel: panel.trim(0.05).select(min_waves=4).residualize("educ"),
    "balanced last": lambda panel: panel.trim(0.05).residualize("educ").select(min_waves=4),
    "changes": lambda panel: panel.changes(1).trim(0.05).residualize("educ"),
}


def resampled_variances(panel, design, draws=500):
    """The rules are redone on people who are counted a Poisson number of times."""
    moments, store = moments_of(ed.sample_moments(panel, design)), finished(panel)
    cells, random = moments.source.slot_cell, np.random.default_rng(1)
    units = pd.factorize(store.rows.unit_labels)[0]
    found = []
    for _ in range(draws):
        shard = store.redone(random.poisson(1, len(units))[units].astype(float)).shard
        sums = shard_sums(moments.design.order, moments.design.differences, 1, shard)
        products, weights = (np.bincount(cells[cells >= 0], row[cells >= 0]) for row in sums[:2])
        found.append(products / weights)
    return np.var(found, axis=0)


@pytest.mark.parametrize(
    ("rules", "design", "roles"),
    [
        *((rules, {"order": 3}, {}) for rules in RULES),
        ("earnings", {"differences": 1}, {}),
        ("both", {"order": 3}, SURVEYED | {"age": "age"}),
        ("both", {}, {"log_earnings": {"income": "y", "consumption": "c"}}),
    ],
)
def test_errors_of_moments_are_those_of_redoing_the_rules(rules, design, roles):
    panel, design = RULES[rules](panel_of(survey(6000), **roles)), ed.Design(**design)
    moments = moments_of(ed.sample_moments(panel, design))
    resampled = resampled_variances(panel, design)
    is_variance = np.isin(np.arange(len(resampled)), moments.mix.variance_cells)
    is_third = moments.mix.order == 3

    def ratio(own, cells):
        return np.sqrt(np.mean(own.variances()[cells] / resampled[cells]))

    for cells in (is_variance, ~is_variance & ~is_third, is_third):
        assert not cells.any() or abs(ratio(moments, cells) - 1) < 0.06
    assert ratio(moments.with_rules_known(), is_variance) < ratio(moments, is_variance) - 0.03


@pytest.mark.parametrize(
    ("estimator", "roles"),
    [
        (ed.fit, {}),
        (ed.fit, SURVEYED),
        pytest.param(ed.fit_likelihood, SURVEYED, marks=pytest.mark.monte_carlo),
    ],
)
def test_errors_of_a_fit_are_the_bootstraps(estimator, roles):
    """On average: one sample's bootstrap hangs on the few gaps between the rows at its limits."""
    panels = (RULES["both"](panel_of(survey(2000, seed=seed), **roles)) for seed in range(4))
    fits = [estimator(panel, SIMPLE) for panel in panels]
    ratios = [fit.tidy()["std_error"] / ed.bootstrap(fit, 250, seed=1).std_errors for fit in fits]
    close(np.mean(ratios, axis=0), 1, 0.08)
    assert "trimming allowed for" in fits[0].summary()


@pytest.mark.parametrize(
    ("sizes", "budget"),
    [([2, 9, 2, 1, 3, 12, 1, 1, 15], 10), ([20] * 30, 200), ([40, 300], 100), ([30, 1, 50], 75)],
)
def test_the_variance_from_ties_is_that_of_redrawn_ties(sizes, budget):
    beyond = np.random.default_rng(0).poisson([*sizes, *[1] * 60], (40_000, len(sizes) + 60))
    beyond = beyond.cumsum(axis=1)
    dropped = np.where(beyond <= budget, beyond, 0).max(axis=1)
    expected = dropped.var() - 2 * np.cov(dropped, beyond[:, -1])[0, 1]
    close(variance_from_ties(np.append(0, np.cumsum(sizes)), budget), expected, 0.2)
    close(variance_from_ties(np.arange(2 * budget), budget), 0, atol=1e-3)


def test_errors_allow_for_limits_that_jump_over_ties():
    """Against fresh samples, trimmed by a plain twin. It holds on average over where limits fall:
    a sample cannot tell how close its population's limit is to the edge of a heap."""
    samples = np.sort(np.round(np.random.default_rng(0).normal(size=(2000, 2000)) * 4) / 4)
    ratios = []
    for dropped in range(15, 85, 5):
        kept = (samples >= samples[:, [dropped]]) & (samples <= samples[:, [-dropped - 1]])
        spread = np.mean(samples**2, axis=1, where=kept).std()
        for values in samples[dropped : dropped + 4]:
            tied = pd.DataFrame({"id": range(2000), "year": 2000, "y": values})
            untied = tied.assign(y=values + 1e-9 * tied["id"])
            panels = (ed.Panel(frame, id="id", residual="y") for frame in (tied, untied))
            found = [variances_of_variances(panel.trim(dropped / 2000))[0] for panel in panels]
            ratios.append(np.sqrt(found) / spread)
    with_ties, as_if_smooth = np.mean(ratios, axis=0)
    assert abs(with_ties - 1) < 0.06 and as_if_smooth < 0.92


@may_warn(ed.DataWarning, ed.InferenceWarning)
@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize(
    ("at", "roles"), [(10.8, {}), (10.8, {"hours": "h"}), ("code", {}), ("reached", {"hours": "h"})]
)
def test_an_imputed_tail_adds_what_refitting_it_does(weight, at, roles):
    """A person's score is the estimate's slope in their weight. Those under the code have no draw,
    so theirs is found by making the panel again. The tail's threshold stays in its bin."""
    frame = survey(400, 2).assign(w=lambda rows: rows["w"] if weight else 1.0)
    frame["code"] = 10.8 - 0.3 * (frame["id"] % 2) * (at != 10.8)
    frame["y"], frame["h"] = frame["y"].clip(upper=frame["code"]), 30 + frame["id"] % 13
    frame["reached"] = frame["code"].where(frame["y"] == frame["code"])

    def moments(rows):
        panel = panel_of(rows, weight="w", **roles).top_codes("impute", at=at, tail=0.3)
        panel = panel.deflate({2000: 1.0, 2001: 1.3}).residualize("educ")
        return moments_of(ed.sample_moments(panel, ed.Design(order=3)))

    found = moments(frame)
    people, scores = found.labelled_contributions(found.identity(), found.sample)
    lower = frame.loc[frame["reached"] < 10.8, "id"][:1]
    for person in [*frame.sort_values("y")["id"].iloc[[10, -150, -130, -60, -1]], *lower]:
        heavier = frame.assign(w=frame["w"] * (1 + 1e-6 * (frame["id"] == person)))
        slope = (moments(heavier).sample - found.sample) / 1e-6
        close(scores[people == person][0], slope, 1e-3, 1e-8)


@may_warn(ed.DataWarning, ed.InferenceWarning)
@pytest.mark.parametrize("estimator", [ed.fit, ed.fit_likelihood])
def test_a_fit_says_which_rules_it_allows_for(estimator, tmp_path):
    panel = panel_of(survey(1500)).top_codes("impute", at=10.7).trim(0.01).residualize("educ")
    fit = estimator(panel, SIMPLE)
    ed.save(fit, tmp_path / "fit")
    assert "imputed top codes and trimming allowed" in ed.load(tmp_path / "fit").summary()
    plain = estimator(ed.Panel(panel.to_frame(), id="id", residual="residual"), SIMPLE)
    assert (fit.tidy()["std_error"] > 1.02 * plain.tidy()["std_error"]).all()


@may_warn(ed.DataWarning, ed.InferenceWarning)
def test_a_limit_that_is_stuck_on_a_tie_adds_nothing():
    frame = survey(4000)
    frame["y"] -= frame.groupby("year")["y"].transform("mean")
    is_tied = frame["y"].abs().between(0.9, 1.7)
    frame["y"] = frame["y"].mask(is_tied, 1.2 * np.sign(frame["y"]))
    panel = ed.Panel(frame, id="id", residual="y").trim(0.025, on="residuals")
    assert panel.n_observations < len(frame)
    fixed = ed.Panel(panel.to_frame(), id="id", residual="residual")
    close(variances_of_variances(panel), variances_of_variances(fixed))


@pytest.mark.parametrize("outcomes", ["y", {"income": "y", "consumption": "c"}])
@may_warn(ed.DataWarning, ed.InferenceWarning)
def test_a_register_finds_the_same_marginal_rows_among_ties(tmp_path, outcomes):
    frame = survey(3000).round({"y": 2, "c": 2})
    frame["c"] = frame["c"].mask(frame["id"] % 3 == 0)
    for part, own in frame.groupby(frame["id"] % 3):
        own.to_parquet(tmp_path / f"{part}.parquet")
    roles = {"id": "id", "age": "age", "weight": "w", "log_earnings": outcomes}
    found = [
        ed.sample_moments(
            panel.top_codes("impute", at=10.2).trim(0.03).select(min_waves=3).residualize("educ"),
            covariance=True,
            correct_first_stage=True,
        ).covariance
        for panel in (ed.read_panel(tmp_path, **roles), ed.Panel(frame, **roles))
    ]
    close(*found, 1e-7, 1e-14)


@pytest.mark.parametrize("weights", ["count", "diagonal", "optimal"])
@pytest.mark.parametrize("cluster", [None, "home"])
def test_estimates_stay_and_saved_moments_give_the_same_errors(tmp_path, weights, cluster):
    panel = RULES["earnings"](panel_of(survey(2000), cluster=cluster))
    fit = ed.fit(panel, SIMPLE, weights=weights)
    as_given = ed.Panel(
        panel.to_frame(), id="id", residual="residual", cluster=cluster and "cluster"
    )
    plain = ed.fit(as_given, SIMPLE, weights=weights)
    close(fit.params, plain.params, 1e-6)
    assert (fit.std_errors > 1.05 * plain.std_errors).all()
    ed.save(ed.sample_moments(panel, covariance=True), tmp_path / "moments")
    again = ed.fit(ed.load(tmp_path / "moments"), SIMPLE, weights=weights)
    close([again.params, again.std_errors], [fit.params, fit.std_errors], 1e-6)


def test_a_trim_that_drops_nothing_adds_nothing():
    panel = panel_of(survey(80))
    close(variances_of_variances(panel.trim(0.01)), variances_of_variances(panel))


def test_under_a_minimum_count_no_two_covariances_differ_by_a_limit(tmp_path):
    panel = panel_of(survey(2000), min_count=10).residualize("educ").trim(0.05, on="residuals")
    ed.save(ed.sample_moments(panel, covariance=True), tmp_path / "moments")
    saved = ed.load(tmp_path / "moments")
    assert moments_of(saved).covariance_for_weights is None
    fit = ed.fit(saved, SIMPLE, weights="optimal")
    close(np.linalg.inv(contents_of(fit).weights), saved.covariance, 1e-6)
    close(ed.fit(saved, SIMPLE).std_errors, ed.fit(panel, SIMPLE).std_errors, 0.01)


@may_warn(ed.DataWarning, ed.InferenceWarning)
def test_a_top_code_as_large_as_the_trim_is_valued_where_it_lies_and_warned_of():
    """The coded have their mean, far above the rest. A plain twin redraws the sample."""
    values = np.sort(np.random.default_rng(0).normal(size=2000))
    values[-100:] = 3.0
    frame = pd.DataFrame({"id": range(2000), "year": 2000, "y": values})
    draws = np.sort(np.random.default_rng(1).choice(values, (1000, 2000)))
    kept = (draws >= draws[:, [100]]) & (draws <= draws[:, [-101]])
    panel = ed.Panel(frame, id="id", residual="y").trim(0.05)
    close(variances_of_variances(panel) ** 0.5, np.mean(draws**2, axis=1, where=kept).std(), 0.15)

    frame = survey(2000)
    is_coded = frame.groupby("year")["y"].rank(pct=True) > 0.95
    panel = panel_of(frame.assign(y=frame["y"].mask(is_coded & (frame["year"] == 2001), 11.5)))
    with warns(ed.InferenceWarning, "In 2001 a trimming threshold is at the edge of a large tie"):
        assert ed.fit(panel.trim(0.05), SIMPLE).verdict.level == "doubtful"
    assert not ed.fit(panel.trim(0.01), SIMPLE).verdict.warnings


@may_warn(ed.DataWarning, ed.InferenceWarning)
def test_an_outcome_keeps_its_codes_by_row_beside_another():
    frame = survey(800, 2).assign(code=lambda rows: 10.8 - 0.3 * (rows["id"] % 2))
    frame["y"] = frame["y"].clip(upper=frame["code"])
    income = panel_of(frame).top_codes(at="code")
    spending = panel_of(frame, log_earnings="c").top_codes(at=9.5, seed=1)
    both = ed.sample_moments(ed.join_outcomes(y=income, c=spending), covariance=True)
    for panel in (income, spending):
        for variance in variances_of_variances(panel):
            assert np.isclose(both.covariance.diagonal(), variance, 1e-6, 0).any()
