"""Joining the shards of several outcomes into one, with a row for each person, year and outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.grid import Grid
from earndyn.data.intake.rows import Records, Rows
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.steps import Regression
from earndyn.data.rules.tail_rows import stacked_offsets
from earndyn.data.rules.trimmed import TrimKey, Trimmed
from earndyn.support.arrays import Array, Floats, Ints, joint_key, run_starts

# The numbers of groups and of regressors in an outcome's first stage.
StageShape = tuple[int, int]


def stage_shape(shard: Shard) -> StageShape:
    """Return the first stage's numbers of regressions and regressors, or (1, 1) without one.

    They are needed to stack several outcomes' first stages into one.
    """
    regression = shard.regression
    return (1, 1) if regression is None else (regression.n_groups, regression.regressors.shape[1])


@dataclass(frozen=True, eq=False)
class Join:
    """The joined rows of several outcomes, and the positions of each outcome's people in them.

    A file may lack an outcome, whose shard is then None.
    """

    rows: Rows  # Each row's `origin` is its place among the outcomes' rows, laid end to end.
    people: list[Ints]

    @classmethod
    def of(
        cls, names: tuple[str, ...], shards: Sequence[Shard | None], grid: Grid | None
    ) -> "Join":
        """Match the outcomes' people by id, and interleave their rows by person and year.

        A person's birth year and cluster are those of the first outcome that has the person. The
        rows are put on `grid` if one is given.
        """
        numbers = [number for number, shard in enumerate(shards) if shard is not None]
        parts = [shard.rows.records for shard in shards if shard is not None]

        def stacked(name: str, places: Ints) -> Any:
            columns = [getattr(part, name) for part in parts]
            return None if columns[0] is None else np.concatenate(columns)[places]

        every = np.concatenate([part.ids for part in parts])
        person, ids = pd.factorize(every, sort=True)
        first = np.unique(person, return_index=True)[1]
        by_row = np.repeat(person, np.concatenate([np.diff(part.starts) for part in parts]))
        outcome = np.repeat(numbers, [len(part.year) for part in parts])
        order = np.argsort(
            joint_key(by_row, np.concatenate([p.year for p in parts])), kind="stable"
        )
        tails = {
            (number, year): tail
            for number, part in zip(numbers, parts)
            for (_, year), tail in part.tails.items()
        }
        records = Records(
            np.asarray(ids), stacked("births", first), stacked("clusters", first),
            run_starts(by_row[order]), stacked("year", order), stacked("log_earnings", order),
            stacked("weight", order), order, parts[0].differences, names, outcome[order], tails,
            parts[0].weights_by_year, stacked("attrition_weight", order),
            stacked_offsets(parts, order),
        )  # fmt: skip
        rows = Rows.arranged(records)
        place = pd.Index(rows.records.ids).get_indexer(every)
        people = np.split(place, np.cumsum([len(part.ids) for part in parts])[:-1])
        return cls(rows if grid is None else replace(rows, grid=grid), people)

    def with_weights_of(self, shards: Sequence[Shard | None]) -> "Join":
        """Return the same matching, with the weights for attrition of a replicate's shards."""
        weights: list[Any] = [shard.rows.records.attrition_weight for shard in shards if shard]
        return replace(self, rows=self.rows.reweighted(self._placed(weights)))

    def _placed(self, by_outcome: Sequence[Array]) -> Array:
        """Return one array in the order of the joined rows, from an array for each outcome."""
        return np.concatenate(by_outcome)[self.rows.records.origin]

    def shard(self, shards: Sequence[Shard | None], shapes: Sequence[StageShape]) -> Shard:
        """Combine the outcomes' values, first stages, trims and frequencies into one shard."""
        present = [shard for shard in shards if shard is not None]
        frequency: Floats | None = None
        if present[0].frequency is not None:
            frequency = np.empty(self.rows.n_people)
            for people, shard in zip(self.people, present):
                frequency[people] = shard.frequency
        values = self._placed([shard.values for shard in present])
        trims = self._trims(shards)
        if all(shard.regression is None for shard in present):
            return Shard(self.rows, values, frequency=frequency, trims=trims)
        residuals = [s.values if s.stage_residuals is None else s.stage_residuals for s in present]
        regression = self._regression(shards, shapes)
        return Shard(self.rows, values, regression, self._placed(residuals), frequency, trims)

    def _trims(self, shards: Sequence[Shard | None]) -> dict[TrimKey, Trimmed]:
        """Carry each outcome's records of trimming over to the joined rows, for standard errors.

        In each record, the other outcomes' rows are marked as OUTSIDE, or no part of that trim.
        """
        origin = self.rows.records.origin
        trims, first = {}, 0
        for outcome, shard in enumerate(shards):
            if shard is None:
                continue
            is_own = (origin >= first) & (origin < first + len(shard.values))
            for (_, order), trim in shard.trims.items():
                trims[outcome, order] = trim.take(np.where(is_own, origin - first, 0)).only(is_own)
            first += len(shard.values)
        return trims

    def _regression(
        self, shards: Sequence[Shard | None], shapes: Sequence[StageShape]
    ) -> Regression:
        """Stack the outcomes' first stages into one regression step on the joined rows.

        Each outcome has groups of its own, and its regressors are padded with zeros to one width.
        """
        import scipy.sparse

        n_groups, widths = np.transpose(shapes)
        bundles, groups, rows, blocks = [], [], [], []
        n_bundles = n_rows = 0
        for shard, first_group in zip(shards, np.cumsum(n_groups) - n_groups):
            if shard is None:
                continue
            none = np.zeros(1, dtype=np.int32)
            stage = shard.regression or Regression(
                none.repeat(len(shard.values)), none, 1, none, np.zeros((1, 1))
            )
            bundles.append(np.where(stage.bundle < 0, -1, stage.bundle + n_bundles))
            groups.append(stage.bundle_group + first_group)
            rows.append(stage.bundle_row + n_rows)
            blocks.append(scipy.sparse.csr_array(stage.regressors, copy=True))
            blocks[-1].resize(blocks[-1].shape[0], widths.max())
            n_bundles, n_rows = n_bundles + len(stage.bundle_group), n_rows + blocks[-1].shape[0]
        return Regression(
            self._placed(bundles).astype(np.int32),
            np.concatenate(groups),
            int(n_groups.sum()),
            np.concatenate(rows),
            scipy.sparse.vstack(blocks, format="csr"),
        )
