"""Limits, memory, Ctrl-C and executors. `python -m bench limits interrupts` has the times."""

import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pyreadstat
import pytest

import earndyn as ed
from earndyn.data.readers import interrupts
from earndyn.model import dated as bound
from earndyn.model.algebra import program
from earndyn.moments import cells, sample
from earndyn.numerics import dense
from earndyn.support.errors import OutOfMemoryError, within_memory
from earndyn.support.processes import Processes
from earndyn.support.runtime import executor_width, interruptible, map_in_order, progress_bar
from earndyn.support.scratch import Scratch, scratch_place
from tests.helpers import RIP, close, may_warn, panel_of, read, refuses


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def jobs(raw):
    random = np.random.default_rng(0)
    return raw.assign(**{name: random.integers(0, 80, len(raw)) for name in ("a", "b", "c")})


def test_too_many_terms_are_refused_from_counts(jobs):
    panel = panel_of(jobs)

    def attempt():
        with refuses("493,039 or more first-stage terms"):
            panel.residualize("C(a):C(b):C(c)", by=None)

    assert peak_of(attempt) < 50e6


@pytest.mark.core
@may_warn(ed.DataWarning)
@pytest.mark.parametrize("by", ["year", None])
def test_a_sparse_first_stage_is_the_same_regression(jobs, by, tmp_path, monkeypatch):
    jobs = jobs[jobs["year"] < 1994].assign(a=jobs["a"] % 35, when=jobs["tenure"] + 1990)
    formula = "C(a) * when + C(educ) + poly(age, 2)"
    for part, rows in jobs.groupby(jobs["id"] % 2):
        rows.to_parquet(tmp_path / f"{part}.parquet")
    design = ed.Design(order=3, age_groups=[(25, 44)])

    def answers(panel):
        panel = panel.residualize(formula, by=by)
        fit = ed.fit(panel, RIP, design, fix={"persistent.rho": 0.8})
        draws = ed.bootstrap(fit, 2, seed=1, resample="poisson").draws
        return panel.first_stage.coefficients, fit.moments["sample"], fit.std_errors, draws

    found = [answers(panel_of(jobs, weight="w")), answers(read(tmp_path, weight="w"))]
    monkeypatch.setattr("earndyn.data.expressions.formula._FEW_TERMS", 1000)
    for expected, *sparse in zip(answers(panel_of(jobs, weight="w")), *found):
        for ours in sparse:
            close(ours, expected, 1e-5, 1e-7)


def test_a_large_category_takes_no_dense_matrix(jobs):
    jobs["many"] = np.random.default_rng(1).integers(0, 300, len(jobs))
    panel = panel_of(jobs)
    panel.residualize("C(a) + tenure", by=None)  # Imports are no part of it.
    assert peak_of(lambda: panel.residualize("C(many) + tenure", by=None)) < 8 * 300 * len(jobs)


@pytest.fixture(scope="module")
def long():
    noise = ed.Model(noise=ed.ARMA())
    return ed.simulate(noise, {"noise.var": 1}, people=300, years=range(1950, 1990), ages=(20, 79))


