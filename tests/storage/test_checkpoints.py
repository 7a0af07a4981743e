"""A checkpoint knows all that its draws depend on, and a pause changes no draw."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import earndyn as ed
from earndyn.support import chains, checkpoints
from earndyn.support.archives import read_archive, write_archive
from earndyn.support.files import WriteError
from tests.helpers import FLAGS, RIP, may_warn, panel_of, read, refuses, warns

pytestmark = may_warn(ed.ConvergenceWarning, ed.IdentificationWarning, ed.InferenceWarning)
HELD = {"fix": {"persistent.rho": 0.7}}


@pytest.fixture
def frame(small):
    return small.assign(state=small["id"] % 50, office=(small["id"] - 1) // 4)


def as_version_1(path):
    """It knew neither who was in which cluster, nor where replicates start."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist() if name != "sha256"}
    header = json.loads(members["earndyn.json"]) | {"version": 1}
    del header["content"]["start"]
    for key in ("people", "marks", "trimming", "errors"):
        del header["content"]["identity"][key]
    with zipfile.ZipFile(path, "w") as archive:
        for name, member in (members | {"earndyn.json": json.dumps(header)}).items():
            archive.writestr(name, member)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("version", [1, 2])
def test_other_clusters_are_refused(frame, streamed, version):
    Path("a").mkdir()
    frame.to_parquet("a/0.parquet")
    state, office = (
        ed.fit(read("a", cluster=name) if streamed else panel_of(frame, cluster=name), RIP, **HELD)
        for name in ("state", "office")
    )
    ed.bootstrap(office, 4, seed=1, checkpoint="run")
    if version == 1:
        as_version_1("run")
    before = Path("run").read_bytes()
    with refuses("from another run.*clusters"):
        ed.bootstrap(state, 6, seed=1, checkpoint="run")
    assert Path("run").read_bytes() == before
    resumed = ed.bootstrap(office, 6, seed=1, checkpoint="run")
    assert resumed.draws.equals(ed.bootstrap(office, 6, seed=1).draws)


def test_changes_that_leave_the_fit_as_it_is(frame):
    def bootstrap(frame):
        return ed.bootstrap(
            ed.fit(panel_of(frame).trim(0.05), RIP, **HELD), 2, seed=1, checkpoint="run"
        )

    bootstrap(frame)
    bootstrap(frame[::-1])
    trimmed_anyway = frame["earn"].mask(frame["earn"] == frame["earn"].max(), 1e7)
    for other in (frame.assign(id=201 - frame["id"]), frame.assign(earn=trimmed_anyway)):
        with refuses("from another run"):
            bootstrap(other)


def test_a_full_disk_does_not_end_the_run(frame, monkeypatch):
    fit = ed.fit(panel_of(frame), RIP, **HELD)
    ed.bootstrap(fit, 2, seed=1, checkpoint="run")

    def full(*arguments):
        raise WriteError("No space left on device.")

    monkeypatch.setattr(checkpoints, "write_archive", full)
    with warns(ed.EarndynWarning) as said:
        assert len(ed.bootstrap(fit, 40, seed=1, checkpoint="run").draws) == 40
    assert sum("falling behind" in str(warning.message) for warning in said) == 1


@pytest.mark.core
@pytest.mark.parametrize("options", [{}, {"mixture": 2}, {"sampler": "metropolis"}])
@pytest.mark.parametrize("stop", [2, 4])
def test_a_sampler_resumes_with_the_same_draws(small, options, stop, monkeypatch):
    def sample(**more):
        settings = {"chains": 2, "draws": 30, "warmup": 60, "thin": 2} | options | more
        return ed.sample_posterior(panel_of(small[:300]), RIP, **HELD, **settings).draws

    expected = sample()
    writes = []

    def update(self, progress, real=checkpoints.Checkpoint.update):
        real(self, progress)
        writes.append(progress)
        if len(writes) == stop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(chains, "_next_stride", lambda *timings: 23)
        patch.setattr(checkpoints.Checkpoint, "update", update)
        sample(checkpoint="run")
    assert read_archive("run")[1]["states"][0][0] == 2 * (1 + 23 * (stop - 1))
    assert sample(checkpoint="run", draws=10).equals(expected.query("draw < 10"))
    assert sample(checkpoint="run").equals(expected)
    for other, what in [
        ({"seed": 1}, "seed"),
        ({"priors": {"transitory.var": ed.Prior.uniform(0, 1)}}, "priors"),
    ]:
        with refuses(f"differs in its .*{what}"):
            sample(checkpoint="run", **other)


def test_a_sampler_checkpoints_from_the_command_line(small, cli):
    small.to_csv("a.csv")
    command = (
        "fit",
        "a.csv",
        *FLAGS,
        "--model",
        "rip",
        "--estimator",
        "gibbs",
        "--draws",
        8,
        "--json",
    )
    assert cli(*command, "--checkpoint", "run")[1] == cli(*command)[1]
    assert read_archive("run")[1]["draws"].shape[:2] == (4, 8)


def rewrite(path, **changes):
    kind, content = read_archive(path)
    del content["version"]
    write_archive(path, kind, content | changes)


def test_progress_that_makes_no_sense_is_refused(small):
    panel = panel_of(small)
    fit = ed.fit(panel, RIP, **HELD)
    ed.bootstrap(fit, 2, seed=1, checkpoint="run")
    sound = Path("run").read_bytes()
    for changes, words in [
        ({"outcomes": np.array([0, 99])}, "damaged"),
        ({"numbers": np.array([-1, 0])}, "damaged"),
        ({"working": None}, "damaged"),
        ({"start": read_archive("run")[1]["start"] + 0.1}, "from another minimum"),
    ]:
        Path("run").write_bytes(sound)
        rewrite("run", **changes)
        with refuses(words):
            ed.bootstrap(fit, 3, seed=1, checkpoint="run")
    options = {"chains": 1, "draws": 8, "checkpoint": "chains", **HELD}
    ed.sample_posterior(panel, RIP, **options)
    rewrite("chains", states=[None])
    with refuses("damaged"):
        ed.sample_posterior(panel, RIP, **options)


@pytest.mark.parametrize("kept", [0, 2])
def test_version_1_resumes_though_it_showed_the_ids_in_a_rule(small, kept):
    fit = ed.fit(panel_of(small).select(where="id != 17"), RIP, **HELD)
    ed.bootstrap(fit, 2, seed=1, checkpoint="run")
    content = read_archive("run")[1]
    rules = [rule.replace("...", "17") for rule in content["identity"]["sample rules"]]
    assert rules != content["identity"]["sample rules"]
    progress = {name: content[name][:kept] for name in ("numbers", "working", "outcomes")}
    rewrite("run", identity=content["identity"] | {"sample rules": rules}, **progress)
    as_version_1("run")
    resumed = ed.bootstrap(fit, 4, seed=1, checkpoint="run")
    assert resumed.draws.equals(ed.bootstrap(fit, 4, seed=1).draws)


def test_a_likelihoods_bootstrap_resumes_and_is_told_from_another_estimators(small):
    panel, model = panel_of(small), ed.Model(level=ed.Profile(), noise=ed.ARMA())
    fit = ed.fit_likelihood(panel, model)
    ed.bootstrap(fit, 2, seed=1, checkpoint="run")
    resumed = ed.bootstrap(fit, 4, seed=1, checkpoint="run")
    assert resumed.draws.equals(ed.bootstrap(fit, 4, seed=1).draws)
    with refuses("from another run"):
        ed.bootstrap(ed.fit(panel, model), 4, seed=1, checkpoint="run")
