"""The replicates done so far, in memory and on disk."""

import hashlib
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from earndyn.data.expressions.condition import HIDDEN
from earndyn.data.intake.rows import label_keys
from earndyn.data.rules.statements import Trim
from earndyn.data.sampling_units import SamplingUnits
from earndyn.data.stores.census import fingerprint
from earndyn.data.stores.store import Store
from earndyn.results.estimates import Estimates
from earndyn.results.job import CONVERGED, FAILURES, Job, Replicate, run_all
from earndyn.results.model_free import ModelFreeEstimates
from earndyn.support.archives import Content, damaged
from earndyn.support.arrays import Array
from earndyn.support.checkpoints import Checkpoint
from earndyn.support.files import PathLike

_OLD_REGION = (
    ' To resume it, fit the model of that run, with distribution="free_mixture" and '
    "positive_risk=False."
)
_SUBJECTS = {
    "values": "data",
    "estimate": "model or estimate",
    "people": "people, or their clusters",
    "design": "design, weights or min_count",
    "marks": "data",
    "trimming": "sample rules",
}
# Version 1 lacks these, so some of its replicates are drawn again and compared.
_SINCE_VERSION_2 = ("people", "marks", "trimming", "errors")
_REPLICATES_TO_CHECK = 3
# Two searches for one minimum end within this many standard errors of each other, whereas another
# resample moves an estimate by about one.
_SAME_DRAW = 2e-3
# The file is rewritten whole, which takes longer as it grows. A write is followed by a pause 100
# times as long. Past five seconds the pause need only be 20 times as long, so a kill loses little.
_PAUSE_PER_WRITE, _LEAST_PAUSE_PER_WRITE = 100, 20
_USUAL_LONGEST_PAUSE = 5.0


