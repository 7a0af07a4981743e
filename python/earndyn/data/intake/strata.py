"""The strata of a survey: groups of people or clusters that were sampled separately.

A unit is a cluster, or a person if there are no clusters. With u[h, j] the influence function of
unit j among the n[h] units of stratum h, and m[h] their mean, an estimate's covariance is::

    sum over h of n[h] / (n[h] - 1) * sum over j of (u[h, j] - m[h]) (u[h, j] - m[h])'

The units are those of the rows as they were read. A unit that a later rule or a group leaves out
still counts, with an influence of zero, because another sample might have kept it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from earndyn import _core
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.messages import Count, DataMessage
from earndyn.support.runtime import DropsCaches


@dataclass(frozen=True, eq=False)
class Strata(DropsCaches):
    """The sorted labels of all `units`, and the label of each unit's `stratum`."""

    units: Array
    stratum: Array

    @classmethod
    def of(cls, units: Array, stratum: Array) -> "Strata":
        """Return the strata of these units, which may be listed in any order and several times."""
        distinct, first = np.unique(units, return_index=True)
        return cls(distinct, stratum[first])

    @classmethod
    def joined(cls, parts: Sequence["Strata"]) -> "Strata | None":
        """Return the strata of several files or outcomes together, or None if there are none."""
        if not parts:
            return None
        return cls.of(*map(np.concatenate, zip(*((part.units, part.stratum) for part in parts))))

    @cached_property
    def number(self) -> Ints:
        """Each unit's stratum, numbered from zero in the order of the strata's labels."""
        return np.unique(self.stratum, return_inverse=True)[1]

    @cached_property
    def sizes(self) -> Ints:
        """The number of units in each stratum."""
        return np.bincount(self.number)

    @cached_property
    def core(self) -> _core.Units:
        """The C++ object that draws the units of a bootstrap replicate within their strata."""
        return _core.Units(np.zeros(len(self.units), np.uint64), False, self.number)

    def positions(self, labels: Array) -> Ints:
        """Return the position among `units` of each of these units' labels."""
        return np.searchsorted(self.units, labels)

    def centred(self, labels: Array, influence: Floats) -> tuple[Array, Floats]:
        """Return all units' labels, and rows whose outer products sum to the covariance above.

        `influence` has a row for each of the distinct `labels`. A stratum of one unit has no
        variance of its own, so that unit is measured from zero, which is the mean of all units.
        """
        from scipy.sparse import csr_array

        count, sizes = len(self.units), self.sizes[self.number]
        rows = np.zeros((count, influence.shape[1]))
        rows[self.positions(labels)] = influence
        means = csr_array(((sizes > 1) / sizes, (self.number, np.arange(count)))) @ rows
        rows -= means[self.number]
        rows *= np.sqrt(sizes / np.maximum(sizes - 1, 1))[:, None]
        return self.units, rows

    def warnings(self, unit_name: str) -> list[DataMessage]:
        """Return a data warning if some strata have one unit, which is called `unit_name`."""
        if not (lonely := int((self.sizes == 1).sum())):
            return []
        return [
            DataMessage(
                Count(lonely, " stratum holds", " strata hold"),
                f" only one {unit_name}. Such a {unit_name} is compared with the whole sample, "
                "which tends to make standard errors too large. Merge each such stratum with a "
                "similar one, or check strata=.",
            )
        ]
