"""Sample moments of a panel with several implicates, pooled by Rubin's rules."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.moments import Moments
from earndyn.numerics.pooling import between_rows, pooled_covariance, pooled_influence
from earndyn.support.arrays import Array, Floats

_ALLOWED_FOR = ("corrected", "allowed_rules", "stratified")


def mean_section(sections: Sequence[CrossSection]) -> CrossSection:
    """Return the first implicate's cross-section, with the mean squares and cubes of them all."""
    first = sections[0]
    if len(sections) == 1:
        return first

    def means(section: CrossSection, sums: Floats) -> Floats:
        """Return the section's means of a power, on the first's cohorts and waves, or NaN."""
        table = pd.DataFrame(sums, section.births, section.waves) / section.weight
        return table.reindex(index=first.births, columns=first.waves).to_numpy()

    def pooled(name: str) -> Floats:
        """Return the first's weights times the mean of the implicates' means of a power."""
        each = np.array([means(section, getattr(section, name)) for section in sections])
        mean = np.nansum(each, axis=0) / np.maximum((~np.isnan(each)).sum(axis=0), 1)
        return np.where(np.isnan(each[0]), getattr(first, name), mean * first.weight)

    others = tuple(map(mean_section, zip(*(section.others for section in sections))))
    return replace(first, square=pooled("square"), cube=pooled("cube"), others=others)


def _cell_keys(moments: Moments) -> pd.MultiIndex:
    """Return what identifies each cell in any implicate: its group, order, years and outcomes."""
    mix = moments.mix
    years = mix.years[:, mix.start[:-1]]
    when = years[0] - years[1:] if moments.design.by == "age" else years
    return pd.MultiIndex.from_arrays([moments.group, mix.order, *when, *mix.cell_outcomes])


def _matchings(parts: Sequence[Moments]) -> list[Any]:
    """Return, for each implicate, the sparse matrix that takes its cells to the first's.

    An implicate may lack a small cell. The entries are scaled so that the mean of the results over
    all implicates is, for each cell, the mean over those that have it.
    """
    from scipy.sparse import csr_array

    places = np.array([_cell_keys(part).get_indexer(_cell_keys(parts[0])) for part in parts])
    scale = 1 / (places >= 0).mean(axis=0)
    return [
        csr_array((scale[found], (found, place[found])), (len(place), len(part.sample)))
        for part, place in zip(parts, places)
        for found in [np.flatnonzero(place >= 0)]
    ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledMoments(Moments):
    """The mean of the implicates' moments, whose covariances follow Rubin's rules.

    The cells, counts and age mix are those of the first implicate.
    """

    @classmethod
    def of(cls, parts: Sequence[Moments], panel: Panel) -> "PooledMoments":
        """Pool the moments of each of the panel's implicates."""
        first = parts[0]
        samples = [matching @ part.sample for matching, part in zip(_matchings(parts), parts)]
        return replace(
            cls(**{field.name: getattr(first, field.name) for field in fields(first)}),
            sample=np.mean(samples, axis=0),
            cross_section=mean_section([part.cross_section for part in parts]),
            source=replace(first.require_source("Pooling"), panel=panel),
            implicates=tuple(parts),
        )

    @cached_property
    def _matchings(self) -> list[Any]:
        """The sparse matrix that takes each implicate's cells to the pooled ones."""
        return _matchings(self.implicates)

    def _each(
        self, matrix: Any, centre: Floats
    ) -> tuple[Floats, list[tuple[Moments, Any, Floats]]]:
        """Return matrix' @ sample in each implicate, and the three in that implicate's own cells.

        An implicate's centre is as far from its own moments as `centre` is from the pooled ones.
        """
        values, arguments = [], []
        for part, matching in zip(self.implicates, self._matchings):
            has_cell = matching.sign()
            gaps = has_cell @ part.sample - self.sample * has_cell.sum(axis=1)
            values.append(matrix.T @ gaps)
            # A caller may have changed what these moments allow for.
            allowed = {name: getattr(self, name) for name in _ALLOWED_FOR}
            own_centre = part.sample + has_cell.T @ (centre - self.sample)
            arguments.append((replace(part, **allowed), matching.T @ matrix, own_centre))
        return np.array(values), arguments

    def variance_of(self, matrix: Any, centre: Floats) -> Floats | None:
        """Return the covariance of matrix' @ sample by Rubin's rules, or None if it is unknown."""
        if self.source is None:
            return super().variance_of(matrix, centre)
        values, arguments = self._each(matrix, centre)
        within: list[Any] = [part.variance_of(*rest) for part, *rest in arguments]
        return pooled_covariance(values, within)

    def unit_contributions(self, matrix: Any, centre: Floats) -> Floats:
        """Return rows whose outer products sum to the pooled covariance of matrix' @ sample."""
        values, arguments = self._each(matrix, centre)
        within = np.vstack([part.unit_contributions(*rest) for part, *rest in arguments])
        return np.vstack([within / np.sqrt(len(values)), between_rows(values)])

    def labelled_contributions(self, matrix: Any, centre: Floats) -> tuple[Array, Floats]:
        """Return labels for each implicate's units, and their contributions to matrix' @ sample."""
        values, arguments = self._each(matrix, centre)
        each = [part.labelled_contributions(*rest) for part, *rest in arguments]
        return pooled_influence(values, each)

    def variances(self) -> Floats:
        """Return each pooled moment's sampling variance, by Rubin's rules."""
        if self.source is None or self.covariance is not None:
            return super().variances()
        values, arguments = self._each(self.identity(), self.sample)
        within = [rows.T.power(2) @ part.variances() for part, rows, _ in arguments]
        return np.mean(within, axis=0) + np.square(between_rows(values)).sum(axis=0)

    def _covariance_and_inclusion(self) -> tuple[Floats, Floats | None]:
        """Return the pooled moment covariance, which has no matrix to recentre it."""
        return self.full_covariance(), None
