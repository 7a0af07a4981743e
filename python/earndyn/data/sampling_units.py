"""Drawing people or clusters for a bootstrap replicate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earndyn import _core
from earndyn.data.intake.rows import Rows, label_keys
from earndyn.data.intake.strata import Strata
from earndyn.support.arrays import Array, Floats, Ints

_NO_STRATA = np.zeros(0, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class SamplingUnits:
    """The units that the bootstrap draws: clusters if there are any, or else people.

    They are sorted by label, so that a draw does not depend on the order of the file. With
    `strata`, they are all the units that were read, also those that a rule has dropped since.
    """

    labels: Array
    strata: Strata | None

    @classmethod
    def of(cls, all_rows: Sequence[Rows], strata: Strata | None) -> "SamplingUnits":
        """Return the distinct sampling units of these rows, which may be of several outcomes."""
        if strata is not None:
            return cls(strata.units, strata)
        return cls(np.unique(np.concatenate([rows.unit_labels for rows in all_rows])), None)

    def of_people(self, rows: Rows) -> Ints:
        """Return the position of each person's unit."""
        return np.searchsorted(self.labels, rows.unit_labels)

    def core(self, poisson: bool) -> _core.Units:
        """Build the C++ object that draws these units. Within strata, `poisson` has no effect."""
        if self.strata is not None:
            return self.strata.core
        return _core.Units(label_keys(self.labels), poisson, _NO_STRATA)


def frequencies(
    seed: int, replicate: int, poisson: bool, strata: Strata | None, rows: Rows
) -> Floats:
    """Return how often a bootstrap replicate draws each person in `rows`.

    A Poisson draw depends on each unit's own label alone, and `strata` list all units. So either
    draw can be made for one file of a register at a time. A multinomial one needs the whole sample.
    """
    if poisson and strata is None:
        return _core.Units(rows.unit_keys, True, _NO_STRATA).draw(seed, replicate)
    units = SamplingUnits.of([rows], strata)
    return units.core(poisson).draw(seed, replicate)[units.of_people(rows)]
