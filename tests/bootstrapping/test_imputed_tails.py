"""A replicate fits the Pareto tails of imputed top codes again."""

import numpy as np
import pytest

import earndyn as ed
from earndyn.data.panel import finished
from earndyn.support.archives import read_archive, write_archive
from tests.helpers import close, may_warn, panel_of, repeated, warns

SIMPLE = ed.Model(level=ed.Profile(), noise=ed.ARMA())
JOINT = ed.Model(
    level=ed.Profile(outcome="income", pass_through="spending"),
    noise=ed.ARMA(outcome="income"),
    taste=ed.ARMA(outcome="spending"),
)
CODE = 45_000


def later_rules(panel):
    return panel.trim(0.02).residualize("educ")


def imputed(panel):
    return panel.top_codes("impute", at=CODE)


@pytest.mark.core
@may_warn(ed.InferenceWarning)
@pytest.mark.parametrize(
    ("estimator", "roles"),
    [(ed.fit, {}), (ed.fit, {"weight": "w", "cluster": "firm"}), (ed.fit_likelihood, {})],
)
def test_a_replicate_has_the_censored_estimate_of_its_own_people(raw, estimator, roles):
    panel = imputed(panel_of(raw, **roles))
    boot = ed.bootstrap(estimator(later_rules(panel), SIMPLE), 2, seed=5)
    frame = raw.merge(panel.to_frame()[["id", "year", "log_earnings"]])
    times = frame["id"].map(boot.frequencies(1)).astype(int)
    weights = times * (frame.groupby("id")["w"].transform("mean") if roles else 1)
    logs, code = frame["log_earnings"].copy(), np.log(CODE)
    for (_, year), tail in finished(panel).rows.records.tails.items():
        is_above = (frame["year"] == year) & (logs > tail.threshold)
        is_coded = is_above & (frame["earn"] >= CODE)
        gaps = weights * (logs.clip(upper=code) - tail.threshold)
        excess = gaps[is_above].sum() / weights[is_above & ~is_coded].sum()
        logs[is_coded] = code + (logs[is_coded] - code) * excess / tail.excess

    def estimate(values):
        rows = repeated(frame.assign(earn=np.exp(values)), times, roles.get("cluster"))
        return estimator(later_rules(panel_of(rows, **roles)), SIMPLE).params

    close(boot.draws.loc[1], estimate(logs), 1e-4 if estimator is ed.fit_likelihood else 1e-6)
    assert not np.allclose(boot.draws.loc[1], estimate(frame["log_earnings"]), 2e-3)


@may_warn(ed.InferenceWarning)
@pytest.mark.parametrize(
    ("earnings", "model"), [("earn", SIMPLE), ({"income": "earn", "spending": "spent"}, JOINT)]
)
def test_a_register_sums_its_tails_over_files(raw, tmp_path, earnings, model):
    raw["spent"] = (raw["earn"] * np.exp(0.1 * np.sin(raw.index))).where(raw["id"] % 4 > 0)
    for part, own in raw.groupby(raw["id"] % 3):
        own.to_parquet(tmp_path / f"{part}.parquet")
    roles = {"id": "id", "age": "age", "weight": "w", "earnings": earnings}
    index = {year: 1.02 ** (year - 1990) for year in raw["year"].unique().tolist()}
    panels = ed.read_panel(tmp_path, **roles), ed.Panel(raw, **roles)
    panels = (imputed(panel).deflate(index).select(ages=(27, 43)) for panel in panels)
    fits = (ed.fit(later_rules(panel), model, ed.Design(), starts=1) for panel in panels)
    close(*(ed.bootstrap(fit, 2, seed=1, resample="poisson").draws for fit in fits), 1e-6)


@may_warn(ed.InferenceWarning)
def test_errors_are_the_fits_own_where_a_quarter_is_imputed(raw):
    fit = ed.fit(imputed(panel_of(raw)).residualize("educ"), SIMPLE)
    close(ed.bootstrap(fit, 2000, seed=1).std_errors, fit.std_errors, 0.1)


