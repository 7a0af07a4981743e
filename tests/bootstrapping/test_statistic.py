"""bootstrap_statistic, against the core's bootstrap and against resamples made by hand."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from tests.helpers import RIP, close, panel_of, read, refuses, repeated, warns


def variance(panel):
    return panel.to_frame()["residual"].var()


def by_year(panel):
    return panel.to_frame().groupby("year")[["residual"]].var()


@pytest.mark.parametrize("resample", ["multinomial", "poisson"])
@pytest.mark.parametrize("design", [{}, {"cluster": "firm", "weight": "w"}])
def test_a_fit_as_the_statistic_repeats_the_fits_own_bootstrap(raw, design, resample):
    panel = panel_of(raw, **design).trim(0.01).select(min_waves=3).residualize("educ + age")
    options = {"seed": 3, "resample": resample}
    expected = ed.bootstrap(ed.fit(panel, RIP), 3, **options)
    boot = ed.bootstrap_statistic(panel, lambda p: ed.fit(p, RIP, diagnostics=False), 3, **options)
    close(boot.draws, expected.draws, 0, 2e-5)
    assert boot.frequencies(1).equals(expected.frequencies(1))


def test_a_resample_is_the_panel_of_a_file_that_repeats_people(raw):
    def rules(frame):
        panel = panel_of(frame, cluster="firm").select(where="educ > 10").trim(0.02)
        return panel.assign(n="person_count()").select(where="n > 3").residualize("tenure")

    def statistic(panel):
        groups = ed.describe(panel, by="educ")
        sizes = {"people": panel.n_people, "firms": panel.to_frame()["cluster"].nunique()}
        return sizes | {key: own.by_year["residual_variance"].mean() for key, own in groups.items()}

    boot = ed.bootstrap_statistic(rules(raw), statistic, 2, seed=5)
    times = raw["id"].map(boot.frequencies(1)).fillna(0).astype(int)
    close(boot.draws.loc[1], list(statistic(rules(repeated(raw, times, "firm"))).values()))


def test_several_outcomes_are_drawn_together(raw):
    raw["other"] = raw["earn"].where(raw["educ"] > 10) * 2
    panel = ed.Panel(raw.dropna(), id="id", age="age", earnings={"a": "earn", "b": "other"})
    boot = ed.bootstrap_statistic(panel, lambda p: p.to_frame()[["a", "b"]].var(), 4, seed=1)
    close(boot.draws["a"], boot.draws["b"])
    assert boot.draws["a"].nunique() == 4


def test_the_standard_error_of_a_mean_is_the_textbooks(raw):
    first = raw.drop_duplicates("id")
    statistic = lambda panel: panel.to_frame(["educ"]).drop_duplicates("id")["educ"].mean()  # noqa: E731
    boot = ed.bootstrap_statistic(panel_of(raw), statistic, 300, seed=1)
    close(boot.params["statistic"], first["educ"].mean())
    close(boot.std_errors, first["educ"].sem(), 0.12)
    close(boot.fit.std_errors, boot.std_errors)
    test = ed.wald_test(boot.fit, {"statistic": 12})
    close(test.statistic, ((boot.params - 12) / boot.std_errors) ** 2)


def test_threads_processes_and_checkpoints_change_nothing(small):
    small.to_csv("men.csv", index=False)
    panel = read("men.csv").residualize("educ")
    expected = ed.bootstrap_statistic(panel, by_year, 6, seed=2)
    assert expected.params.index[0] == "residual[1997]"
    ed.bootstrap_statistic(panel, by_year, 3, seed=2, checkpoint="run")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for options in ({"threads": 2}, {"executor": pool}, {"checkpoint": "run"}):
            boot = ed.bootstrap_statistic(panel, by_year, 6, seed=2, **options)
            assert boot.draws.equals(expected.draws)
    with refuses("another run"):
        ed.bootstrap_statistic(panel, lambda p: 2 * by_year(p), 6, seed=2, checkpoint="run")


def test_failures_and_missing_values_are_counted(small):
    panel = panel_of(small)
    usual = variance(panel)

    def failing(resample):
        return 1 / int(variance(resample) <= usual)

    def lacking(resample):
        value = variance(resample)
        return {"always": value, "sometimes": value if value <= usual else np.nan}

    with warns(ed.ConvergenceWarning) as given:
        boot = ed.bootstrap_statistic(panel, failing, 20, seed=1)
    with warns(ed.InferenceWarning):
        partial = ed.bootstrap_statistic(panel, lacking, 20, seed=1)
    assert list(boot.failures) == list(partial.draws.index[partial.draws["sometimes"].isna()])
    assert not partial.failures
    assert "ZeroDivisionError" in str(given[-1].message)
    close(partial.std_errors, partial.draws.std())
    assert boot.verdict.level == partial.verdict.level == "doubtful"


def test_a_bug_in_the_function_is_not_counted_as_a_failure(small):
    panel = panel_of(small)
    with pytest.raises(TypeError):
        ed.bootstrap_statistic(panel, lambda p: 1.0 if p is panel else None + 1, 2, seed=1)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        ("variance", "Pass a function"),
        (lambda panel: panel, "of type Panel"),
        (lambda panel: np.zeros(2001), "not a value for each row"),
        (lambda panel: {"a": "one"}, "a is not a number"),
        (lambda panel: pd.Series([1, 2], ["a", "a"]), "a twice"),
        (lambda panel: np.inf, "no finite value"),
    ],
)
def test_what_is_no_statistic_is_refused(small, function, cause):
    with refuses(cause):
        ed.bootstrap_statistic(panel_of(small), function, 2, seed=1)


def test_a_statistic_has_a_report_but_no_decomposition_or_figure(small):
    boot = ed.bootstrap_statistic(panel_of(small), variance, 5, seed=1)
    assert boot.outcomes == ()
    assert f"{boot.params.iloc[0]:.4f}" in ed.write_report(boot, "report").read_text()
    for ask in (boot.decomposition, boot.decomposition_errors, lambda: ed.figure_names(boot)):
        with refuses("has no model"):
            ask()


def test_it_is_saved_unless_a_minimum_count_is_in_force(small):
    boot = ed.bootstrap_statistic(panel_of(small), by_year, 5, seed=1)
    ed.save(boot, "boot.earndyn")
    assert ed.load("boot.earndyn").summary() == boot.summary()
    with refuses("unknown number of people"):
        ed.save(ed.bootstrap_statistic(panel_of(small, min_count=5), by_year, 5, seed=1), "other")


def test_groups_that_share_clusters_are_compared_by_their_joint_draws(raw):
    panel = panel_of(raw, cluster="firm")
    options = {"estimator": ed.bootstrap_statistic, "function": variance, "reps": 30, "seed": 1}
    with refuses("did not draw together"):
        ed.equality_test(ed.fit_groups(panel, by="educ", **options))
    boots = ed.fit_groups(
        panel, by={"a": "educ < 16", "b": "educ == 16"}, **options, resample="poisson"
    )
    gap, draws = boots["a"].params - boots["b"].params, boots["a"].draws - boots["b"].draws
    close(ed.equality_test(boots).statistic, gap**2 / draws.var())


def test_a_joint_test_needs_enough_draws(small):
    boot = ed.bootstrap_statistic(panel_of(small), by_year, 12, seed=1)
    assert ed.wald_test(boot.fit, {"residual[1997]": 0.3}).distribution.startswith("F(1, 11)")
    with refuses("at least 60"):
        ed.wald_test(boot.fit, {"residual": 0.3})
    single = ed.bootstrap_statistic(panel_of(small), lambda p: [variance(p), 1], 1, seed=1)
    assert single.fit.std_errors.isna().to_dict() == {"statistic[0]": True, "statistic[1]": True}


def test_a_function_that_merges_the_copies_of_a_person_is_noticed(raw):
    panel = ed.Panel(raw.rename(columns={"id": "pid"}), id="pid", age="age", earnings="earn")

    def within(column):
        return lambda p: p.to_frame(["pid"]).groupby(column)["residual"].count().mean()

    ed.bootstrap_statistic(panel, within("id"), 10, seed=1)
    with warns(ed.InferenceWarning):
        ed.bootstrap_statistic(panel, within("pid"), 10, seed=1)


def test_a_checkpoint_knows_its_function_and_obeys_the_minimum_count(small):
    panel = panel_of(small)
    ed.bootstrap_statistic(panel, variance, 3, seed=1, checkpoint="run")
    with refuses("other values"):
        ed.bootstrap_statistic(panel, lambda _: variance(panel), 3, seed=1, checkpoint="run")
    with refuses("unknown number of people"):
        ed.bootstrap_statistic(panel_of(small, min_count=5), variance, 3, seed=1, checkpoint="new")


def test_few_clusters_are_warned_of(small):
    panel = panel_of(small.assign(state=small["id"] % 4), cluster="state")
    with warns(ed.InferenceWarning, "4 clusters"):
        assert ed.bootstrap_statistic(panel, variance, 3, seed=1).verdict.level == "doubtful"
