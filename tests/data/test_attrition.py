"""The table, test and weights for attrition, against a NumPy logit and simulated leaving."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import earndyn as ed
from tests.helpers import RIP, RIP_TRUTH

COLUMNS = {"id": "id", "age": "age", "log_earnings": "y"}
pytestmark = pytest.mark.filterwarnings("ignore::earndyn.IdentificationWarning")


def everyone(people, seed):
    panel = ed.simulate(
        RIP, RIP_TRUTH, people=people, years=range(1990, 1998), ages=(25, 59), seed=seed
    )
    frame = panel.to_frame().rename(columns={"residual": "y"})
    return frame.assign(educ=frame["id"] % 3, w=1 + frame["id"] % 2, home=frame["id"] // 2)


def leaving(frame, seed, strength=1.0):
    """People far from the mean leave more often, and never return."""
    z = (frame["y"] / frame.groupby("year")["y"].transform("std")).clip(-3, 3)
    stays = expit(2.8 + strength * (0.3 * z - 0.3 * z**2) - 0.2 * frame["educ"])
    left = pd.Series(np.random.default_rng(seed).random(len(frame)) > stays, frame.index)
    return frame[left.groupby(frame["id"]).cumsum() - left == 0]


@pytest.fixture(scope="module")
def stayers():
    return leaving(everyone(3000, 1), 2)


def twin(frame, times=1):
    """Return the rows at risk, the logit's design matrix, its estimates and the weights."""
    frame = frame.copy()
    by_year, by_id = frame.groupby("year")["y"], frame["id"]
    z = ((frame["y"] - by_year.transform("mean")) / by_year.transform("std", ddof=0)).clip(-3, 3)
    so_far = z.groupby(by_id).expanding()
    x = pd.DataFrame({"z": z, "z2": z**2, "mean": so_far.mean().droplevel(0)})
    x["sd"], x["first"] = so_far.std(ddof=0).droplevel(0), ~by_id.duplicated()
    x["age"], x["age2"] = frame["age"] / 10 - 4, (frame["age"] / 10 - 4) ** 2
    dummies = [pd.get_dummies(frame["educ"], drop_first=True), pd.get_dummies(frame["year"])]
    x = pd.concat([x, *dummies], axis=1).drop(columns=1997).to_numpy(float)
    frame["stays"] = by_id.duplicated(keep="last")
    at_risk = ((frame["year"] < 1997) & (frame["age"] < frame["age"].max())).to_numpy()
    w, stays = (frame["w"] * times).to_numpy() * at_risk, frame["stays"].to_numpy()
    b = minimize(
        lambda b: w @ np.logaddexp(0, np.where(stays, -1, 1) * (x @ b)),
        np.zeros(x.shape[1]),
        jac=lambda b: (w * (expit(x @ b) - stays)) @ x,
        hess=lambda b: (x.T * w * expit(x @ b) * expit(-x @ b)) @ x,
        method="trust-exact",
    ).x
    p = pd.Series(expit(x @ b), frame.index)
    scores = pd.DataFrame(x * (w * (stays - p.to_numpy()))[:, None]).groupby(frame["home"].values)
    influence = scores.sum() @ np.linalg.inv((x.T * (w * p * (1 - p)).to_numpy()) @ x)
    rate = frame["year"].map(frame[at_risk].groupby("year")["stays"].mean()).fillna(1)
    factors = [chance / chance.groupby(by_id).cumprod() for chance in (p, rate)]
    weights = frame["w"] * np.minimum(factors[0], 10 * factors[1])
    return frame[at_risk], b[:4], (influence.T @ influence).to_numpy()[:4, :4], weights


def test_the_logit_its_test_and_the_weights_are_those_of_a_numpy_twin(stayers):
    panel = ed.Panel(stayers, **COLUMNS, weight="w", cluster="home")
    at_risk, slopes, covariance, weights = twin(stayers)
    result = ed.attrition(panel.trim(0.01).select(min_waves=3), "C(educ)")
    np.testing.assert_allclose(result.params, slopes, atol=1e-5)
    np.testing.assert_allclose(result.cov, covariance, rtol=1e-4)
    assert result.test.statistic == pytest.approx(
        slopes @ np.linalg.solve(covariance, slopes), 1e-4
    )
    assert result.test.pvalue < 1e-6
    assert (
        result.by_year["left"].tolist()
        == (~at_risk["stays"]).groupby(at_risk["year"]).sum().tolist()
    )
    assert result.by_earnings["at_risk"].sum() == len(at_risk)
    assert result.by_earnings["rate"].idxmax() == 1
    assert np.ptp(result.by_earnings["at_risk"]) < 0.05 * len(at_risk) / 5
    weighted = panel.weight_for_attrition("C(educ)")
    np.testing.assert_allclose(weighted.to_frame()["weight"], weights, rtol=1e-5)
    pd.testing.assert_series_equal(ed.attrition(weighted).params, result.params)


def test_the_weights_restore_the_variances_of_everyone():
    frame = everyone(40_000, 3)
    panels = [ed.Panel(rows, **COLUMNS) for rows in (frame, leaving(frame, 4))]
    panels.append(panels[1].weight_for_attrition("C(educ)"))
    truth, biased, weighted = (ed.describe(p).by_year["total_variance"][1997] for p in panels)
    assert biased < 0.9 * truth and weighted == pytest.approx(truth, rel=0.025)