@may_warn(ed.IdentificationWarning, ed.InferenceWarning)
def test_a_replicate_with_nobody_under_the_code_keeps_the_tail(raw):
    in_tail = raw.loc[raw["earn"].between(CODE / 2, CODE) & (raw["year"] == 1993), "id"]
    raw["firm"] = raw["firm"].mask(raw["id"].isin(in_tail), 300)
    store = finished(imputed(panel_of(raw, cluster="firm")))
    rows, frequency = store.rows.records, (store.rows.records.clusters != 300).astype(float)
    is_same = store.redone(frequency).rows.records.log_earnings == rows.log_earnings
    assert is_same[rows.year == 1993].all() and not is_same.all()


@may_warn(ed.InferenceWarning)
def test_a_checkpoint_that_held_the_tails_is_kept_and_warned_of(raw, tmp_path):
    fit, path = ed.fit(imputed(panel_of(raw)), SIMPLE), tmp_path / "run.checkpoint"
    first = ed.bootstrap(fit, 4, seed=1, checkpoint=path)
    assert not ed.bootstrap(fit, 5, seed=1, checkpoint=path).warnings
    kind, content = read_archive(path)
    older = {key: item for key, item in content.items() if key not in ("refits_tails", "version")}
    write_archive(path, kind, older)
    for reps in (6, 7):
        with warns(ed.InferenceWarning):
            boot = ed.bootstrap(fit, reps, seed=1, checkpoint=path)
        assert boot.draws.iloc[:4].equals(first.draws)
    ed.save(boot, tmp_path / "boot")
    assert ed.load(tmp_path / "boot").warnings == boot.warnings


@may_warn(ed.DataWarning, ed.InferenceWarning)
@pytest.mark.parametrize("at", ["code", None])
def test_a_replicate_refits_a_tail_that_two_ceilings_censor(raw, tmp_path, at):
    raw["code"] = np.where(raw["id"] % 3 == 0, 40_000, 55_000)
    raw["earn"] = raw["earn"].clip(upper=raw["code"])
    panel = panel_of(raw, hours="educ").top_codes(at=at)
    boot = ed.bootstrap(ed.fit(later_rules(panel), SIMPLE), 2, seed=5, resample="poisson")
    frame = raw.merge(panel.to_frame()[["id", "year", "log_earnings"]])
    times = frame["id"].map(boot.frequencies(1)).astype(int)
    logs, seen = frame["log_earnings"] + np.log(frame["educ"]), np.log(frame["earn"])
    for (_, year), tail in finished(panel).rows.records.tails.items():
        threshold = tail.threshold + (np.log(frame["code"]) if at else 0)
        is_above = (frame["year"] == year) & (seen > threshold)
        is_coded = is_above & (frame["earn"] == frame["code"])
        limit = seen if at else seen.clip(upper=seen[is_above & ~is_coded].max())
        gaps, is_seen = (limit - threshold)[is_above], (is_above & ~is_coded)
        close(tail.excess, gaps.sum() / is_seen.sum())
        excess = (times * gaps).sum() / times[is_seen].sum()
        logs[is_coded] = (limit + (logs - limit) * excess / tail.excess)[is_coded]
    rows = repeated(frame.assign(earn=np.exp(logs) / frame["educ"]), times)
    close(boot.draws.loc[1], ed.fit(later_rules(panel_of(rows)), SIMPLE).params, 1e-6)

    for part, own in raw.groupby(raw["id"] % 3):
        own.to_parquet(tmp_path / f"{part}.parquet")
    streamed = ed.read_panel(tmp_path, id="id", age="age", earnings="earn", hours="educ")
    fit = ed.fit(later_rules(streamed.top_codes(at=at)), SIMPLE)
    close(
        ed.bootstrap(fit, 2, seed=1, resample="poisson").draws,
        ed.bootstrap(ed.fit(later_rules(panel), SIMPLE), 2, seed=1, resample="poisson").draws,
        1e-6,
    )
