"""What makes fits quick changes no answer: diagnostics=False, cached tapes, and threads."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

import earndyn as ed
from earndyn.inference.group_gaps import _best_options, _Option, gap_statistic
from earndyn.model import example, tape_cache
from earndyn.numerics.dense import well_conditioned_inverse
from tests.helpers import RIP, close, may_warn, panel_of, refuses, warns


@pytest.mark.parametrize("options", [{}, {"cov_type": "misspecified"}, {"weights": "efficient"}])
def test_without_diagnostics_a_fit_has_the_same_estimates_and_says_so(raw, options, tmp_path):
    panel = panel_of(raw).residualize("educ + age")
    full, quick = (ed.fit(panel, RIP, diagnostics=flag, **options) for flag in (True, False))
    assert quick.params.equals(full.params) and quick.std_errors.equals(full.std_errors)
    ed.save(quick, tmp_path / "fit")
    for result in (quick, ed.load(tmp_path / "fit"), ed.bootstrap(quick, 3, seed=1)):
        assert result.verdict.level == "not judged" and not result.verdict.conclusions
        assert "diagnostics=False" in result.summary()
    assert full.verdict.is_judged
    with refuses("diagnostics"):
        ed.fit(panel, RIP, diagnostics="no")


@may_warn(ed.ConvergenceWarning, ed.IdentificationWarning, ed.InferenceWarning)
def test_without_diagnostics_a_fit_that_does_not_converge_still_warns(raw):
    with warns(ed.ConvergenceWarning):
        fit = ed.fit(panel_of(raw), ed.presets.esp(), diagnostics=False, max_iterations=1)
    assert fit.verdict.level == "doubtful"


def test_the_report_and_tests_say_that_a_fit_was_not_judged(raw, tmp_path, monkeypatch):
    monkeypatch.setattr("earndyn.reporting.drawing.render", lambda figure, kind: b"")
    groups = ed.fit_groups(
        panel_of(raw.assign(odd=raw["id"] % 2)), RIP, by="odd", diagnostics=False
    )
    with warns(ed.InferenceWarning):
        ed.equality_test(groups)
    page = ed.write_report(groups[0], tmp_path / "report.html").read_text("utf-8")
    assert "Verdict: not judged" in page and "checks that give most of them were skipped" in page


@may_warn(ed.ConvergenceWarning, ed.IdentificationWarning, ed.InferenceWarning)
def test_cached_tapes_and_threads_change_nothing():
    model = example.example_model(2, ma=1)
    panels = [
        example.survey(example.example_model(3), example.example_truth(3), 1500, s) for s in (1, 2)
    ]

    def numbers(panel, threads, **options):
        fit = ed.fit(panel, model, example.DESIGN, starts=1, threads=threads, **options)
        tables = fit.conf_int(), fit.decomposition_errors(), fit.decomposition(measure="share")
        return np.concatenate([table.to_numpy().ravel() for table in tables])

    tape_cache.forget_tapes()
    afresh = numbers(panels[0], 1)
    tape_cache.forget_tapes()
    numbers(panels[1], 2), numbers(panels[0], 2, bounded=False)
    numbers(panels[0], 2, fix={"transitory.ma[1]": 0.2})
    for threads in (2, 5):
        assert np.array_equal(numbers(panels[0], threads), afresh, equal_nan=True)


def test_a_users_own_class_is_never_taken_for_an_earlier_one():
    @dataclass(frozen=True, repr=False)
    class Own(ed.ByYear):
        pass

    assert tape_cache.content_key(ed.presets.rip()) == tape_cache.content_key(ed.presets.rip())
    assert tape_cache.content_key(ed.presets.rip()) != tape_cache.content_key(ed.presets.hip())
    for item in (Own(), lambda: 1, close):
        assert tape_cache.content_key(item) != tape_cache.content_key(item)


def test_the_cache_keeps_to_its_size(raw, monkeypatch):
    monkeypatch.setattr(tape_cache, "_MOST_TERMS", 12_000)
    ed.fit(panel_of(raw), RIP)
    assert 0 < sum(tape.n_terms for tape in tape_cache._tapes.values()) <= 12_000


@pytest.mark.parametrize("seed", range(5))
def test_the_quick_inverse_is_given_only_where_no_eigenvalue_is_small(seed):
    random = np.random.default_rng(seed)
    vectors = np.linalg.qr(random.normal(size=(12, 12)))[0]
    sound, weak = ((vectors * np.geomspace(least, 1, 12)) @ vectors.T for least in (1e-4, 0.9e-9))
    close(well_conditioned_inverse(sound, 1e-9), np.linalg.inv(sound), 1e-7)
    assert well_conditioned_inverse(weak, 1e-9) is None
    assert well_conditioned_inverse(-sound, 1e-9) is None


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_groups_accepted_points_are_chosen_as_by_the_whole_statistic(seed, is_shared):
    random, n_groups, size = np.random.default_rng(seed), 4, 3
    correlation = np.corrcoef(random.normal(size=(n_groups * size, 30)))
    correlation *= 1 if is_shared else np.kron(np.eye(n_groups), np.ones((size, size)))
    options = [
        [_Option(3 * random.normal(size=size), random.uniform(0.5, 2, size), c) for c in (0, 1, 2)]
        for _ in range(n_groups)
    ]

    def statistic(choice):
        values, errors, costs = map(np.hstack, zip(*(own[i] for own, i in zip(options, choice))))
        joint = correlation * np.outer(errors, errors)
        return gap_statistic(values, joint, n_groups)[0] + costs.sum()

    best = [0] * n_groups
    for group in [*range(n_groups)] * 2:
        best = min(([*best[:group], i, *best[group + 1 :]] for i in range(3)), key=statistic)
    assert _best_options(options, correlation) == best


def test_the_bench_command_gives_a_rate_for_every_preset(cli, monkeypatch):
    monkeypatch.setattr("earndyn.cli.throughput.short_benchmark.__defaults__", (0.01,))
    status, printed, _ = cli("bench", "--people", 1000, "--threads", 2, "--json")
    rows = json.loads(printed)["rows"]
    assert status == 0
    assert {row["model"].partition(",")[0].replace("-", "_") for row in rows} == set(
        ed.presets.__all__
    ) - {"gkos"}  # That is a process for simulated moments, whose bootstrap has no such rate.
    assert all(row["all_threads"] > 0 and 0 < row["serial_share"] <= 1 for row in rows)
    assert cli("bench", "--people", 5)[0] == 2
