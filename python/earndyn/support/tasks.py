"""Stages of independent tasks, on threads or an executor, with a progress bar and a checkpoint."""

import time
from collections.abc import Callable, Iterable
from contextlib import closing, nullcontext
from typing import Any, TypeVar

from earndyn.support.archives import Content
from earndyn.support.arrays import Floats
from earndyn.support.checkpoints import Checkpoint
from earndyn.support.files import PathLike
from earndyn.support.runtime import map_in_order, map_on_threads, progress_bar, thread_pool

Item = TypeVar("Item")
State = TypeVar("State")
_SECONDS_BETWEEN_WRITES, _LEAST_WORK_A_WRITE = 2.0, 20


class StagedCheckpoint(Checkpoint):
    """A checkpoint in which each stage of a run keeps its progress under keys of its own."""

    def __init__(self, path: PathLike, kind: str, identity: dict[str, Any]) -> None:
        """Take up any earlier progress, and refuse a file from another run."""
        super().__init__(path, kind, identity)
        self.progress: Content = self.read() or {"identity": identity}
        if what := self.first_difference(self.progress.pop("identity")):
            raise self.refusal(f"it differs in its {what}")

    def start(self, progress: Content) -> None:
        """Save one stage's progress beside that of the others."""
        self.progress |= progress
        super().start(self.progress)


class Tasks:
    """Runs a run's stages. A task that the checkpoint holds already is not done again."""

    def __init__(
        self,
        checkpoint: StagedCheckpoint | None,
        threads: int,
        progress: bool | None,
        executor: Any = None,
    ) -> None:
        """Choose where tasks run, and whether a bar shows. By default it shows on a terminal."""
        self._checkpoint, self._threads = checkpoint, threads
        self._progress, self._executor = progress, executor

    def map(
        self, stage: str, work: Callable[[Item], Floats], items: Iterable[Item]
    ) -> list[Floats]:
        """Return `work` of each item in order. `stage` names the bar and the checkpoint's entry."""
        items, checkpoint = list(items), self._checkpoint
        done = list(checkpoint.progress.get(stage, []))[: len(items)] if checkpoint else []
        n_saved, due = len(done), time.monotonic() + _SECONDS_BETWEEN_WRITES
        pool = thread_pool(self._threads) if self._executor is None else nullcontext(self._executor)
        try:
            with (
                progress_bar(stage, len(items), self._progress) as advance,
                pool as executor,
                closing(map_in_order(work, items[len(done) :], executor)) as results,  # type: ignore[type-var]
            ):
                advance(len(done))
                for result in results:
                    done.append(result)
                    advance(1)
                    if checkpoint and (began := time.monotonic()) > due:
                        checkpoint.update({stage: done})
                        n_saved, writing = len(done), time.monotonic() - began
                        due = began + max(_SECONDS_BETWEEN_WRITES, _LEAST_WORK_A_WRITE * writing)
        finally:
            if checkpoint and len(done) > n_saved:
                checkpoint.update({stage: done})
        return done

    def each(self, work: Callable[[Item], Floats], items: Iterable[Item]) -> list[Floats]:
        """Return `work` of each item in order, as one part of a step, with no bar or checkpoint."""
        if self._executor is None:
            return map_on_threads(work, list(items), self._threads)
        return list(map_in_order(work, items, self._executor))

    def iterate(
        self, stage: str, step: Callable[[State], State], state: State, count: int
    ) -> State:
        """Return the state after `count` steps. The checkpoint gets the state after each."""
        checkpoint = self._checkpoint
        done, state = checkpoint.progress.get(stage, (0, state)) if checkpoint else (0, state)
        with progress_bar(stage, count, self._progress) as advance:
            advance(done)
            for number in range(done, count):
                state = step(state)
                advance(1)
                if checkpoint:
                    checkpoint.update({stage: (number + 1, state)})
        return state
