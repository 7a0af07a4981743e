"""earndyn leaves BLAS and the process's cores as it found them, and keeps to a CPU quota."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from earndyn.support import runtime
from earndyn.support.blas import serial_blas
from earndyn.support.quota import cpu_quota
from tests.core.test_build import python


def widths():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    with serial_blas():  # This loads SciPy's BLAS.
        pass
    with threadpool_limits(2, "blas"):
        if widths() != {2}:
            pytest.skip("BLAS cannot have two threads here")
        yield


def test_blas_gets_its_threads_back_whichever_thread_ends_last(two_blas_threads):
    has_begun, may_end = threading.Event(), threading.Event()

    def outlast():
        with serial_blas():
            has_begun.set()
            assert may_end.wait(60)
            return widths()

    with ThreadPoolExecutor(1) as pool:
        with serial_blas():
            other = pool.submit(outlast)
            assert has_begun.wait(60)
        may_end.set()
        assert other.result() == {1}
    assert widths() == {2}


def test_work_on_other_threads_has_the_limit_and_the_core_keeps_its_threads(two_blas_threads):
    default = runtime.thread_count(None)
    with serial_blas():
        assert runtime.thread_count(None) == default
        assert runtime.map_on_threads(lambda _: widths(), [0, 1], 2) == [{1}, {1}]
        assert runtime.interruptible(1e12, widths) == {1}


def test_residuals_do_not_depend_on_the_threads_of_blas():
    code = """
import hashlib, earndyn as ed
frame = ed.example_survey(3000).query("labinc > 0")
panel = ed.Panel(frame, id="pid", age="age", earnings="labinc")
residuals = panel.residualize("poly(age, 3) * C(educ)").to_frame()["residual"].to_numpy()
print(hashlib.sha256(residuals.tobytes()).hexdigest())
"""
    assert len({python(code, OPENBLAS_NUM_THREADS=n, OMP_NUM_THREADS=n) for n in "12"}) == 1


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
def test_omp_proc_bind_does_not_pin_the_users_threads():
    code = """
import concurrent.futures, os
before = os.sched_getaffinity(0)
import earndyn as ed
def cores_after_a_fit():
    truth = {"profile.var_level": 0.1, "persistent.rho": 0.9, "persistent.var": 0.02}
    truth["transitory.var"] = 0.05
    panel = ed.simulate(ed.presets.rip(), truth, people=500, years=range(1990, 1998), ages=(25, 40))
    ed.fit(panel, ed.presets.rip(), threads=2)
    return os.sched_getaffinity(0)
found = [os.sched_getaffinity(0), cores_after_a_fit()]
found.append(concurrent.futures.ThreadPoolExecutor().submit(cores_after_a_fit).result())
print(found == [before] * 3)
"""
    assert python(code, OMP_PROC_BIND="true").strip() == "True"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "max 100000\n"}, None),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/job/step\n", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("0::/job/step\n", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "1000 100000"}, 1),
        # In a container, the group's own folder is the root of what is mounted.
        (
            "5:memory:/docker/a\n4:cpu,cpuacct:/docker/a\n",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000\n", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            2,
        ),
        ("4:cpu:/\n", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None),
        ("nonsense", {"cpu.max": "100000 100000"}, None),
    ],
)
def test_the_quota_is_read_from_either_version_of_cgroups(tmp_path, membership, files, expected):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path, tmp_path / "membership") == expected


def test_a_quota_lowers_only_the_default_number_of_threads(monkeypatch):
    monkeypatch.setattr(runtime, "_known_quota", lambda: 3)
    monkeypatch.setattr(runtime, "openmp_threads", lambda: 64)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (runtime.thread_count(None), runtime.thread_count(8)) == (3, 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    assert runtime.thread_count(None) == 64
