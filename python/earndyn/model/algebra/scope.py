"""Declaring a component's parameters, and recording how they are normalised.

A family is the set of parameters whose names differ only in their index, such as all the
`permanent.var[year]`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from earndyn.model.algebra.calendar import Calendar, Year
from earndyn.model.algebra.program import ONE, ZERO, Nodes, Program
from earndyn.model.algebra.regions import Region
from earndyn.support.limits import MAX_PARAMETERS, require_at_most


class ParameterSpec(NamedTuple):
    """A parameter's starting value, bounds, and the hints that searches and priors use.

    The search starts at `start` times the variance of the data to the power `units`. The bounds
    `lower` and `upper` are dropped in an unbounded fit, unless they are `always` in force. A
    parameter that is `fixed_at_first` joins the search only once the others have settled. The
    moments are so nonlinear in a `profiled` one that its intervals follow the profile of the
    objective.

    A parameter is well determined when its interval reaches no further than `margin`, in the units
    of `start`. With `units`, or with no margin, half of the parameter's own size is close enough
    too.

    When a loading's unit changes, a parameter with `units` is multiplied by a power of the unit.
    `rescaled` names any other rule: "log" for the log of a variance, "sign", or "inverse".

    `step` is how far a smoothing prior expects the parameter to move in a year: in logs if it
    cannot be negative, and else in the variance of the data to the power `step_units`. The step is
    that of the parameter's product with the standard deviation of skill to the power `skill_power`,
    because a prior on prices as they are reported would pull skill's variance down.

    A `hidden` parameter is a coordinate of a mixture. It means nothing alone, and is never shown.
    The sieve's prior for it has the standard deviation `spread`. A parameter that is
    `beyond_second` shows mainly in moments above the second.
    """

    start: float
    units: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    always: bool = False
    fixed_at_first: bool = False
    profiled: bool = False
    margin: float = 0.0
    rescaled: str = ""
    step: float = 0.1
    step_units: float = 0.0
    skill_power: int = 0
    hidden: bool = False
    spread: float = 1.0
    beyond_second: bool = False


def variance(share: float) -> ParameterSpec:
    """Return the specification of a variance that starts at `share` of the data's variance."""
    return ParameterSpec(share, units=1.0, lower=0.0, margin=0.25 * share, step=0.4)


THIRD = ParameterSpec(0.0, units=1.5, margin=0.1)
SKEW = ParameterSpec(0.0, margin=0.5, rescaled="sign")
LOADING = ParameterSpec(1.0)


class Parameter(NamedTuple):
    """A declared parameter: its full name, its specification, and its year if it has one."""

    name: str
    parameter_spec: ParameterSpec
    path: str = ""  # For a member of a path by year, the name without that year.
    year: int = 0


@dataclass
class Scale:
    """A family of loadings that is normalised to one in a base year.

    Dividing the loadings by any number (the unit), and multiplying what they load on by that
    number, changes no moment. This records which parameters such a rescaling moves.
    """

    family: str  # Such as "skill.price".
    base_year: int
    base_name: str  # What the base year's loading would be called, were it a parameter.
    names: list[str]  # The names of the loadings that are parameters.
    by_wave: Nodes  # The slope on what is loaded, or its average where that is not linear.
    lower: float
    components: list[str]  # The components whose parameters have the unit of what is loaded.
    families: list[str]  # One for each term, whose path has its default value in the base year.
    divided: dict[str, int]  # Parameters that are divided by a power of the unit.


class BaseMember(NamedTuple):
    """The member of a family that a normalisation settles, such as the base year's price.

    It is not a parameter. It equals `constant` plus the sum of `weights` times other members, and
    only a spline has such weights.
    """

    name: str
    members: Sequence[str]  # The whole family in order, with this one.
    place: str  # Where the family is normalised, such as "the base year 1970".
    value: float  # The family's value there.
    constant: float
    weights: Mapping[str, float]

    @property
    def family(self) -> str:
        """The normalised coefficient's name without its index, such as "skill.price"."""
        return self.name.partition("[")[0]

    @property
    def normalisation(self) -> str:
        """The normalisation in words, such as "skill.price is 1 in the base year 1970"."""
        return f"{self.family} is {self.value:g} in {self.place}"


