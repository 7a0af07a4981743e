"""A component as one birth cohort lives it: independent random draws, and their effects by wave.

Markov chains are built from this form, and so need to know no component by name.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earndyn.model.algebra.program import Nodes
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError


@dataclass(frozen=True)
class View:
    """The cohort and outcome that are looked at, by position, and the way to evaluate nodes.

    `count` is the number of values that skill is to take, and `skill` is the one that applies to a
    component which depends on it.
    """

    cohort: int
    outcome: int
    value: Callable[[Nodes], Floats]
    count: int = 3
    skill: float = 0.0


class Source(NamedTuple):
    """A fixed trait, or a run of yearly shocks that ends in the calendar's last year."""

    effects: Floats  # Of one standard deviation of each draw, as waves by draws.
    skews: Floats
    is_trait: bool = False
    mixture: Floats | None = None  # The draws' standardised distribution, if one was estimated.

    @classmethod
    def of(cls, name: str, effects: Floats, variances: Floats, thirds: Floats) -> "Source":
        """Return the source whose draws have these moments, and these `effects` for each unit."""
        if np.min(variances, initial=0) < -1e-12:
            raise EarndynError(f"{name} has a negative variance. Use a bounded fit.")
        deviations = np.sqrt(np.maximum(variances, 0))
        skews = np.divide(thirds, deviations**3, out=0 * deviations, where=deviations > 0)
        return cls(effects * deviations, skews)

    def after(self, earlier: "Source") -> "Source":
        """Return the source with the draws of `earlier` in the years before its own."""
        effects = np.hstack([earlier.effects, self.effects])
        return self._replace(effects=effects, skews=np.append(earlier.skews, self.skews))


class Kind(NamedTuple):
    """A share of people whose component is `path` by wave, plus the effects of the `sources`."""

    share: float
    sources: list[Source]
    path: Floats | float = 0.0
    skill: float = 0.0

    def scaled(self, factor: Floats) -> "Kind":
        """Return the kind with its component multiplied by a factor in each wave."""
        sources = [each._replace(effects=each.effects * factor[:, None]) for each in self.sources]
        return self._replace(sources=sources, path=self.path * factor)
