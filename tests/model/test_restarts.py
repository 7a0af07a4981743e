"""The search's second look, from curved pricing functions. The full study is in bench."""

from dataclasses import replace

import pytest

import earndyn as ed
from earndyn.model import example
from tests.support import close, may_warn


@may_warn("Not identified")
@pytest.mark.parametrize(("seed", "lowest"), [(2, 721.809), (23, 694.599)])
def test_the_default_search_finds_a_minimum_that_its_own_starts_miss(seed, lowest):
    """`lowest` is the best of 60 starts with no restarts, which 2 and 5 of them reach."""
    model = example.example_model(3)
    panel = example.survey(model, example.example_truth(3), seed=seed)
    fit = ed.fit(panel, model, replace(example.DESIGN, order=3))
    assert fit.converged
    close(fit.objective, lowest, 1e-6)
    assert fit.minima["objective"].iloc[1:].is_monotonic_increasing
