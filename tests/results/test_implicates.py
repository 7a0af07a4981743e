"""Several implicates, fitted apart and pooled by Rubin's rules."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import earndyn as ed
from tests.helpers import RIP

COLUMNS = {"id": "id", "age": "age", "earnings": "earn"}
M = 4
SIMPLE = ed.Model(level=ed.Profile(), transitory=ed.ARMA())
pytestmark = pytest.mark.filterwarnings("ignore::earndyn.IdentificationWarning")


@pytest.fixture(scope="module")
def copies(_raw):
    """A tenth of the rows are imputed, each implicate with a spread of its own."""
    random = np.random.default_rng(2)
    is_imputed = random.random(len(_raw)) < 0.1
    noise = (random.normal(0, 0.2 + 0.03 * m, len(_raw)) * is_imputed for m in range(M))
    frames = (_raw.assign(earn=_raw["earn"] * np.exp(e), m=m + 1) for m, e in enumerate(noise))
    return pd.concat(frames, ignore_index=True)


def read(copies, **options):
    return ed.Panel(copies, **COLUMNS, implicate="m", **options)


def prepared(panel):
    return panel.trim(0.01).residualize("educ")


@pytest.fixture(scope="module")
def panel(copies):
    return prepared(read(copies))


@pytest.fixture(scope="module")
def fit(panel):
    return ed.fit(panel, RIP)


def apart(copies):
    return [prepared(ed.Panel(rows, **COLUMNS)) for _, rows in copies.groupby("m")]


def rubin(values, covariances):
    between = (1 + 1 / M) * np.cov(np.transpose(values))
    total = np.mean(covariances, axis=0) + between
    return np.mean(values, axis=0), total, (M - 1) * (total.diagonal() / between.diagonal()) ** 2


ESTIMATORS = {
    "count": lambda p: ed.fit(p, SIMPLE),
    "efficient": lambda p: ed.fit(p, RIP, weights="efficient", diagnostics=False),
    "misspecified": lambda p: ed.fit(p, SIMPLE, cov_type="misspecified"),
    "likelihood": lambda p: ed.fit_likelihood(p, RIP),
    "attrition": lambda p: ed.attrition(p.select(where="year <= 1991 + id % 12")),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimates_covariances_and_intervals_follow_rubins_rules(copies, panel, name, tmp_path):
    fits = [ESTIMATORS[name](each) for each in apart(copies)]
    mean, total, degrees = rubin([f.params for f in fits], [f.cov for f in fits])
    pooled = ESTIMATORS[name](panel)
    np.testing.assert_allclose(pooled.params, mean, rtol=1e-8)
    np.testing.assert_allclose(pooled.cov, total, rtol=1e-7)
    assert pooled.n_people == fits[0].n_people
    if name != "likelihood":  # Its intervals rest on the robust covariance.
        upper = mean + stats.t.ppf(0.975, degrees) * np.sqrt(total.diagonal())
        np.testing.assert_allclose(
            pooled.conf_int()["upper"], upper, rtol=1e-2 if name == "count" else 1e-3
        )
    ed.save(pooled, tmp_path / "pooled.earndyn")
    loaded = ed.load(tmp_path / "pooled.earndyn")
    pd.testing.assert_frame_equal(loaded.tidy(), pooled.tidy())
    assert name == "attrition" or "4, pooled by Rubin's rules" in loaded.summary()


def test_sample_moments_are_pooled_and_can_be_fitted_later(copies, panel, fit, tmp_path):
    each = [ed.sample_moments(one, covariance=True) for one in apart(copies)]
    mean, total, _ = rubin([m.table["sample"] for m in each], [m.covariance for m in each])
    moments = ed.sample_moments(panel, covariance=True)
    np.testing.assert_allclose(moments.table["sample"], mean)
    np.testing.assert_allclose(moments.covariance, total, atol=1e-14)
    ed.save(moments, tmp_path / "m.earndyn")
    later = ed.fit(ed.load(tmp_path / "m.earndyn"), RIP)
    assert (np.abs(later.params - fit.params) < 0.05 * fit.std_errors).all()
    np.testing.assert_allclose(later.std_errors, fit.std_errors, rtol=0.03)


def test_a_cell_that_an_implicate_lacks_is_the_mean_of_the_others(copies):
    is_lost = (copies["m"] == 2) & (copies["year"] == 1990) & (copies["age"] < 30)
    panel = read(copies[~is_lost])
    cells = [ed.sample_moments(panel.implicate(m)).table for m in panel.implicates]
    expected = pd.concat(cells).groupby(["group", "year", "year2"])["sample"].mean()
    moments = ed.sample_moments(panel, covariance=True)
    pooled = moments.table.set_index(["group", "year", "year2"])["sample"]
    assert len(cells[1]) < len(cells[0]) and np.isfinite(moments.covariance).all()
    pd.testing.assert_series_equal(pooled.sort_index(), expected)
    with pytest.raises(ed.EarndynError, match="Only some implicates have the parameters"):
        yearly = ed.Model(level=ed.Profile(), noise=ed.ARMA(var=ed.ByYear()))
        ed.fit(read(copies.query("m != 2 or year > 1990")), yearly)


def test_the_bootstrap_has_rubins_variance_and_resumes(copies, tmp_path):
    panel = read(copies).residualize("educ")
    fit = ed.fit(panel, SIMPLE)
    alone = ed.fit(panel.implicate(1), SIMPLE)
    assert fit.std_errors["transitory.var"] > 1.15 * alone.std_errors["transitory.var"]
    ed.bootstrap(fit, 10, seed=1, checkpoint=tmp_path / "run")
    boot = ed.bootstrap(fit, 1200, seed=1, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(boot.std_errors, fit.std_errors, rtol=0.06)
    np.testing.assert_allclose(boot.draws[:12], ed.bootstrap(fit, 12, seed=1, threads=1).draws)
    own = ed.bootstrap_statistic(panel, lambda p: ed.fit(p, SIMPLE, diagnostics=False), 4, seed=1)
    np.testing.assert_allclose(own.draws, boot.draws[:4], rtol=1e-3)


def test_implicates_that_are_equal_change_no_test(_raw):
    pair = prepared(read(pd.concat([_raw.assign(m=m) for m in (1, 2)])))

    def tests(p):
        fit, likelihood = ed.fit(p, RIP), ed.fit_likelihood(p, RIP)
        return [
            test.pvalue
            for test in (
                ed.overidentification_test(fit, method="asymptotic"),
                ed.compare(ed.fit(p, RIP, fix={"persistent.rho": 0.75}), fit),
                ed.hausman_test(fit, likelihood),
                ed.levels_vs_differences(fit, ed.fit(p, RIP, ed.Design(differences=1))),
                ed.macurdy_test(p),
                ed.equality_test(ed.fit_groups(p, SIMPLE, by={"a": "w < 3", "b": "w > 1"})),
            )
        ]

    np.testing.assert_allclose(tests(pair), tests(pair.implicate(1)), rtol=0.05)


def test_descriptions_are_averaged_and_frames_are_stacked(copies, panel, fit):
    each = apart(copies)
    mean = np.mean([ed.describe(one).by_year for one in each], axis=0)
    np.testing.assert_allclose(ed.describe(panel).by_year.iloc[:, 1:], mean[:, 1:])
    mean = np.mean([one.first_stage.coefficients for one in each], axis=0)
    np.testing.assert_allclose(panel.first_stage.coefficients, mean)
    for changes in (0, 1):
        data = [ed.fit(one, SIMPLE).decomposition(changes=changes)["data"] for one in each]
        np.testing.assert_allclose(
            fit.decomposition(changes=changes)["data"], np.mean(data, 0), 2e-3
        )
    sizes = panel.to_frame().groupby("implicate").size()
    assert sizes.tolist() == [one.n_observations for one in each]
    assert pickle.loads(pickle.dumps(panel)).implicates == (1, 2, 3, 4)
    assert "in 4 implicates" in repr(panel) and "Rubin's rules" in fit.methods()
    rip = [ed.closed_forms(one, ma=0).rip for one in each]
    expected = rubin([t["estimate"] for t in rip], [np.diag(t["std_error"] ** 2) for t in rip])[1]
    np.testing.assert_allclose(
        ed.closed_forms(panel, ma=0).rip["std_error"] ** 2, expected.diagonal()
    )


def test_implicates_that_disagree_are_warned_of(_raw):
    frames = [_raw.assign(m=m, earn=_raw["earn"] ** (1 + m / 4)) for m in range(3)]
    with pytest.warns(ed.EarndynWarning) as caught:
        ed.fit(read(pd.concat(frames)), SIMPLE)
    assert any("implicates disagree" in str(warning.message) for warning in caught)


def test_what_cannot_be_pooled_is_refused(panel, fit):
    for work in (lambda: ed.sample_posterior(panel, RIP, seed=1), lambda: ed.smooth(fit)):
        with pytest.raises(ed.EarndynError, match=r"panel.implicate\(1\)"):
            work()
    with pytest.raises(ed.EarndynError, match="wald_test"):
        ed.compare(ed.fit_likelihood(panel, SIMPLE), ed.fit_likelihood(panel, RIP))
    with pytest.raises(ed.EarndynError, match="Choose from 1, 2, 3"):
        panel.implicate(0)
    assert len(ed.smooth(fit, panel.implicate(2))) > 0
