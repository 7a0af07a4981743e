"""A job is what a worker needs to run replicates. It can be pickled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from earndyn import _core
from earndyn.moments.moments import Moments
from earndyn.optimisation.space import Space
from earndyn.support.arrays import Floats, Ints

CONVERGED = int(_core.Outcome.CONVERGED)
NOT_CONVERGED = int(_core.Outcome.ITERATION_LIMIT)
NOT_FINITE = int(_core.Outcome.NOT_FINITE)
SINGULAR_WEIGHTS = int(_core.Outcome.SINGULAR_WEIGHTS)
LOST_PARAMETER = int(_core.Outcome.LOST_PARAMETER)
FAILURES = {
    NOT_CONVERGED: "the optimiser did not converge",
    NOT_FINITE: "the objective was not finite",
    SINGULAR_WEIGHTS: "the weight matrix was singular, or a cell had no variance",
    LOST_PARAMETER: "a parameter lost all of its cells",
}
# On the relative gain that a full step promises: far below any replicate's sampling noise.
TOLERANCE = 1e-10


class Replicate(NamedTuple):
    working: Floats
    outcome: int


class Job(Protocol):
    smallest_batch: int

    def run(self, seed: int, numbers: Sequence[int], threads: int) -> list[Replicate]: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class DistanceProblem:
    """A minimum-distance fit, as its replicates repeat it."""

    space: Space
    moments: Moments
    weighting: str
    weights: Floats
    starts: Floats  # The lowest minimum reached from these is kept.
    first_step: Floats | None  # Where the first step of efficient weights starts.
    max_iterations: int
    needed: Ints  # The parameters that some cell of a replicate must still depend on.
