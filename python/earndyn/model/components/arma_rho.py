"""ARMA processes whose rho follows a schedule, or differs by person."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from earndyn.model.algebra.program import ONE, Nodes
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import Scope
from earndyn.model.components.arma_part import RHO, ARMAPart, ARMASettings
from earndyn.model.parts.component import (
    Estimate,
    Simulation,
    StateBlock,
)
from earndyn.model.parts.sources import Kind, View
from earndyn.support.arrays import Floats, Ints
from earndyn.support.categories import SpecificationWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import listing

# Rho at one age or year may pass one by chance. Beyond this, a shock doubles in three years.
_ABSURD = 1.25


class VaryingRho(ARMAPart):
    """An AR(1) whose rho varies by year, age or cohort.

    The response to a shock is the product of the values of rho since the shock.
    """

    def __init__(self, spec: ARMASettings, scope: Scope) -> None:
        """Declare an AR(1)'s parameters, with a rho for each year, age or cohort."""
        super().__init__(spec, scope)
        self.axis = spec.rho_by.axis
        self.rhos = spec.rho_by.declare(scope, "rho", RHO._replace(profiled=False))
        self.response_uses_year = self.axis == "year"
        self.response_uses_age = not self.response_uses_year
        self.has_cohort_effects = self.axis == "cohort"

    @property
    def is_standard(self) -> bool:
        return False

    @cached_property
    def _responses(self) -> Nodes:
        """The impulse responses, as places on rho's axis (years, ages or cohorts) by lags."""
        places = np.arange(len(self.rhos))
        columns = [np.full(len(places), ONE)]
        for lag in range(len(self.calendar.years) - 1):
            acted = places if self.axis == "cohort" else np.maximum(places - lag, 0)
            columns.append(self.program.product(columns[-1], self.rhos[acted]))
        return np.column_stack(columns)

    def response(self, year: Ints, cohort: Ints, lag: Ints) -> Nodes:
        """Return the nodes of a shock's effect in `year`, `lag` years on: a product of rhos."""
        since = year - (
            self.calendar.entries[cohort] if self.axis == "age" else self.calendar.years[0]
        )
        return self._responses[cohort if self.axis == "cohort" else np.maximum(since, 0), lag]

    def _review_rho(self, estimate: Estimate) -> list[Diagnostic]:
        """Return a diagnostic if any estimated value of rho is far above one in size."""
        absurd = [
            f"{name} is {rho:.2f}"
            for name, rho in estimate.values.items()
            if name.startswith(self.scope.name("rho")) and abs(rho) > _ABSURD
            if name not in (*estimate.fixed, *estimate.unidentified)
        ]
        text = (
            f"{listing(absurd, 3)}, so shocks explode there. Such a rho stands in for a variance "
            "that rises with age or the years. Use fewer knots, or let the variance differ by age "
            "or year too."
        )
        return [Diagnostic(text, warns=True, category=SpecificationWarning)] if absurd else []

    def state_block(self) -> StateBlock:
        """Return a state-space form whose state is the process divided by its decay since entry.

        That state is a random walk. It is used because all cohorts must share one transition
        matrix.
        """
        calendar, program = self.calendar, self.program
        cohorts = np.arange(len(calendar.births))[:, None]
        decay = self.response(calendar.years, cohorts, np.maximum(calendar.experience, 0))
        block = super().state_block()
        loading = program.product(decay[:, calendar.year_index(calendar.waves)], self.loading)
        return replace(
            block,
            transition=np.full(block.transition.shape, ONE),
            shock_variance=program.product(block.shock_variance, program.power(decay, -2.0)),
            loading=loading[..., None],
        )


class HeterogeneousRho(ARMAPart):
    """An ARMA process whose rho differs by person.

    Its moments are a weighted average of the moments at a few values of rho.
    """

    def __init__(self, spec: ARMASettings, scope: Scope) -> None:
        """Declare the parameters of an ARMA process whose rho differs by person."""
        super().__init__(spec, scope)
        self.autoregression = None

    @cached_property
    def _parts_by_rho(self) -> list[ARMAPart]:
        """Copies of the process whose moments add up to the average over people's persistence rho.

        There is one for each quadrature value of rho, with its moments weighted by that value's
        share.
        """
        parts: list[ARMAPart] = []
        for rho, share in zip(*self.personal.rho_points(self.rho)):
            part = copy.copy(self)
            part.rho = rho
            part.scale_shocks(share)
            parts.append(part)
        return parts

    def add_moments(self, runs: Runs) -> None:
        """Add the process's moments to `runs`, averaged over people's values of rho."""
        for part in self._parts_by_rho:
            ARMAPart.add_moments(part, runs)

    def kinds(self, view: View) -> list[Kind]:
        """Return the kinds of people with a few values of rho, which stand for all its values."""
        kinds = []
        for rho, share in zip(*self.personal.rho_rule(view, self.rho)):
            part = copy.copy(self)
            part.rho = int(self.program.constant(rho))
            vars(part).pop("_responses", None)
            kinds += [
                kind._replace(share=share * kind.share) for kind in ARMAPart.kinds(part, view)
            ]
        return kinds

    def simulate(self, simulation: Simulation) -> Floats:
        """Simulate the process by person and wave, with a rho drawn for each person."""
        calendar = self.calendar
        draw = self.shock_drawer(simulation)
        rhos = self.personal.draw_rhos(simulation, self.rho)
        ma = simulation.value(self.ma)
        paths = np.zeros((len(rhos), len(calendar.waves)))
        for cohort in np.unique(simulation.cohort):
            people = np.flatnonzero(simulation.cohort == cohort)
            working = calendar.experience[cohort] >= 0
            shocks = np.zeros((len(people), self.memory + len(working)))
            shocks[:, self.memory + np.flatnonzero(working)] = draw(cohort, people, working)
            levels = np.zeros((len(people), len(working)))
            for year in np.flatnonzero(working):
                recent = shocks[:, year : year + self.memory + 1] @ ma[year, ::-1]
                levels[:, year] = rhos[people] * levels[:, year - 1] + recent
            paths[people] = levels[:, calendar.year_index(calendar.waves)]
        return paths * simulation.value(self.loading)
