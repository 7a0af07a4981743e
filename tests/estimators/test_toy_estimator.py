"""A new estimator in one file. docs/contributing.md walks through it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.estimators.by_person import ByPerson
from earndyn.estimators.entry import Estimator
from earndyn.estimators.registry import register
from earndyn.results.estimator_result import EstimatorResult
from earndyn.results.model_free import ModelFreeEstimates
from tests.helpers import close, panel_of


class AutocovarianceEstimates(ModelFreeEstimates):
    """The mean product of a person's residuals in waves that are 0, 1, ... apart."""

    kind = "autocovariances"
    title = "Autocovariances"


def autocovariances(panel, *, lags=2):
    """Estimate the autocovariances, with standard errors from each person's influence."""
    people = ByPerson.of(panel, "autocovariances")
    values, influences = {}, []
    for lag in range(lags + 1):
        later, earlier = slice(lag, None), slice(0, len(people.waves) - lag)
        weights = people.weights[:, later] * (people.seen[:, later] & people.seen[:, earlier])
        products = (weights * people.values[:, later] * people.values[:, earlier]).sum(1)
        pairs = weights.sum(1)
        values[f"autocovariance[{lag}]"] = mean = products.sum() / pairs.sum()
        influences.append((products - mean * pairs) / pairs.sum())
    estimates = AutocovarianceEstimates.of(
        panel,
        pd.Series(values),
        people.covariance(np.column_stack(influences)),
        repeat=partial(autocovariances, lags=lags),
        smallest_count=np.count_nonzero(pairs),
    )
    return EstimatorResult(estimates)


register(Estimator(AutocovarianceEstimates, EstimatorResult))
# The estimator ends here.


@pytest.fixture
def panel(raw):
    return panel_of(raw.query("year <= 1996")).residualize("educ")


def test_it_agrees_with_the_descriptives(panel):
    expected = ed.describe(panel).autocovariances["autocovariance"][:3]
    close(autocovariances(panel).params, expected)


def test_it_saves_and_loads(panel, tmp_path):
    result = autocovariances(panel)
    for original in (result, ed.bootstrap(result, 5, seed=1)):
        ed.save(original, tmp_path / "toy.earndyn")
        loaded = ed.load(tmp_path / "toy.earndyn")
        assert loaded.summary() == original.summary()
        pd.testing.assert_frame_equal(loaded.tidy(), original.tidy())


def test_it_goes_in_a_table_beside_a_fit(panel):
    result = autocovariances(panel)
    table = ed.table({"toy": result, "model": ed.fit(panel, ed.presets.rip())})
    close(table.to_frame()["toy", "estimate"].dropna(), result.params)
    assert "autocovariance[2]" in table.to_text()
    assert "Persistence" in table.to_latex()


def test_it_runs_by_group(raw):
    raw = raw.query("year <= 1996")
    groups = ed.fit_groups(panel_of(raw), by="educ", estimator=autocovariances, lags=1)
    close(groups[12].params, autocovariances(panel_of(raw.query("educ == 12")), lags=1).params)
    assert ed.equality_test(groups).pvalue > 0.01
    assert ed.table(groups).to_frame().shape == (2, 3 * 5)


def test_its_bootstrap_agrees_with_its_influence_functions(panel):
    result = autocovariances(panel)
    close(ed.bootstrap(result, 200, seed=1).std_errors, result.std_errors, 0.15)


def test_it_takes_wald_tests_and_the_delta_method(panel):
    result = autocovariances(panel)
    (a, b, _), cov = result.params, result.cov.to_numpy()
    gradient = np.array([-b / a**2, 1 / a, 0])
    ratio = ed.delta_method(result, lambda p: p["autocovariance[1]"] / p["autocovariance[0]"])
    close(ratio["std_error"], np.sqrt(gradient @ cov @ gradient), 1e-6)
    close(ed.wald_test(result, {"autocovariance[0]": 0.2}).statistic, (a - 0.2) ** 2 / cov[0, 0])
