"""Declaring a component's parameters."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from earndyn._limits import MAX_PARAMETERS, require_at_most
from earndyn.model.calendar import Calendar
from earndyn.model.program import Program

if TYPE_CHECKING:
    from earndyn.model.component import Part


class Kind(NamedTuple):
    """What a parameter is like.

    Its start is `start` times the variance of the data to the power `units`. Bounds that are
    not `always` in force go when a fit is unbounded. A `late` one joins the search only once
    the others have settled. A `lopsided` one has an error that moves with its estimate.
    """

    start: float
    units: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    always: bool = False
    late: bool = False
    lopsided: bool = False


def variance(share: float) -> Kind:
    return Kind(share, units=1.0, lower=0.0)


THIRD = Kind(0.0, units=1.5)
LOADING = Kind(1.0)


class Parameter(NamedTuple):
    name: str
    kind: Kind


class Cone(NamedTuple):
    """factor * cross^2 <= first * second, with first and second not below zero."""

    first: str
    cross: str
    second: str
    factor: float
    always: bool = False


@dataclass
class Scope:
    """All the components of one model share everything here but `prefix`."""

    calendar: Calendar
    prefix: str = ""
    skill_power: int = 0  # The highest power of skill that other components take moments of.
    program: Program = field(default_factory=Program)
    parameters: list[Parameter] = field(default_factory=list)
    cones: list[Cone] = field(default_factory=list)
    parts: dict[str, "Part"] = field(default_factory=dict)

    def name(self, what: str, *index: object) -> str:
        labels = ",".join(str(label) for label in index if label is not None)
        return f"{self.prefix}.{what}[{labels}]" if labels else f"{self.prefix}.{what}"

    def declare(self, what: str, kind: Kind, *index: object) -> int:
        remedy = "Let fewer things vary by year, or select fewer years."
        require_at_most(len(self.parameters) + 1, MAX_PARAMETERS, "or more parameters", remedy)
        self.parameters.append(Parameter(self.name(what, *index), kind))
        return self.program.new_parameter()
