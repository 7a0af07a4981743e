"""The search's second look, from curved pricing functions. The full study is in bench."""

import pytest

import earndyn as ed
from earndyn.model import example
from tests.support import may_warn


@may_warn("Not identified", "fit about as well", "fits about as well")
@pytest.mark.parametrize("seed", [6, 17])
def test_the_default_search_finds_a_minimum_that_its_own_starts_miss(seed, monkeypatch):
    model = example.example_model(3)
    panel = example.survey(model, example.example_truth(3), seed=seed)
    fit = ed.fit(panel, model, example.DESIGN)
    assert fit.converged
    assert fit.minima["objective"].iloc[1:].is_monotonic_increasing
    monkeypatch.setattr("earndyn.optimisation.search._RESTART_ROUNDS", 0)
    assert fit.objective < 0.999 * ed.fit(panel, model, example.DESIGN, starts=6).objective
