"""Heterogeneous shock processes, whose variance or rho differs from person to person."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from earndyn.model.algebra.curves import Curve
from earndyn.model.algebra.program import ONE, ZERO, Nodes
from earndyn.model.algebra.scope import ParameterSpec, Scope
from earndyn.model.parts.component import Simulation
from earndyn.model.parts.sources import View
from earndyn.numerics.quadrature import Rule, gamma_rule, reduced_rule
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError, require_choice, require_type

PersonalFeature = Literal["var", "rho"]
PersonalVariance = Literal["var"]

_SPREAD = ParameterSpec(0.3, lower=0.0, always=True, margin=0.2, beyond_second=True)
_PERCENTILES = np.arange(5, 100, 5)
# Gauss-Hermite points for the average over people's rho.
_N_POINTS = 11
# The numbers of kinds of people in a Markov chain, whose size is their product.
_N_SIZES, _N_RHOS, _POLE = 2, 4, 1.1


def checked_heterogeneity(
    given: str | Sequence[str], choices: Sequence[PersonalFeature]
) -> tuple[PersonalFeature, ...]:
    """Validate the argument `personal`, and return its names in the order of `choices`."""
    require_type("personal", given, (str, list, tuple), 'Name what differs, as in ["var", "rho"].')
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        require_choice("personal", name, choices)
    return tuple(name for name in choices if name in names)


def _variance_factors(spread: Floats, z_values: Floats) -> Floats:
    """Return lognormal factors with mean one, `exp(spread * z - spread^2 / 2)`."""
    return np.exp(spread * (z_values - spread / 2))


def _rhos(rho: Floats, spread: Floats, z_values: Floats) -> Floats:
    """Return people's values of rho, `tanh(arctanh(rho) + spread * z)`."""
    return np.tanh(np.arctanh(rho) + spread * z_values)


class Heterogeneity:
    """The distribution across people of a shock process's variance and rho.

    A person's variance is the common one times a lognormal with mean one, whose log has the
    standard deviation `var_spread`. The inverse tanh of a person's rho is normal around that of the
    common rho, with the standard deviation `rho_spread`. A spread is ZERO unless `which` names
    "var" or "rho" for it.
    """

    def __init__(self, scope: Scope, which: Sequence[str]) -> None:
        """Declare the spread across people of each feature in `which`: "var", "rho" or both."""
        self.scope = scope
        self.program = scope.program
        self.var_spread, self.rho_spread = (
            scope.declare(f"{what}_spread", _SPREAD) if what in which else ZERO
            for what in ("var", "rho")
        )
        self.is_any = bool(which)

    @property
    def third_factor(self) -> int:
        """The node `exp(3/8 * var_spread^2)`, by which heterogeneity multiplies a third moment."""
        if self.var_spread == ZERO:
            return ONE
        return int(self.program.exp(self.program.product(*[self.var_spread] * 2, scale=3 / 8)))

    def rho_points(self, rho: int) -> tuple[Nodes, Floats]:
        """Return Gauss-Hermite nodes for people's rho, and the share of people at each."""
        program = self.program
        z_values, weights = np.polynomial.hermite_e.hermegauss(_N_POINTS)
        moved = program.exp(program.product(self.rho_spread, scale=2 * z_values))
        above = program.product(program.add(ONE, rho), moved)
        below = program.add(ONE, rho, scale=[1, -1])
        inverse = program.power(program.add(above, below), -1.0)
        rhos = program.product(program.add(above, below, scale=[1, -1]), inverse)
        return rhos, weights / weights.sum()

    def _standard_normals(self, simulation: Simulation) -> Floats:
        """Draw one standard normal for each simulated person."""
        return simulation.random.standard_normal(len(simulation.cohort))

    def draw_sizes(self, simulation: Simulation) -> Floats:
        """Draw the factor on each person's shocks, which is one without heterogeneity."""
        if self.var_spread == ZERO:
            return np.ones(len(simulation.cohort))
        spread = simulation.value(np.array(self.var_spread))
        return np.sqrt(_variance_factors(spread, self._standard_normals(simulation)))

    def draw_rhos(self, simulation: Simulation, rho: int) -> Floats:
        """Draw each person's rho around the common value, whose node is `rho`."""
        common, spread = simulation.value(np.array([rho, self.rho_spread]))
        if abs(common) >= 1:
            raise EarndynError(
                f"Cannot simulate {self.scope.prefix}: a heterogeneous rho must lie between -1 and "
                "1."
            )
        return _rhos(common, spread, self._standard_normals(simulation))

    def size_rule(self, view: View) -> Rule:
        """Return a few factors on people's shocks, which keep the variance, and their shares."""
        if self.var_spread == ZERO:
            return np.ones(1), np.ones(1)
        z_values, shares = gamma_rule(_N_SIZES)
        factors = _variance_factors(view.value(np.array(self.var_spread)), z_values)
        return np.sqrt(factors / (shares @ factors)), shares

    def rho_rule(self, view: View, rho: int) -> Rule:
        """Return a few values of rho and their shares, which stand for all people's values."""
        nodes, shares = self.rho_points(rho)
        # Variances rise steeply as rho nears one, and are nearer to polynomials in this variable.
        points, shares = reduced_rule(_N_RHOS, 1 / (_POLE - view.value(nodes)), shares)
        return _POLE - 1 / points, shares

    def require_none(self) -> None:
        """Raise an error if anything is heterogeneous, since the Kalman filter cannot take that."""
        if self.is_any:
            raise EarndynError(
                f"The shocks of {self.scope.prefix} differ by person, so the Kalman filter does "
                "not apply. Use sample_posterior with its default sampler."
            )

    def sample_diagnostics(self) -> list[str]:
        """Return a message if `var_spread` is fitted by moments, which cannot identify it."""
        if self.var_spread == ZERO or self.scope.calendar.normals is not None:
            return []
        return [
            f"Second and third moments say nothing of {self.scope.name('var_spread')}. Use "
            "sample_posterior to estimate it."
        ]

    def curves(self, rho: int) -> dict[str, Curve]:
        """Return curves of the variance factor and of rho by percentile, where they differ."""
        from scipy.special import ndtri

        z_values = ndtri(_PERCENTILES / 100)
        axes = {"component": [self.scope.prefix], "percentile": _PERCENTILES}
        curves = {}
        if self.var_spread != ZERO:
            curves["personal_variances"] = Curve.derived(
                lambda spread: _variance_factors(spread, z_values),
                [np.array(self.var_spread)],
                **axes,
            ).not_negative()
        if self.rho_spread != ZERO:
            curves["personal_rho"] = Curve.derived(
                lambda pair: _rhos(pair[0], pair[1], z_values),
                [np.array([rho, self.rho_spread])],
                **axes,
            )
        return curves