def test_the_test_holds_its_level_where_leaving_ignores_earnings():
    frame = everyone(1500, 5)
    pvalues = [
        ed.attrition(ed.Panel(leaving(frame, s, 0), **COLUMNS)).test.pvalue for s in range(80)
    ]
    assert 0.35 < np.mean(pvalues) < 0.65 and np.mean(np.array(pvalues) < 0.05) < 0.13


def prepared(panel):
    return panel.top_codes(at=1.2).weight_for_attrition("educ").trim(0.01).residualize("educ")


@pytest.mark.parametrize("estimator", [ed.fit, ed.fit_likelihood])
def test_a_replicate_estimates_the_weights_again(stayers, estimator):
    panel = ed.Panel(stayers, **COLUMNS, weight="w").weight_for_attrition("C(educ)")
    model = ed.Model(level=ed.Profile(), transitory=ed.ARMA(ar=1))
    boot = ed.bootstrap(estimator(panel, model), 2, seed=1)
    times = stayers["id"].map(boot.frequencies(1))
    for weights, is_same in ((twin(stayers, times)[3], True), (twin(stayers)[3], False)):
        drawn = stayers.assign(w=weights * times)[times > 0]
        again = estimator(ed.Panel(drawn, **COLUMNS, weight="w", weights_by="year"), model)
        assert np.allclose(again.params, boot.draws.loc[1], rtol=1e-3) == is_same


def test_a_register_has_the_same_weights_test_and_replicates(stayers, tmp_path):
    for part, own in stayers.groupby(stayers["id"] % 3):
        own.to_parquet(tmp_path / f"{part}.parquet", index=False)
    panels = ed.Panel(stayers, **COLUMNS), ed.read_panel(tmp_path, **COLUMNS)
    results = [ed.attrition(panel, "C(educ)") for panel in panels]
    for title, table in results[0].tables.items():
        pd.testing.assert_frame_equal(table, results[1].tables[title], rtol=1e-6)
    fits = [ed.fit(prepared(panel), RIP, diagnostics=False) for panel in panels]
    pd.testing.assert_frame_equal(*(fit.tidy() for fit in fits), rtol=1e-5)
    draws = [ed.bootstrap(fit, 2, seed=1, resample="poisson").draws for fit in fits]
    pd.testing.assert_frame_equal(*draws, rtol=1e-4)
    with pytest.raises(ed.EarndynError, match="in memory"):
        ed.bootstrap(results[1], 2, seed=1)


def test_several_outcomes_are_each_weighted_again_in_a_replicate(stayers):
    both = ed.Panel(stayers.assign(c=stayers["y"][::-1].values), id="id", age="age",
                    log_earnings={"a": "y", "b": "c"}).weight_for_attrition()  # fmt: skip
    level = ed.Model(
        level=ed.Profile(outcome="a"), noise=ed.ARMA(outcome="a"), other=ed.ARMA(outcome="b")
    )
    joint = ed.bootstrap(ed.fit(both, level, diagnostics=False), 2, seed=1).draws
    alone = ed.Model(level=ed.Profile(), noise=ed.ARMA())
    single = ed.bootstrap(ed.fit(both.outcome("a"), alone, diagnostics=False), 2, seed=1).draws
    pd.testing.assert_frame_equal(joint[single.columns], single, rtol=1e-5)


def test_gaps_and_old_age_are_not_leaving_and_nobody_leaving_changes_nothing():
    frame = everyone(400, 1)
    inner = frame["id"].duplicated() & frame["id"].duplicated(keep="last")
    panel = ed.Panel(frame[~(inner & (frame.index % 5 == 0))], **COLUMNS)
    np.testing.assert_allclose(panel.weight_for_attrition().to_frame()["weight"], 1, atol=1e-8)
    with pytest.raises(ed.EarndynError, match="Fewer than 20 people leave"):
        ed.attrition(panel)


def test_the_result_is_saved_tabulated_and_protected(stayers, tmp_path):
    result = ed.attrition(ed.Panel(stayers, **COLUMNS, min_count=5))
    ed.save(result, tmp_path / "a.earndyn")
    assert ed.load(tmp_path / "a.earndyn").summary() == result.summary()
    assert "Last earnings" in ed.table(result).to_latex()
    strict = ed.attrition(ed.Panel(stayers, **COLUMNS, min_count=result.smallest_count + 1))
    assert strict.by_earnings.empty and (strict.by_year["left"] > result.smallest_count).all()
    fit = ed.fit(ed.Panel(stayers, **COLUMNS).weight_for_attrition("educ"), RIP)
    assert "inverse-probability" in fit.methods() and "also includes `educ`" in fit.methods()


def test_uneven_weights_and_wrong_orders_are_named(stayers):
    panel = ed.Panel(stayers, **COLUMNS)
    for wrong in (lambda p: p.top_codes(at=1), lambda p: p.changes(), lambda p: p.drop_edges()):
        with pytest.raises(ed.EarndynError, match="weight_for_attrition"):
            wrong(panel.weight_for_attrition())
    with pytest.raises(ed.EarndynError, match="before trim"):
        panel.trim().weight_for_attrition()
    rare = (stayers["educ"] > 0) | (stayers["year"] < 1993) | (stayers["id"] % 60 == 0)
    with pytest.warns(ed.DataWarning, match="very uneven"):
        ed.Panel(stayers[rare], **COLUMNS).weight_for_attrition("C(educ) * C(year)")
