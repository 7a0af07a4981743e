"""Prices and loadings: factors by wave that multiply a component and are one in a base year."""

from collections.abc import Mapping, Sequence

import numpy as np

from earndyn.model.algebra.program import ONE, ZERO, Nodes
from earndyn.model.algebra.scope import BaseMember, ParameterSpec, Scale, Scope
from earndyn.model.schedules.schedule import redirected
from earndyn.model.schedules.years import Constant, YearSchedule
from earndyn.support.errors import require_wave

N_PATHS = 6


class _Family:
    """The parameters of one price or loading, less the one that the base year's value settles.

    `settled` is the position of that one among `labels`, and `free` lists the other positions that
    matter in some wave. The caller declares the free parameters and stores them in `nodes`.
    """

    def __init__(self, scope: Scope, schedule: YearSchedule, base_year: int) -> None:
        """Find the free parameters of a price or loading that equals 1 in `base_year`."""
        calendar = scope.calendar
        if not isinstance(schedule, Constant):
            require_wave("base_year", base_year, calendar.knots)
        self.base_year = base_year
        self.labels, weights = schedule.basis(calendar)
        self.weights = weights
        self.at_base = weights[
            np.clip(calendar.year_index(np.array(base_year)), 0, len(weights) - 1)
        ]
        self.settled = int(self.at_base.argmax())
        matter = weights[calendar.year_index(calendar.knots)].any(axis=0)
        self.free = [i for i in np.flatnonzero(matter).tolist() if i != self.settled]
        self.nodes = np.full(len(self.labels), ZERO)

    def by_wave(self, scope: Scope, what: str, unit: int) -> Nodes:
        """Return the price or loading `what` in each wave, and record its normalisation.

        The results are nodes (formulas in the parameters). In the base year the coefficient equals
        the node `unit`, which is ZERO for a term above the linear.
        """
        nodes = self.nodes.copy()
        shares = -self.at_base / self.at_base[self.settled]
        nodes[self.settled] = unit
        shares[self.settled] = 1 / self.at_base[self.settled]
        nodes[self.settled] = scope.program.total(nodes, scale=shares)
        if self.free:
            names = {
                i: scope.name(what, self.labels[i]) for i in sorted([*self.free, self.settled])
            }
            value = float(unit != ZERO)
            base = BaseMember(
                names[self.settled],
                list(names.values()),
                f"the base year {self.base_year}",
                value,
                value * shares[self.settled],
                {names[i]: shares[i] for i in self.free if shares[i]},
            )
            nodes[self.settled] = scope.declare_base(base, nodes[self.settled])
            scope.by_year[scope.name(what)] = True
        nodes, weights = redirected(scope, what, nodes, self.weights)
        calendar = scope.calendar
        return scope.program.total(nodes, scale=weights[calendar.year_index(calendar.waves)])


def declare_loadings(
    scope: Scope,
    base_year: int | None,
    terms: Mapping[str, tuple[YearSchedule, ParameterSpec]],
    all_linear: bool = False,
) -> tuple[Nodes, Scale | None]:
    """Declare prices or loadings, and return their nodes (waves by terms) and their `Scale`.

    `terms` maps each family's name to its schedule and specification. The terms multiply the first,
    second, ... power of what is loaded. In the base year the first is one and the others are zero.
    With `all_linear`, each term is a slope like the first. The scale is None if the first term has
    no parameters.

    A year's parameters are declared together, so that they share a vector lane of the core.
    """
    year = scope.calendar.year_range[0] if base_year is None else base_year
    families = {what: _Family(scope, schedule, year) for what, (schedule, _) in terms.items()}
    names: dict[str, list[str]] = {what: [] for what in terms}
    schedules: Sequence[YearSchedule] = list(
        dict.fromkeys(schedule for schedule, _ in terms.values())
    )
    for schedule in schedules:
        alike = [what for what in terms if terms[what][0] == schedule]
        for i in families[alike[0]].free:
            for what in alike:
                label = families[what].labels[i]
                families[what].nodes[i] = scope.declare(what, terms[what][1], label)
                names[what].append(scope.name(what, label))
    for what, (schedule, _) in terms.items():
        if convention := schedule.convention(scope.calendar, scope.name(what)):
            scope.conventions[scope.name(what)] = convention
    linear, *higher = terms
    unit = scope.program.new_unit() if names[linear] else ONE
    columns = [families[linear].by_wave(scope, linear, unit)]
    columns += [
        families[what].by_wave(scope, what, unit if all_linear else ZERO) for what in higher
    ]
    if not names[linear]:
        return np.column_stack(columns), None
    scale = Scale(
        family=scope.name(linear),
        base_year=year,
        base_name=scope.name(linear, year),
        names=names[linear],
        by_wave=columns[0],
        lower=terms[linear][1].lower,
        components=[scope.prefix],
        families=[scope.name(what) for what in terms],
        divided={
            name: 1 if all_linear else power
            for power, what in enumerate(terms, 1)
            for name in names[what]
        },
    )
    scope.scales.append(scale)
    return np.column_stack(columns), scale


def start_path(
    scope: Scope, what: str, number: int, random: np.random.Generator
) -> dict[str, float]:
    """Return starting values by name for the yearly prices `what`, in start number `number`.

    The paths are flat, falling, rising, a hump, a dip and steeply falling, and after those random
    and smooth. The base year has a value like any other, so that no start depends on which year it
    is.
    """
    waves = scope.calendar.waves
    time = np.linspace(-1, 1, len(waves))
    hump = 0.5 - time**2
    shapes = [0 * time, -0.5 * time, 0.5 * time, hump, -hump, -time]
    logs = (
        shapes[number]
        if number < N_PATHS
        else random.normal(0, 0.5) * time + random.normal(0, 0.7) * hump
    )
    return {scope.name(what, wave): price for wave, price in zip(waves.tolist(), np.exp(logs))}