def _digest(*arrays: Array) -> str:
    """Return the SHA-256 hash of the arrays' bytes, in hexadecimal."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def _identity(fit: Estimates, store: Store, settings: dict[str, Any], executor: Any) -> Content:
    """Return all that the replicates depend on, which a checkpoint must match to be resumed."""
    run = fit.run_identity()
    units: list[Array] = [] if store.strata is None else [store.strata.number]
    if store.whole is not None:
        units.append(label_keys(SamplingUnits.of([store.whole.rows], store.strata).labels))
    people, marks = fingerprint(store, executor)
    return {
        # Rules come first, since a refusal names the first difference and they change the data.
        "sample rules": [entry.rule for entry in fit.sample.account],
        "data": _digest(*run.counts, *units),
        "model": run.model,
        "region": run.region,
        "design": run.design,
        **settings,
        "values": run.values,
        "estimate": np.array(run.objective),
        "people": people,
        "marks": marks,
        "trimming": [repr(rule.age_groups) for rule in store.rules if isinstance(rule, Trim)],
        "errors": run.corrects_first_stage,
    }


class ReplicateLog:
    """The finished replicates by number, which are written to any checkpoint as the run goes on."""

    def __init__(self, fit: Estimates) -> None:
        """Start an empty record of the bootstrap replicates of `fit`."""
        self.fit = fit
        self.done: dict[int, Replicate] = {}
        self.checkpoint: Checkpoint | None = None
        # False once it has replicates from a release that left imputed values as they were.
        self.refits_tails = True
        self._next_write = 0.0

    def take_up(
        self,
        path: PathLike,
        store: Store,
        settings: dict[str, Any],
        job: Job,
        threads: int,
        executor: Any,
    ) -> None:
        """Resume from the checkpoint at `path`, or start one if there is no such file.

        A checkpoint of another run is refused. The log writes no replicates to the file until this
        check has ended.
        """
        checkpoint = Checkpoint(path, "checkpoint", _identity(self.fit, store, settings, executor))
        if (content := checkpoint.read()) is None:
            checkpoint.start(self._progress())
        else:
            self.done = self._resumed(checkpoint, content, job, threads)
            self.refits_tails = not self.done or bool(content.get("refits_tails"))
        self.checkpoint = checkpoint

    def _resumed(
        self, checkpoint: Checkpoint, content: Content, job: Job, threads: int
    ) -> dict[int, Replicate]:
        """Return the replicates in a checkpoint's content, or refuse it if it is of another run.

        A version 1 file says less about its run, and no file can identify a function. In those
        cases a few replicates are drawn again and compared.
        """
        is_old = content["version"] == 1
        ignored: tuple[str, ...] = _SINCE_VERSION_2 if is_old else ()
        if is_old and any(HIDDEN in rule for rule in checkpoint.identity["sample rules"]):
            ignored += ("sample rules",)
        if difference := checkpoint.first_difference(content["identity"], ignored):
            hint = _OLD_REGION if difference == "region" and is_old else ""
            raise checkpoint.refusal(
                f"it differs in its {_SUBJECTS.get(difference, difference)}", hint
            )
        try:
            numbers = [int(number) for number in content["numbers"].tolist()]
            working = (
                content["working"].astype(float).reshape(len(numbers), len(self.fit.search_point))
            )
            statuses = content["outcomes"].tolist()
            if not set(statuses) <= {CONVERGED, *FAILURES} or min(numbers, default=0) < 0:
                raise ValueError("a replicate's number or outcome is not known")
            done = dict(zip(numbers, map(Replicate, working, statuses), strict=True))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise damaged(checkpoint.path, error) from error
        checked = [n for n in numbers if done[n].status == CONVERGED][:_REPLICATES_TO_CHECK]
        if isinstance(self.fit, ModelFreeEstimates):
            # Two functions can agree on the sample and differ on its resamples.
            again = run_all(job, checkpoint.identity["seed"], checked, threads)
            for number, replicate in zip(checked, again):
                if not np.allclose(done[number].working, replicate.working, 1e-4, 0, True):
                    raise checkpoint.refusal("this function gives other values on its replicates")
            return done
        if not is_old:
            if not self._is_near(content["start"], self.fit.search_point, _SAME_DRAW * 10):
                raise checkpoint.refusal("its replicates start from another minimum")
            return done
        if not checked:
            return {}
        again = run_all(job, checkpoint.identity["seed"], checked, threads)
        if not any(
            self._is_near(done[n].working, new.working, _SAME_DRAW)
            for n, new in zip(checked, again)
        ):
            raise checkpoint.refusal(
                "its replicates do not come out the same when drawn again, perhaps because the "
                "clusters differ"
            )
        return done

    def _is_near(self, first: Array, second: Array, tolerance: float) -> bool:
        """Return whether two sets of estimates agree within `tolerance` standard errors.

        This checks that a bootstrap's checkpoint comes from the same fit. Both are in working
        coordinates (the optimiser's form of the parameters). Three quarters of the parameters that
        have a standard error must meet the tolerance.
        """
        fit = self.fit
        std_errors = np.sqrt(np.abs(fit.covariance.diagonal()))
        known = fit.has_std_error & (std_errors > 0)
        gaps = np.abs(fit.reported(first) - fit.reported(second))[known] / std_errors[known]
        return not known.any() or bool(np.quantile(gaps, 0.75) <= tolerance)

    def _progress(self) -> Content:
        """Return the finished replicates and their starting point, as a checkpoint stores them."""
        replicates = self.done.values()
        return {
            "start": self.fit.search_point,
            "refits_tails": self.refits_tails,
            "numbers": np.array(list(self.done), dtype=np.int64),
            "working": np.array([replicate.working for replicate in replicates]),
            "outcomes": np.array([replicate.status for replicate in replicates], dtype=np.int64),
        }

    def record(self, numbers: Sequence[int], replicates: Sequence[Replicate]) -> None:
        """Add finished replicates to the log, and write the checkpoint if a write is due."""
        self.done.update(zip(numbers, replicates))
        if time.monotonic() >= self._next_write:
            self.write()

    def write(self) -> None:
        """Write the checkpoint, if there is one, and set the time of the next write."""
        if self.checkpoint is not None:
            began = time.monotonic()
            self.checkpoint.update(self._progress())
            now = time.monotonic()
            longest = max(_USUAL_LONGEST_PAUSE, _LEAST_PAUSE_PER_WRITE * (now - began))
            self._next_write = now + min(_PAUSE_PER_WRITE * (now - began), longest)
