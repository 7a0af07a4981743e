"""What a result keeps of the implicates that it pools, and how their bootstrap is shared out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from earndyn.numerics.distributions import normal_quantile
from earndyn.numerics.pooling import between_rows, t_quantile
from earndyn.results.job import Job, Record, Replicate
from earndyn.support.archives import Content
from earndyn.support.arrays import Flags, Floats
from earndyn.support.categories import InferenceWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, listing

Estimates = Any  # That class holds a Pooling, so it cannot be imported here.
# Implicates disagree if their differences make up more than this share of an estimate's variance.
_MOSTLY = 0.8


@dataclass(frozen=True, eq=False)
class Pooling:
    """The number of implicates behind some estimates, and what their differences add.

    `between` is the part of the covariance that is due to imputation. `parts` holds each
    implicate's own estimates, and is empty in a result that was loaded from a file.
    """

    count: int
    between: Floats
    parts: tuple[Estimates, ...] = ()

    @classmethod
    def of(cls, parts: Sequence[Estimates]) -> "Pooling":
        """Measure how the implicates' estimates differ, and refuse ones of unlike parameters."""
        if odd := {name for part in parts for name in set(part.labels) ^ set(parts[0].labels)}:
            raise EarndynError(
                f"Only some implicates have the parameters {listing(sorted(odd), 4)}, so they "
                "cannot be pooled. Select the years and ages in which all implicates have people."
            )
        rows = between_rows(np.nan_to_num([part.point for part in parts]))
        return cls(len(parts), rows.T @ rows, tuple(parts))

    @property
    def covariance(self) -> Floats:
        """The covariance of the pooled estimates, by Rubin's rules."""
        return np.mean([part.covariance for part in self.parts], axis=0) + self.between

    def widening(self, gradients: Floats, std_errors: Floats, level: float) -> Floats:
        """Return the ratios of Student's to the normal critical value, for functions' intervals.

        `gradients` has a row for each function, and `std_errors` holds the pooled ones.
        """
        gradients = np.nan_to_num(gradients)
        share = ((gradients @ self.between) * gradients).sum(axis=1) / std_errors**2
        return t_quantile(share, self.count, level) / normal_quantile(level)

    def diagnostics(self, labels: Sequence[str], has_std_error: Flags) -> list[Diagnostic]:
        """Return a warning if the implicates' estimates differ by far more than sampling error."""
        is_apart = has_std_error & (self.between.diagonal() > _MOSTLY * self.covariance.diagonal())
        text = (
            f"The implicates disagree on {listing(np.array(labels)[is_apart].tolist(), 5)} by far "
            "more than sampling error. Either the imputations decide these estimates, or the fits "
            "ended in different local minima. Compare the fits of panel.implicate(...)."
        )
        return [Diagnostic(text, True, InferenceWarning)] if is_apart.any() else []

    def saved_state(self) -> Content:
        """Return what a saved file holds of the pooling. It has no implicate's own estimates."""
        return {"implicates": {"count": self.count, "between": self.between}}

    @classmethod
    def restored(cls, content: Content) -> "Pooling | None":
        """Rebuild the pooling from a saved file's content, or return None if it has none."""
        return cls(**content["implicates"]) if "implicates" in content else None


@dataclass(frozen=True, eq=False)
class PooledJob:
    """The job whose replicates take the implicates in turn, so that the draws obey Rubin's rules.

    With M implicates, replicate r resamples implicate m = r mod M. If that implicate's estimate is
    q[m], the pooled estimate is q and the replicate's own is d, the draw is::

        q + (d - q[m]) + sqrt((M + 1) / (M - 1)) * (q[m] - q)

    The draws then have the mean of the implicates' bootstrap variances, plus (1 + 1 / M) times the
    variance between their estimates. `shifts` holds what is added to d, and `limits` the bounds to
    which a draw is cut, both in the optimiser's form of the parameters.
    """

    jobs: Sequence[Job]
    shifts: Floats
    limits: Floats

    @classmethod
    def of(cls, pooled: Estimates, jobs: Sequence[Job]) -> "PooledJob":
        """Combine the jobs of the implicates behind the `pooled` estimates."""
        assert pooled.pooling is not None
        gaps = np.array([part.search_point for part in pooled.pooling.parts]) - pooled.search_point
        factor = np.sqrt((len(jobs) + 1) / (len(jobs) - 1))
        return cls(jobs, (factor - 1) * np.nan_to_num(gaps), pooled.search_limits)

    def _record(
        self, record: Record, shift: Floats, numbers: Sequence[int], replicates: list[Replicate]
    ) -> None:
        """Shift one implicate's finished replicates, and pass them on to `record`."""
        draws = (np.clip(each.working + shift, *self.limits) for each in replicates)
        record(numbers, [Replicate(draw, each.status) for draw, each in zip(draws, replicates)])

    def run(self, seed: int, numbers: Sequence[int], threads: int, record: Record) -> None:
        """Run the numbered replicates, and pass each to `record` as it ends.

        They go in rounds, so that a run which is interrupted has about as many of each implicate.
        """
        count = len(self.jobs)
        size = count * max(32, 4 * threads)
        for start in range(0, len(numbers), size):
            for m, (job, shift) in enumerate(zip(self.jobs, self.shifts)):
                if own := [r for r in numbers[start : start + size] if r % count == m]:
                    job.run(seed, own, threads, partial(self._record, record, shift))
