"""The initial condition of a shock process: what it holds already at entry."""

from dataclasses import dataclass

import numpy as np

from earndyn.model.algebra.program import ONE, ZERO, Nodes
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import Scope
from earndyn.model.parts.component import Simulation, StateBlock
from earndyn.model.parts.sources import Source, View
from earndyn.support.arrays import Floats


@dataclass(frozen=True)
class InitialState:
    """Independent random draws that a person has at entry, each with its own later effect."""

    scope: Scope
    variances: Nodes  # Cohorts by draws.
    thirds: Nodes
    responses: Nodes  # Cohorts by waves by draws, with any loading.

    def add_moments(self, runs: Runs) -> None:
        """Add the initial condition's contribution to the model's second or third moments.

        The initial condition is the random draws that a person has at entry. `runs` lists the years
        and cohorts of the moments, and collects the contributions.
        """
        calendar = self.scope.calendar
        members = runs.members(by_cohort=True)
        cohort = calendar.cohort_index(members.birth)
        moments = self.variances if runs.order == 2 else self.thirds
        responses = (self.responses[cohort, wave].T for wave in calendar.wave_index(members.years))
        members.add(moments[cohort].T, *responses)

    def simulate(self, simulation: Simulation) -> Floats:
        """Draw each person's initial condition, and return its effect as people by waves."""
        variances, thirds, responses = map(
            simulation.value, (self.variances, self.thirds, self.responses)
        )
        cohort = simulation.cohort
        draws = simulation.draw(variances[cohort], thirds[cohort], self.scope.prefix)
        paths = np.zeros((len(cohort), responses.shape[1]))
        for number, draw in enumerate(draws.T):
            paths += draw[:, None] * responses[cohort, :, number]
        return paths

    def source(self, view: View) -> Source:
        """Return one cohort's draws at entry, as if made in the years before, in reverse order."""
        variances, thirds, responses = (
            view.value(nodes[view.cohort])[..., ::-1]
            for nodes in (self.variances, self.thirds, self.responses)
        )
        effects = responses * (view.outcome == self.scope.outcome)
        return Source.of(self.scope.prefix, effects, variances, thirds)

    def beside(self, block: StateBlock) -> StateBlock:
        """Extend the state-space form `block` with the initial condition, for the Kalman filter.

        Each random draw that a person has at entry becomes one more constant state.
        """
        added = np.arange(self.variances.shape[1]) + len(block.impact)
        padding = [(0, 0), (0, len(added)), (0, len(added))]
        transition = np.pad(block.transition, padding, constant_values=ZERO)
        transition[:, added, added] = ONE
        initial = np.pad(block.initial, padding, constant_values=ZERO)
        initial[:, added, added] = self.variances
        return StateBlock(
            transition,
            np.append(block.impact, np.full(len(added), ZERO)),
            block.shock_variance,
            initial,
            np.concatenate([block.loading, self.responses], axis=2),
        )

    def standard_responses(self) -> Nodes:
        """Return the later effects of a one-standard-deviation draw of the initial condition.

        They are formulas in the parameters, as cohorts by waves by the draws made at entry.
        """
        program = self.scope.program
        return program.product(self.responses, program.power(self.variances, 0.5)[:, None])