class Convention(NamedTuple):
    """A choice that gives parameters their meaning, and that may differ from sample to sample."""

    setting: str  # Such as "a spline over the years 1970 to 1990".
    governs: tuple[str, ...]  # How the names of the parameters concerned begin.
    remedy: str  # How to give two fits the same setting.


@dataclass
class Scope:
    """The context in which a component declares its parameters and writes its nodes.

    All the components of one model share everything here but `prefix`, which is the component's
    name, and `outcome`, which is the position of its outcome.
    """

    calendar: Calendar
    prefix: str = ""
    outcome: int = 0
    skill_power: int = 0  # The highest power of skill that other components take moments of.
    program: Program = field(default_factory=Program)
    parameters: list[Parameter] = field(default_factory=list)
    regions: list[Region] = field(default_factory=list)
    scales: list[Scale] = field(default_factory=list)  # One for each of the program's units.
    bases: list[BaseMember] = field(default_factory=list)
    conventions: dict[str, Convention] = field(default_factory=dict)  # By family.
    # The families that a path may redirect, and whether each was estimated to vary by year.
    by_year: dict[str, bool] = field(default_factory=dict)
    parts: dict[str, Any] = field(default_factory=dict)  # The parts built so far, by name.

    def name(self, what: str, *index: object) -> str:
        """Return the full name `component.what[index]`, leaving out labels that are None."""
        labels = ",".join(str(label) for label in index if label is not None)
        return f"{self.prefix}.{what}[{labels}]" if labels else f"{self.prefix}.{what}"

    def declare(self, what: str, parameter_spec: ParameterSpec, *index: object) -> int:
        """Declare the parameter `component.what[index]`, and return its node.

        In semi-nonparametric estimation, third moments and skewnesses follow from the mixtures.
        They are then not declared, and their node is ZERO.
        """
        if self.calendar.normals is not None and (
            parameter_spec == THIRD or parameter_spec.rescaled == "sign"
        ):
            return ZERO
        remedy = "Let fewer things vary by year, or select fewer years."
        require_at_most(len(self.parameters) + 1, MAX_PARAMETERS, "or more parameters", remedy)
        parameter = Parameter(self.name(what, *index), parameter_spec)
        if index and isinstance(index[-1], Year):
            parameter = parameter._replace(path=self.name(what, *index[:-1]), year=int(index[-1]))
        self.parameters.append(parameter)
        return self.program.new_parameter()

    def record_entry_convention(self, *whats: str) -> None:
        """Note that the parameters named in `whats` refer to the first wave, if there are no ages.

        They describe people at entry, and in a panel without ages entry is the sample's first wave.
        Their meaning then depends on the sample, which matters when fits are compared.
        """
        if not self.calendar.has_ages:
            self.conventions[self.name(whats[0])] = Convention(
                f"measured in {self.calendar.births[0]}",
                tuple(map(self.name, whats)),
                "Give the panel ages, or select the years that every sample has.",
            )

    def declare_base(self, base: BaseMember, usual: int) -> int:
        """Record a coefficient that a normalisation settles, such as the base year's price.

        Return its node (its formula in the parameters): `usual`, unless the user gave it a value.
        """
        given = self.calendar.base_values.get(base.name)
        if given is None:
            self.bases.append(base)
            return usual
        self.bases.append(base._replace(value=given, constant=given, weights={}))
        return int(self.program.product(ONE, scale=given))

    def declare_relative(
        self,
        what: str,
        parameter_spec: ParameterSpec,
        labels: Sequence[object],
        base: int,
        place: str,
        *index: object,
    ) -> Nodes:
        """Add a multiplier to estimate for each label, such as an age, normalised to one at `base`.

        Return their nodes (references for use in formulas) in the order of `labels`. `base` is a
        position among the labels, and `place` describes it in words, for messages.
        """
        names = [self.name(what, *index, label) for label in labels]
        one = self.declare_base(BaseMember(names[base], names, place, 1.0, 1.0, {}), ONE)
        nodes = [
            one if i == base else self.declare(what, parameter_spec, *index, label)
            for i, label in enumerate(labels)
        ]
        return np.array(nodes)
