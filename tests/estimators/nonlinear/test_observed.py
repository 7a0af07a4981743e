import json

import numpy as np
import pytest
from scipy.optimize import linprog

import earndyn as ed
from earndyn.estimators.nonlinear.regression import quantile_regression
from tests.helpers import close, refuses, repeated
from tests.twins.nonlinear import panel_from, simulated


@pytest.fixture(scope="module")
def frame():
    return simulated("nonlinear", 600, 1, gaps=0.1)[0]


@pytest.mark.parametrize(("rows", "rank"), [(300, 0.1), (300, 0.5), (12_000, 0.92)])
def test_a_regression_solves_its_linear_program(rows, rank):
    random = np.random.default_rng(rows)
    x = np.vander(random.standard_t(5, rows), 4)
    y, weights = x[:, 2] + random.standard_t(3, rows), random.uniform(0.2, 3, rows)
    bounds = np.column_stack([(rank - 1) * weights, rank * weights])
    dual = linprog(-y, A_eq=x.T, b_eq=np.zeros(4), bounds=bounds)
    close(quantile_regression(x, y, weights, rank), -dual.eqlin.marginals, 0, 1e-6)


def test_the_papers_couples(shared):
    path, known = shared / "data/psid_couples.csv", shared / "cases/nonlinear.json"
    expected = json.loads(known.read_text())["observed"]
    found = ed.quantile_autoregression(ed.read_panel(path, id="id", age="age", residual="residual"))
    close(found.persistence(), expected["rho"], 0, 1e-6)
    close(found.params.filter(like="past["), expected["points"], 0, 1e-6)
    close(found.dispersion()["estimate"], expected["dispersion"], 0, 1e-6)
    close(found.skewness()["estimate"], expected["skewness"], 0, 1e-6)


def test_a_weight_counts_as_copies_and_copies_in_a_cluster_add_no_precision(frame):
    frame = frame.assign(w=1 + frame["id"] % 3, home=frame["id"])
    weighted = ed.quantile_autoregression(panel_from(frame, weight="w"), knots=5)
    copies = ed.quantile_autoregression(
        panel_from(repeated(frame, frame["w"]), cluster="home"), knots=5
    )
    close(weighted.params, copies.params, 0, 1e-5)
    assert 0.9 < (weighted.std_errors / copies.std_errors).median() < 1.1


def test_standard_errors_agree_with_the_bootstrap(frame):
    found = ed.quantile_autoregression(panel_from(frame), knots=5, degree=2)
    ratios = found.std_errors / ed.bootstrap(found, 60, seed=1).std_errors
    assert 0.85 < ratios.median() < 1.2 and 0.75 < ratios["mean_persistence"] < 1.3


def test_a_longer_step_takes_pairs_further_apart():
    panel = panel_from(simulated("AR(1)", 3000, 2)[0])
    one, two = (ed.quantile_autoregression(panel, knots=3, degree=1, step=k) for k in (None, 4))
    close(two.params["mean_persistence"] / one.params["mean_persistence"], 0.9, 0.02)
    first, second = panel.years[:2]
    rows = panel.to_frame().query(f"year != {second}")
    fewer = ed.quantile_autoregression(ed.Panel(rows, id="id", residual="residual"), knots=3)
    assert fewer.n_observations == 4 * 3000 and str(first) in fewer.verdict.notes[-1]
    with refuses("two waves 1 year apart"):
        ed.quantile_autoregression(panel, step=1)
    with refuses("at least 12,000 people"):
        ed.quantile_autoregression(panel_from(simulated("AR(1)", 3000, 2)[0], min_count=1000))