@pytest.mark.parametrize("design", [{}, {"by": "cohort"}, {"min_count": 12, "min_age": 10}])
def test_cells_are_counted_before_they_are_formed(long, design, monkeypatch):
    design = ed.Design(order=3, **design)
    size = len(ed.sample_moments(long, design).table)
    monkeypatch.setattr(sample, "MAX_CELLS", 0)
    monkeypatch.setattr(cells, "MAX_CELLS", size)
    assert len(ed.sample_moments(long, design).table) == size
    monkeypatch.setattr(sample, "assemble", None)
    for limit in (size - 1, size // 2):
        monkeypatch.setattr(cells, "MAX_CELLS", limit)
        with refuses("cells or so"):
            ed.sample_moments(long, design)


def test_terms_are_counted_before_they_are_built(long, monkeypatch):
    model = ed.presets.lochner_shin(2, ma=1)
    moments = sample.take_moments(long, ed.Design(order=3))
    calendar = bound.calendar_for(model, moments.cross_section, moments.mix)
    size = (
        bound.MomentProgram(bound.DatedModel(model, calendar), moments.mix)
        .stated[0]
        .program.n_terms
    )
    monkeypatch.setattr(sample, "MAX_CELLS", 0)
    monkeypatch.setattr(program, "MAX_TERMS", int(1.15 * size))
    monkeypatch.setattr(sample, "assemble", None)
    with pytest.raises(TypeError, match="not callable"):
        ed.fit(long, model)
    monkeypatch.setattr(program, "MAX_TERMS", int(0.85 * size))
    with refuses("terms in the model's moments"):
        ed.fit(long, model)


@pytest.mark.core
def test_too_many_derivatives_are_refused_before_they_are_stored():
    tape = program.Program()
    parameters = np.array([tape.new_parameter() for _ in range(2000)])
    sums = tape.total(parameters, scale=np.full((500, 1), 2.0))
    with refuses("limit of 100 million steps"):
        tape.write(tape.total(sums, scale=np.full((401, 1), 2.0)))


def test_too_many_clusters_are_refused_before_the_search(raw, monkeypatch):
    monkeypatch.setattr("earndyn.moments.contributions.MAX_ARRAY", 1000)
    monkeypatch.delattr("earndyn._core.minimise")
    with refuses("300 people or clusters by 4 columns"):
        ed.fit(panel_of(raw, cluster="firm"), RIP)


def test_running_out_of_memory_is_a_clear_error(raw, monkeypatch):
    monkeypatch.setattr(sample, "assemble", lambda *arguments: np.empty(2**56))
    with refuses(r"Out of memory \(Unable to allocate.*streamed") as caught:
        ed.fit(panel_of(raw), RIP)
    assert isinstance(caught.value, MemoryError)


@pytest.fixture
def ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_ends_the_reading_of_an_spss_file(raw, tmp_path, ctrl_c, monkeypatch):
    pyreadstat.write_sav(raw, tmp_path / "a.sav")
    reached = []

    def readinto(self, buffer, real=interrupts._StoppableFile.readinto):
        reached.append(self.tell())
        if 200_000 < self.tell() < 300_000:
            ctrl_c()
        return real(self, buffer)

    monkeypatch.setattr(interrupts._StoppableFile, "readinto", readinto)
    with pytest.raises(KeyboardInterrupt):
        read(tmp_path / "a.sav")
    assert reached[-1] < 300_000 < (tmp_path / "a.sav").stat().st_size


def test_ctrl_c_does_not_wait_for_a_long_call(ctrl_c):
    released = threading.Event()
    with pytest.raises(KeyboardInterrupt):
        interruptible(np.inf, lambda: (ctrl_c(), released.wait(60)))
    assert not released.is_set()
    released.set()
    with pytest.raises(ZeroDivisionError):
        interruptible(np.inf, lambda: 1 / 0)


def test_the_inverse_in_blocks(monkeypatch):
    monkeypatch.setattr(dense, "_LARGEST_BLOCK", 7)
    matrix = np.cov(np.random.default_rng(0).normal(size=(45, 200)))
    close(dense.inverse_from(dense.cholesky(matrix)), np.linalg.inv(matrix), 1e-9, 1e-11)


def test_a_wide_pool_is_kept_full(monkeypatch):
    monkeypatch.setattr("earndyn._core.default_threads", lambda: 1)
    everyone = threading.Barrier(12, timeout=30)
    with ThreadPoolExecutor(12) as pool:
        assert executor_width(pool) == 12
        assert list(map_in_order(lambda n: everyone.wait() * 0 + n, range(24), pool)) == [
            *range(24)
        ]


def test_workers_that_join_late_get_tasks_while_the_first_lags():
    class Cluster(ThreadPoolExecutor):
        """Like Dask's client, with one thread until its first task has begun."""

        scatter = None
        threads = 1

        def nthreads(self):
            return {"worker": self.threads}

        def submit(self, *task, pure):
            return super().submit(*task)

    everyone = threading.Barrier(8, timeout=30)

    def task(number):
        cluster.threads = 8
        return everyone.wait() * 0 + number

    with Cluster(8) as cluster:
        assert list(map_in_order(task, range(16), cluster)) == [*range(16)]


def test_advice_on_memory_is_given_once():
    with refuses("^Use fewer cells.$"):
        within_memory(Mock(side_effect=OutOfMemoryError("Use fewer cells.")))()


@pytest.mark.parametrize(
    ("executor", "message"),
    [
        (4, "cannot be of type int"),
        (SimpleNamespace(submit=0, scatter=0, status="closed"), "been closed"),
    ],
)
def test_an_unusable_executor_is_refused(executor, message):
    with refuses(message):
        list(map_in_order(abs, [1], executor))


def test_a_job_that_another_process_has_taken_is_waited_for():
    processes = Processes(0)
    job = processes.submit(lambda: "here")
    assert processes._waiting.get() is job

    def deliver(seconds):
        job.answer = ["elsewhere"]
        job.is_back.set()

    job.is_back.wait = deliver
    processes.finish("Testing")
    assert job.result() == "elsewhere"


def test_one_progress_bar_shows_at_a_time(capsys, monkeypatch):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "100"}.items():
        monkeypatch.setenv(name, value)
    for label in ("First", "Second"):
        with progress_bar(label, 7, True) as advance, progress_bar("Inner", 2, True):
            advance(3)
        printed, said = capsys.readouterr()
        assert label in said and "3/7" in said
        assert not printed and "Inner" not in said


def test_work_goes_on_without_a_scratch_folder(tmp_path, monkeypatch):
    assert Scratch.within(tmp_path / "absent") is None
    full = Scratch(tmp_path, reserve=2**80)
    assert full.kept("rows", lambda: 7) == 7
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr("tempfile.gettempdir", Mock(side_effect=FileNotFoundError))
    assert scratch_place(True, is_protected=False) is None
