import itertools

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from earndyn.estimators.arch.fit import _arch_diagnostic, _fit_yearly_variances, _variances
from earndyn.estimators.arch.squared_shocks import EARLIER_PAIRS, Product, Total, take_sums
from earndyn.estimators.by_person import ByPerson
from earndyn.model import example
from earndyn.support.disclosure import DisclosurePolicy
from tests.helpers import close, may_warn, refuses, repeated, warns
from tests.twins import arch


def estimated(frame, ma=1, **roles):
    return ed.variance_dynamics(ed.Panel(frame, id="id", residual="y", **roles), ma=ma)


def test_the_weights_of_cumulants_match_a_sum_over_all_quadruples():
    random = np.random.default_rng(0)
    loadings, variances = random.normal(size=(4, 5)), random.uniform(0.5, 1, 5)
    seen = np.array([[True, False, True, True]])
    people = ByPerson(
        np.arange(4),
        seen * 1.0,
        seen,
        np.ones((1, 4)),
        np.arange(1),
        None,
        np.zeros(1, dtype=int),
        None,
        DisclosurePolicy(),
        (),
    )
    first, second, weights = np.array([1]), np.array([3]), random.random((2, 5))
    statistics = [Product(first, second, np.ones(1), power) for power in (2, 3)] + [Total(*weights)]
    sums = take_sums(people, loadings, variances, statistics)

    changes = np.diff(loadings[seen[0]], axis=0)
    r = changes.T @ np.linalg.solve(changes * variances @ changes.T, changes)
    tensors = [
        np.einsum("i,j,k,l", r[1], r[1], r[3], r[3]),
        np.einsum("i,j,k,l", r[1], r[1], r[1], r[3]),
        np.einsum("a,b,ai,aj,bk,bl", *weights, r, r, r, r),
    ]
    for tensor, squares, cubes, triples in zip(tensors, sums.squares, sums.cubes, sums.triples):

        def weight(*shocks, tensor=tensor):
            return sum(tensor[order] for order in set(itertools.permutations(shocks)))

        close(squares[0, 2] + squares[2, 0], weight(0, 0, 2, 2), 1e-7)
        close(squares[4, 4] / 3, weight(4, 4, 4, 4), 1e-7)
        close(cubes[3, 1], weight(3, 3, 3, 1), 1e-7)
        close(triples[:, 4], [weight(4, 4, 4 - j, 4 - k) for j, k in EARLIER_PAIRS], 1e-7)


@pytest.mark.parametrize(
    ("settings", "truth"),
    [
        ({"arch": (0.2, 0.25), "person_sd": (0.3, 0.4), "missing": 0.1}, [0.2, 0.25, 0.09, 0.16]),
        ({"person_sd": (0.5, 0.5), "skew": -1.0}, [0, 0, 0.25, 0.25]),
    ],
)
def test_arch_is_found_only_where_it_is(settings, truth):
    found = estimated(arch.frame_of(arch.panel_values(30_000, years=10, seed=1, **settings)))
    assert list(found.params.index[:2]) == ["permanent.arch", "transitory.arch"]
    assert ((found.params - [*truth, 0.3]).abs() < 3 * found.std_errors).all()
    assert (found.std_errors[:2] < [0.08, 0.025]).all()
    assert found.test.pvalue < 1e-6 if truth[0] else found.test.pvalue > 0.01
    close(found.year_effects["variance"]["transitory"][1995], 0.05 * 1.04, 0.06)
    assert "Test of no ARCH" in found.summary()


@may_warn(ed.IdentificationWarning)
def test_a_weight_counts_as_copies_in_one_cluster():
    frame = arch.frame_of(arch.panel_values(1500, years=7, ma=0))
    frame = frame.assign(w=1 + frame["id"] % 2, family=frame["id"])
    weighted = estimated(frame, 0, weight="w")
    copied = estimated(repeated(frame, frame["w"]), 0, cluster="family")
    close(weighted.params, copied.params, 0, 2e-3)
    close(weighted.std_errors, copied.std_errors, 0.02)


def test_a_panel_without_yearly_runs_is_refused():
    frame = arch.frame_of(arch.panel_values(200, years=14))
    for kept in (frame["year"] % 2 == 0, frame["year"] < 1994):
        with refuses("ma consecutive years"):
            estimated(frame[kept])


def test_earnings_that_never_change_are_refused():
    frame = arch.frame_of(arch.panel_values(200))
    with refuses("Nobody's earnings change"):
        estimated(frame.assign(y=frame.groupby("id")["y"].transform("mean")))


@may_warn(ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_the_last_wave_is_not_split_by_those_who_enter_in_it():
    """Beside a level that is all but free, they identify it only in exact arithmetic."""
    panel = ed.Panel(example.men(), id="pid", age="age", earnings="labinc")
    panel = panel.residualize("educ + age").select(years=(1985, 1994))
    assert ed.variance_dynamics(panel).year_effects.xs(1994, level="year").isna().all(axis=None)
    errors = _fit_yearly_variances(panel, ByPerson.of(panel, "The test"), 1).tidy()["std_error"]
    assert np.isnan(errors["permanent.var[1994]"]) and errors["permanent.var[1993]"] < 0.02


@pytest.mark.parametrize(
    ("value", "share", "category", "words"),
    [
        (-0.11, 0.1, ed.SpecificationWarning, "cannot be negative"),
        (0.38, 0.1, ed.InferenceWarning, "tails so heavy"),
        (0.2, 0.6, ed.InferenceWarning, "One person or cluster"),
    ],
)
def test_a_doubtful_coefficient_is_warned_of(value, share, category, words):
    found = _arch_diagnostic("transitory.arch", value, 0.05, share, False)
    assert found.warns and found.category is category and words in found.text
    for sound in (-0.09, 0.36):
        assert _arch_diagnostic("transitory.arch", sound, 0.05, 0.4, False) is None


@may_warn(ed.IdentificationWarning, ed.InferenceWarning)
def test_shocks_that_are_large_together_are_warned_of():
    random, shape = np.random.default_rng(0), (6000, 7)
    permanent, transitory = random.normal(0, 0.2, (2, *shape)) * random.choice([0.3, 1.4], shape)
    with warns(ed.SpecificationWarning, "come in the same years"):
        estimated(arch.frame_of(permanent.cumsum(axis=1) + transitory), 0)


@may_warn(ed.IdentificationWarning, ed.InferenceWarning, ed.SpecificationWarning)
def test_yearly_variances_that_did_not_converge_are_warned_of(monkeypatch):
    monkeypatch.setattr(ed.LikelihoodFit, "converged", False)
    with warns(ed.ConvergenceWarning, "yearly variances did not converge"):
        estimated(arch.frame_of(arch.panel_values(200, years=6, ma=0)), 0)


@pytest.mark.parametrize("ma", [0, 2])
def test_one_person_with_a_long_run_is_not_enough(ma):
    values = arch.panel_values(150, years=5 + ma)
    values[1:, 1:], values[0] = np.nan, np.arange(5 + ma)
    with refuses("ma consecutive years"):
        estimated(arch.frame_of(values), ma)


def test_a_shock_with_no_identified_variance_is_refused():
    waves = np.arange(2000, 2002)
    params = pd.Series(np.nan, [f"permanent.var[{wave}]" for wave in waves])
    with refuses("ma consecutive years"):
        _variances(waves, waves, params.fillna(0.1), params)
