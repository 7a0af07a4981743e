"""Correlated shocks and variances fixed as a share, against formulas by hand."""

import numpy as np
import pytest

import earndyn as ed
from tests.helpers import close, panel_of, refuses

pytestmark = pytest.mark.filterwarnings("ignore::earndyn.IdentificationWarning")
SPOUSES = ed.Model(
    his=ed.RandomWalk(outcome="he"),
    his_noise=ed.ARMA(outcome="he"),
    her=ed.RandomWalk(outcome="she", correlated_with="his"),
    her_noise=ed.ARMA(outcome="she", correlated_with="his_noise"),
)
# Blundell, Pistaferri and Saporta-Eksten (2016), Table 3.
TRUTH = {
    "his.var": 0.0303, "her.var": 0.0382, "her.cov": 0.0027,
    "his_noise.var": 0.0275, "her_noise.var": 0.0125, "her_noise.cov": 0.0058,
}  # fmt: skip


@pytest.fixture(scope="module")
def couples():
    return ed.simulate(SPOUSES, TRUTH, people=20_000, years=range(1999, 2011, 2), ages=(30, 57))


def test_two_year_changes_covary_as_by_hand(couples):
    table = ed.model_moments(couples, SPOUSES, TRUTH, ed.Design(differences=2))
    table = table[table["outcome"] != table["outcome2"]]
    lag = (table["year"] - table["year2"]).abs()
    close(table["model"], np.select([lag == 0, lag == 2], [2 * 0.0027 + 2 * 0.0058, -0.0058]))


@pytest.mark.parametrize(
    "estimate", [lambda p, m: ed.fit(p, m, ed.Design(differences=2)), ed.fit_likelihood]
)
def test_the_spouses_covariances_are_recovered(couples, estimate, tmp_path):
    fit = estimate(couples, SPOUSES)
    assert max(abs(fit.params[name] - v) / fit.std_errors[name] for name, v in TRUTH.items()) < 3.5
    ed.save(fit, tmp_path / "a")
    assert ed.load(tmp_path / "a").model == SPOUSES
    assert "Covariance with his noise shocks" in ed.table(fit).to_text()
    assert "have a constant covariance" in " ".join(fit.methods().split())


def test_components_of_one_outcome_share_their_covariance():
    model = ed.Model(lasting=ed.RandomWalk(), passing=ed.ARMA(correlated_with="lasting"))
    truth = {"lasting.var": 0.02, "passing.var": 0.06, "passing.cov": -0.01}
    panel = ed.simulate(model, truth, people=100_000, years=range(1, 5))
    fit = ed.fit(panel, model, fix={"passing.cov": -0.01})
    close(fit.decomposition().loc[3], [0.05, 0.05, 0.1, 0.1], 0.02)
    close(ed.income_process(model, truth, ages=(20, 24)).check["variance"][22], 0.1)


def test_what_is_not_modelled_is_refused(couples):
    walk, noise = ed.RandomWalk(), ed.ARMA(correlated_with="a")
    for pattern, components in {
        "Did you mean|must be": {"aa": walk, "b": noise},
        "no other RandomWalk": {"a": ed.Profile(), "b": noise},
        "two correlated pairs": {"a": walk, "b": noise, "c": noise},
        "time_aggregation": {"a": ed.RandomWalk(time_aggregation=True), "b": noise},
    }.items():
        with refuses(pattern):
            ed.Model(**components)
    with refuses("cannot be scaled"):
        ed.Scaled(noise)
    with refuses("correlation above one"):
        ed.simulate(SPOUSES, TRUTH | {"her.cov": 0.1}, people=10, years=[1, 2])
    with refuses("Third moments of correlated"):
        ed.fit(couples.outcome("he"), ed.Model(a=walk, b=noise), ed.Design(order=3))
    with refuses("variances that change"):
        ed.fit_likelihood(
            couples.outcome("he"), ed.Model(a=ed.RandomWalk(var=ed.ByYear()), b=noise)
        )


@pytest.mark.parametrize(
    "estimate",
    [ed.fit, ed.fit_likelihood, lambda *a, **k: ed.fit(*a, ed.Design(differences=1), **k)],
)
def test_measurement_error_as_a_share_of_the_variance(raw, estimate):
    panel, model = panel_of(raw).residualize("educ"), ed.presets.rip(measurement_error=True)
    fit = estimate(panel, model, fix={"measurement.var": "13%"})
    close(fit.params["measurement.var"], 0.13 * (panel.to_frame()["residual"] ** 2).mean())
    assert "transitory.var" not in fit.unidentified


def test_a_share_is_of_its_own_outcome_in_levels(couples):
    fit = ed.fit(couples, SPOUSES, fix={"her_noise.var": "2%"}, diagnostics=False)
    close(fit.params["her_noise.var"], 0.02 * (couples.to_frame()["she"] ** 2).mean())
    with refuses("only changes"):
        ed.fit(couples.changes(2), SPOUSES, fix={"her_noise.var": "2%"})
    with refuses("Only a component's `var`"):
        ed.fit(couples, SPOUSES, fix={"her.cov": "2%"})
