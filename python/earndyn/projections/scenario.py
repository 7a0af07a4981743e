"""A fitted model carried to other years, cohorts or values, and functions of its parameters."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from earndyn.model.algebra.curves import Quantity
from earndyn.model.algebra.paths import Future, Paths, future_path, with_given
from earndyn.model.algebra.program import Nodes
from earndyn.model.algebra.scope import Scope
from earndyn.model.dated import DatedModel, evaluate
from earndyn.model.parts.correlation import correlated_pairs
from earndyn.results.model_estimates import ModelEstimates
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.categories import SpecificationWarning
from earndyn.support.errors import EarndynError, listing, require_type, suggestion, warn
from earndyn.support.limits import MAX_YEAR_SPAN

# A power of two, so that a linear function's derivatives come out exactly.
_COMPLEX_STEP = 2.0**-100
_ROUNDING = 1e-12
_NO_VARIANCE = 1e-6  # As a share of the family's largest variance.
# Families that describe one thing together, so that none makes sense when held alone.
_TOGETHER = (r"price\d?|slope\d", r"risk\d?", "var|third")


class Derived:
    """A function of other quantities, which are themselves functions of the parameters.

    `inputs` holds each quantity's evaluator. `function` takes all their values end to end, as the
    rows of a matrix, and acts on each column. It must accept complex numbers, by which it is
    differentiated. `fixed` gives values by position that replace the parameters'.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        function: Callable[[Array], Array] = np.asarray,
        fixed: Mapping[int, float] | None = None,
    ) -> None:
        """Prepare to evaluate `function` of the `inputs`."""
        self.inputs, self.function, self.fixed = inputs, function, dict(fixed or {})

    def evaluator(self, shares: Floats | None = None) -> "Derived":
        """Return this object, whose inputs have their cohorts' shares already."""
        return self

    def _point(self, point: Floats) -> Floats:
        """Return the parameters with the fixed values in place."""
        point = point.copy()
        point[list(self.fixed)] = list(self.fixed.values())
        return point

    def values(self, point: Floats) -> Floats:
        """Return the function's values at the parameter vector `point`."""
        inputs = np.concatenate([each.values(self._point(point)) for each in self.inputs])
        with np.errstate(all="ignore"):
            return self.function(inputs[:, None])[:, 0]

    def linearise(self, point: Floats) -> Floats:
        """Return the function's values at `point`, and remember that point for `jacobian`."""
        self.at = np.concatenate([each.linearise(self._point(point)) for each in self.inputs])
        with np.errstate(all="ignore"):
            return self.function(self.at[:, None])[:, 0]

    def jacobian(self) -> Floats:
        """Return the derivatives, as values by parameters, at the last point linearised."""
        inner = np.vstack([each.jacobian() for each in self.inputs])
        inner[:, list(self.fixed)] = 0
        with np.errstate(all="ignore"):
            outer = (
                self.function(self.at[:, None] + 1j * _COMPLEX_STEP * inner).imag / _COMPLEX_STEP
            )
        # What is left when two inputs cancel must not count as dependence on a parameter.
        return np.where(np.abs(outer) < _ROUNDING * np.abs(inner).max(axis=0), 0.0, outer)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A model on a calendar that may go beyond a fit's, and that has the fit's parameters.

    `point` holds the estimates, and `fixed` any values by position that a user has set in their
    place. `identified_until` gives the last identified year of families whose last waves are not.
    """

    dated_model: DatedModel
    point: Floats
    identified_until: Mapping[str, int] = field(default_factory=dict)
    fixed: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, estimates: ModelEstimates) -> "Scenario":
        """Return the scenario in which everything is as it was estimated."""
        ends = estimates.fitted_calendar.get("identified_until", {})
        return cls(estimates.dated_model, estimates.point, ends)

    @property
    def values(self) -> Floats:
        """The parameter vector: the estimates, with any values that the user has set."""
        return np.array([self.fixed.get(i, value) for i, value in enumerate(self.point)])

    @property
    def years(self) -> Ints:
        """Every year in which someone has a shock or is observed, which are the rows of a path."""
        return self.dated_model.calendar.years

    def changed(self, **fields: Any) -> "Scenario":
        """Return the scenario with these fields of its calendar replaced."""
        calendar = replace(self.dated_model.calendar, **fields)
        return replace(self, dated_model=DatedModel(self.dated_model.model, calendar))

    def extended(self, years: Ints, births: Ints) -> "Scenario":
        """Return the scenario with further years and birth cohorts. It must have no paths yet."""
        model, calendar = self.dated_model.model, self.dated_model.calendar.extended(years, births)
        if len(calendar.years) > 2 * MAX_YEAR_SPAN:
            raise EarndynError(
                f"The fit covers {calendar.knots[0]} to {calendar.knots[-1]}, and these years or "
                "this cohort are too far from those. Check them."
            )
        dated_model = DatedModel(model, calendar)
        if dated_model.names != self.dated_model.names:
            new = [name for name in dated_model.names if name not in self.dated_model.position]
            raise EarndynError(
                f"Those years or cohorts need {listing(new, 3)}, which the fit has not estimated. "
                "Keep to the fitted years and cohorts."
            )
        return replace(self, dated_model=dated_model)

    def with_values(self, values: Mapping[str, float] | None, argument: str) -> "Scenario":
        """Return the scenario with parameters or families set by name, as `argument` gave them."""
        if not values:
            return self
        dated_model = self.dated_model
        scenario = self
        if bases := dated_model.base_values_in(values):
            scenario = self.changed(base_values={**dated_model.calendar.base_values, **bases})
        fixed = scenario.dated_model.by_name(values, argument)
        for i, value in fixed.items():
            if not value >= dated_model.parameter_specs[i].lower:
                raise EarndynError(
                    f"{dated_model.names[i]} cannot be {value:g}. Check {argument}=."
                )
        ends = {  # A value that the user gives needs no identification.
            family: year
            for family, year in self.identified_until.items()
            if dated_model.families[family][-1] not in fixed
        }
        return replace(scenario, fixed={**self.fixed, **fixed}, identified_until=ends)

    def require_possible(self) -> None:
        """Refuse values under which two shocks would have a correlation above one."""
        if correlated_pairs(self.dated_model.model.components):
            scope = self.dated_model.open()
            for part in scope.parts.values():
                if partner := getattr(part, "partner", None):
                    partner.correlations(partial(evaluate, scope, parameters=self.values))

    def _lowest_carried(self, name: str, years: Ints) -> float:
        """Return the lowest estimate of a component's variance that its path takes to `years`."""
        calendar = self.dated_model.calendar
        path, rows = calendar.paths[f"{name}.var"], calendar.year_index(years)
        is_carried = (path[rows, rows] != 1) | (years > calendar.knots[-1])
        is_estimated = path[rows, :-1].any(axis=1)  # The other years have a user's number.
        with self.dated_model.borrowed() as scope:
            if (table := getattr(scope.parts[name], "variances", None)) is None:
                return np.inf
            variances = evaluate(scope, table.by_year[rows], self.values)
        return float(variances[is_carried & is_estimated].min(initial=np.inf))

    def warn_if_shocks_vanish(self, years: Ints, remedy: str) -> None:
        """Warn if a path carries an estimated variance of zero or less into any of `years`."""
        dated_model = self.dated_model
        for name in dated_model.parts:
            family = f"{name}.var"
            if family not in dated_model.calendar.paths or not dated_model.by_year[family]:
                continue
            places = list(dated_model.families[family])
            if not self.fixed.keys().isdisjoint(places):
                continue
            lowest = self._lowest_carried(name, years)
            if lowest < _NO_VARIANCE * self.point[places].max():
                effect = (
                    f"{lowest:.2g}, which no variance can be, so the answer is too low"
                    if lowest < -_ROUNDING
                    else "zero, so those years have no such shocks at all"
                )
                warn(
                    f"The estimate of {family} that is carried into other years is {effect}. One "
                    f"year's estimate is noisy. {remedy}",
                    category=SpecificationWarning,
                )

    def families(self, name: object, argument: str, must_vary: bool) -> list[str]:
        """Return the yearly families that a user's name for a family or a component stands for."""
        by_year = self.dated_model.by_year
        known = [family for family, varies in by_year.items() if varies or not must_vary]
        if name in known and not must_vary:
            return [str(name)]
        component, _, what = str(name).partition(".")
        alike = next((form for form in _TOGETHER if re.fullmatch(form, what)), re.escape(what))
        own = [family for family in known if family.startswith(f"{component}.")]
        if name in known:
            return [family for family in own if re.fullmatch(alike, family.partition(".")[2])]
        if own and not what and must_vary:
            return own
        hint = f"Choose among {listing(known, 8)}." if known else "This model has no such family."
        if "[" in str(name):
            hint = "Give the name with no index."
        elif name not in self.dated_model.families and "mean" in (close := suggestion(name, known)):
            hint = close
        kind = "vary by year" if must_vary else "can take other values in later years"
        raise EarndynError(f"{argument} takes families that {kind}, but not {name!r}. {hint}")

    def future_paths(self, rule: Future, values: Mapping[str, Any] | None = None) -> Paths:
        """Return every yearly family's path under a rule for the future, and any `values` then."""
        waves, years = self.dated_model.calendar.knots, self.years
        last = int(waves[-1])
        future_path(years, waves, last, rule)  # A wrong rule is refused even if nothing varies.
        paths = {
            family: future_path(years, waves, self.identified_until.get(family, last), rule)
            for family in self.dated_model.by_year
        }
        example = 'Give a dict such as {"permanent.var": 0.02}.'
        require_type("values", {} if values is None else values, Mapping, example)
        for name, given in (values or {}).items():
            (family,) = self.families(name, "values=", must_vary=False)
            paths[family] = with_given(paths[family], years, last, family, given)
            if family.endswith(".var") and paths[family][:, -1].min() < 0:
                raise EarndynError(f"{family} cannot be negative. Check values=.")
        return paths

    def evaluator(self, quantity: Quantity, shares: Floats | None = None) -> Derived:
        """Return the evaluator of a quantity of this scenario's model, with the user's values."""
        return Derived([quantity.evaluator(shares)], fixed=self.fixed)

    def written(self, build: Callable[[Scope], Nodes], shares: Floats | None = None) -> Derived:
        """Return the evaluator of the formulas that `build` writes, given the cohorts' `shares`."""
        return self.evaluator(
            self.dated_model.tape(build, 0 if shares is None else len(shares)), shares
        )


def scope_sentences(scenario: Scenario, outcome: int) -> list[str]:
    """Return sentences that say which outcome an answer is of, and that it counts any error."""
    outcomes, sentences = scenario.dated_model.calendar.outcomes, []
    if outcomes:
        sentences.append(
            f"This is of {outcomes[outcome]}. For another, pass fit.for_outcome(name)."
        )
    places = scenario.dated_model.families.get("measurement.var", [])
    if scenario.values[list(places)].any():
        sentences.append("Measurement error is counted as if it were earnings.")
    return sentences
