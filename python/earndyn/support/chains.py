"""Running a sampler's chains, with pauses for progress and a checkpoint that change no draw."""

import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from earndyn.support.archives import Content, damaged
from earndyn.support.arrays import Floats
from earndyn.support.checkpoints import Checkpoint
from earndyn.support.runtime import progress_bar

_SECONDS_BETWEEN_PAUSES = 2.0
_LEAST_WORK_A_WRITE = 20  # A large checkpoint is written less often.


class Chains(Protocol):
    """What `run_chains` needs of a sampler. Draws are counted from the start of the warm-up."""

    warmup: int

    def advance(self, until: int) -> Floats:
        """Run every chain to draw `until`, and return chains by newly kept draws by parameters."""

    def states(self) -> list[Any]:
        """Return each chain's state, for a checkpoint."""

    def resume(self, states: list[Any]) -> int:
        """Restore the chains from saved states, and return the number of draws already made."""


def _resumed(chains: Chains, checkpoint: Checkpoint | None) -> tuple[list[Floats], int]:
    """Restore the chains from a checkpoint, and return its kept draws and how many were made.

    A checkpoint that does not exist yet is started, and one from another run is refused.
    """
    if checkpoint is None:
        return [], 0
    if (content := checkpoint.read()) is None:
        checkpoint.start({"draws": None, "states": []})
        return [], 0
    if what := checkpoint.first_difference(content["identity"]):
        raise checkpoint.refusal(f"it differs in its {what}")
    try:
        return (
            ([content["draws"]], chains.resume(content["states"])) if content["states"] else ([], 0)
        )
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(checkpoint.path, error) from error


def _next_stride(stride: int, sampling: float, writing: float) -> int:
    """Return how many draws to make before the next pause.

    The last `stride` draws took `sampling` seconds, and their checkpoint took `writing` seconds.
    """
    wanted = max(_SECONDS_BETWEEN_PAUSES, _LEAST_WORK_A_WRITE * writing)
    return int(np.clip(stride * wanted / (sampling + 1e-9), 1, 16 * stride))


def run_chains(
    chains: Chains,
    lengths: Sequence[int],
    is_enough: Callable[[Floats], bool],
    checkpoint: Checkpoint | None,
    shows_bar: bool | None = None,
) -> Floats:
    """Run the chains until `is_enough` accepts their draws, trying each of `lengths` in turn.

    Returns chains by draws by parameters, for the first length that is enough, or else the last.
    """
    kept, done = _resumed(chains, checkpoint)
    stride = 1
    for length in lengths:
        total = chains.warmup + length
        with progress_bar("Sampling", total, shows_bar) as advance:
            advance(min(done, total))
            while done < total:
                began = time.perf_counter()
                step = min(stride, total - done)
                done += step
                kept.append(chains.advance(done))
                advance(step)
                paused = time.perf_counter()
                if checkpoint is not None:
                    kept = [np.concatenate(kept, axis=1)]
                    progress: Content = {"draws": kept[0], "states": chains.states()}
                    checkpoint.update(progress)
                stride = _next_stride(step, paused - began, time.perf_counter() - paused)
        draws = np.concatenate(kept, axis=1)[:, :length]
        if length == lengths[-1] or is_enough(draws):
            break
    return draws
