"""The covariance between two shock processes' shocks of the same year."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from earndyn.model.algebra.program import ONE, ZERO, Nodes
from earndyn.model.algebra.regions import TINY, Cone
from earndyn.model.algebra.runs import Runs
from earndyn.model.algebra.scope import ParameterSpec
from earndyn.model.parts.component import Component, Simulation
from earndyn.model.parts.sources import Source, View
from earndyn.model.schedules.years import Constant
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.errors import EarndynError, require_choice, require_type

Process = Any  # A ShockProcessPart, whose own module imports this one.
_COVARIANCE = ParameterSpec(0.0, units=1.0, margin=0.02)
_CORRELATION = ParameterSpec(0.0, lower=-1.0, upper=1.0, margin=0.2)
_NOT_WITH = ("personal", "risk_degree", "time_aggregation", "skew")


def correlated_pairs(components: Mapping[str, Component]) -> list[tuple[str, str]]:
    """Return each component that has `correlated_with=` and its partner, after checking them."""
    pairs = []
    for name, component in components.items():
        if (other := getattr(component, "correlated_with", None)) is None:
            continue
        require_type("correlated_with", other, str, "Give the name of another component.")
        choices = [n for n, c in components.items() if n != name and hasattr(c, "correlated_with")]
        if not choices:
            raise EarndynError(
                f"{name} has correlated_with=, but the model has no other RandomWalk or ARMA. Add "
                "one, or leave that out."
            )
        require_choice(f"correlated_with, in {name},", other, choices)
        pairs.append((name, other))
    names = [name for pair in pairs for name in pair]
    for name in names:
        options = [option for option in _NOT_WITH if getattr(components[name], option, None)]
        options += ["initial"] * (getattr(components[name], "initial", None) == "steady")
        if options:
            raise EarndynError(
                f"The shocks of {name} are correlated with others, which cannot go with its "
                f"{options[0]}=. Leave out one of the two."
            )
        if names.count(name) > 1:
            raise EarndynError(
                f"{name} is in two correlated pairs, and can be in only one. Give correlated_with= "
                "to just one component of a pair. To link a third, use pass_through=."
            )
    return pairs


def has_covariance(*pair: Any) -> bool:
    """Return whether a pair's parameter is a covariance, and not a correlation.

    A constant covariance suits only constant variances that no price or loading rescales.
    """
    return all(
        each.var == each.loading == Constant() and not getattr(each, "priced", False)
        for each in pair
    )


@dataclass(frozen=True, eq=False)
class Partner:
    """The process `other` whose shocks covary with those of `own`, as seen from `own`.

    `covariances` is cohorts (or one row for all) by years. Of the two, the one that `follows` has
    shocks that are a multiple of the other's plus an independent rest.
    """

    own: Process
    other: Process
    covariances: Nodes
    follows: bool

    @property
    def _names(self) -> str:
        """The two components' names, for a message."""
        return f"{self.own.scope.prefix} and {self.other.scope.prefix}"

    def add_covariances(self, runs: Runs) -> None:
        """Add the covariances of the own process in later years with the other in earlier ones.

        The other adds those that run the other way, so each has half of the term in a variance.
        """
        own, other, covariances = self.own, self.other, self.covariances
        if runs.order == 3:
            raise EarndynError(
                "Third moments of correlated shocks are not modelled. Fit second moments only."
            )
        later, earlier = runs.outcomes
        if not own.reaches(later) or not other.reaches(earlier):
            return

        def factors(years: Ints, cohort: Ints, when: Ints) -> list[Nodes]:
            """Return the shocks' covariance, and the effect of each shock in its own outcome."""
            return [
                covariances[cohort % len(covariances), own.calendar.year_index(when)],
                own.effect(later, years[0], cohort, when),
                other.effect(earlier, years[1], cohort, when),
            ]

        grids = [covariances, *own.pass_throughs.values(), *other.pass_throughs.values()]
        fades_by = 0 if later == own.scope.outcome else None
        if own.response_uses_age or other.response_uses_age or any(len(g) > 1 for g in grids):
            own.sum_by_cohort(runs, -1, factors, [0, 1], False, False, fades_by)
        else:
            own.sum_for_all_cohorts(runs, -1, factors, fades_by)

    def correlations(self, value: Callable[[Nodes], Floats]) -> Floats:
        """Return the two shocks' correlation, as cohorts (or one row for all) by years."""
        product = value(self.own.shock_moments(2)) * value(self.other.shock_moments(2))
        scale, covariance = np.sqrt(np.abs(product)), value(self.covariances)
        if (np.abs(covariance) > scale * (1 + 1e-6) + 1e-9).any():
            raise EarndynError(
                f"The shocks of {self._names} have a correlation above one in size. If the fit is "
                "not bounded, use one that is. If you set a variance, it is too small for their "
                "covariance. Raise it, or also set the parameter that ends in .cov. A forecast or "
                "a lifetime cannot set that parameter."
            )
        return np.divide(covariance, scale, out=0 * scale, where=scale > 0).clip(-1, 1)

    def shock_drawer(
        self, simulation: Simulation, variances: Floats, thirds: Floats
    ) -> Callable[[int, Ints, Flags], Floats]:
        """Return a function (cohort, people, years) that gives the own process's shocks.

        Whichever process is simulated second draws its shocks given those of the first.
        """
        if thirds.any():
            raise EarndynError(
                f"The shocks of {self._names} have no third moments. Leave them out."
            )
        name, ones = self.own.scope.prefix, np.ones(variances.shape[1])
        draws = simulation.draw(ones, 0.0, name, len(simulation.cohort))
        theirs = simulation.traits.setdefault(" with ".join(sorted(self._names.split())), draws)
        if theirs is not draws:
            shared = self.correlations(simulation.value)
            shared = shared[simulation.cohort % len(shared)]
            draws = shared * theirs + np.sqrt(1 - shared**2) * draws
        sizes = Source.of(name, ones, variances, thirds).effects
        return lambda cohort, people, years: (draws[people] * sizes[cohort % len(sizes)])[:, years]

    def independent(self, source: Source, view: View) -> Source:
        """Return the own shocks of a cohort, rewritten to be independent of the other's.

        The follower keeps only its rest, and the other takes over the effects of what they share.
        """
        if not self.other.reaches(view.outcome):
            return source
        by_year = self.correlations(view.value)
        shared = by_year[view.cohort % len(by_year), self.own.calendar.experience[view.cohort] >= 0]
        if self.follows:
            return source._replace(effects=source.effects * np.sqrt(1 - shared**2))
        return source._replace(
            effects=source.effects + shared * self.other.shock_source(view).effects
        )

    def regression(self) -> tuple[str, int]:
        """Return the other's name, and the node of the own shock's coefficient on its shock."""
        variances, program = self.other.shock_moments(2), self.own.program
        if np.ptp(self.covariances) or np.ptp(variances):
            raise EarndynError(
                f"The correlated shocks of {self._names} have variances that change, which the "
                "Kalman filter cannot take. Fit by minimum distance."
            )
        inverse = program.power(program.add(variances[0, 0], ONE, scale=[1, TINY**2]), -1.0)
        return self.other.scope.prefix, int(program.product(self.covariances[0, 0], inverse))


def correlate(part: Process, other: Process, as_covariance: bool) -> None:
    """Declare the parameter `cov` or `corr` of `part`, and tell each process of the other."""
    scope, program = part.scope, part.program
    ours, theirs = part.shock_moments(2), other.shock_moments(2)
    if as_covariance:
        covariances = np.array(scope.declare("cov", _COVARIANCE))
        names = other.scope.name("var"), scope.name("cov"), scope.name("var")
        scope.regions.append(Cone(*names, 1.0))
    else:
        # Years that share their variances share one node, so that a constant stays recognisable.
        pairs = np.stack(np.broadcast_arrays(ours, theirs))
        distinct, which = np.unique(pairs.reshape(2, -1), axis=1, return_inverse=True)
        product = program.add(program.product(*distinct), ONE, scale=[1, TINY**2])
        nodes = program.product(scope.declare("corr", _CORRELATION), program.power(product, 0.5))
        covariances = nodes[which.reshape(pairs.shape[1:])]
    covariances = np.where((ours == ZERO) | (theirs == ZERO), ZERO, covariances)
    part.partner = Partner(part, other, covariances, follows=True)
    other.partner = Partner(other, part, covariances, follows=False)
