"""A dated model: a model on a given calendar, with its parameters and the tapes that use them."""

import contextlib
import itertools
import math
import numbers
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from earndyn.model.algebra.calendar import Calendar
from earndyn.model.algebra.program import Nodes, Substitution, Tape
from earndyn.model.algebra.runs import runs_of
from earndyn.model.algebra.scope import Scope
from earndyn.model.model import Model, require_model
from earndyn.model.parts.component import Part
from earndyn.model.parts.correlation import correlate, correlated_pairs, has_covariance
from earndyn.model.tape_cache import cached_tape, content_key
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.mix import AgeMix
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.errors import EarndynError, listing, suggestion

# A borrowed scope is lent again while its borrowers have added fewer terms than this.
_MAX_LEFTOVER_TERMS = 20_000


def calendar_for(model: Model, section: CrossSection, mix: AgeMix) -> Calendar:
    """Return the years, cohorts and ages that `model` must cover to be fitted to a sample.

    `section` supplies the sample's cohorts and outcomes. `mix`, which says what cohorts and years
    each sample moment averages, supplies the waves and the order of moments.
    """
    require_model(model)
    return Calendar(
        mix.waves,
        section.births[np.any([each.weight for each in section.each], axis=(0, 2))],
        section.has_ages,
        model.entry_age if section.has_ages else 0,
        int(mix.order.max()),
        (int(mix.birth.min()), int(mix.birth.max())),
        int((mix.years[0] - mix.birth).max()),
        outcomes=section.outcomes,
    )


def require_same_outcomes(named: tuple[str, ...], outcomes: tuple[str, ...]) -> None:
    """Raise an error unless a model's outcomes, `named`, are the data's `outcomes`.

    Data with a single, unnamed outcome also suit a model that names just one.
    """
    if set(named) == set(outcomes) or (not outcomes and len(named) == 1):
        return
    raise EarndynError(
        f"The data have {f'the outcomes {listing(outcomes)}' if outcomes else 'one outcome'}, and "
        f"the model is of {listing(named) or 'one outcome'}. "
        + (
            "Use the same names in both, or take one outcome alone with panel.outcome(name)."
            if outcomes
            else 'Name a column for each, as in log_earnings={"income": "y", "consumption": "c"}.'
        )
    )


class DatedModel:
    """A model on a calendar, which settles its parameters' number, names and meaning.

    Vectors of parameters are in the order of `names`. `display_order` lists their positions as
    users see them, family by family and without the hidden ones.
    """

    def __init__(self, model: Model, calendar: Calendar) -> None:
        """Have each component declare its parameters for the calendar's waves and cohorts."""
        require_same_outcomes(model.outcomes, calendar.outcomes)
        self.model = model
        self.calendar = calendar
        self._unused: list[Scope] = []
        scope = self.open()
        self._unused.append(scope)
        self._spare: list[Scope] = []
        self._max_spare_terms = scope.program.n_terms + _MAX_LEFTOVER_TERMS
        self.parts: dict[str, Part] = scope.parts
        self.regions = scope.regions
        self.scales = scope.scales
        self.bases = {base.name: base for base in scope.bases}
        self.conventions = scope.conventions
        self.by_year = scope.by_year
        self.parameters = scope.parameters
        self.names = [parameter.name for parameter in scope.parameters]
        self.parameter_specs = [parameter.parameter_spec for parameter in scope.parameters]
        self.position = {name: i for i, name in enumerate(self.names)}
        self.families: dict[str, list[int]] = {}
        for i, name in enumerate(self.names):
            self.families.setdefault(name.partition("[")[0], []).append(i)
        self.hidden = np.array([parameter_spec.hidden for parameter_spec in self.parameter_specs])
        order = np.concatenate(list(self.families.values()))
        self.display_order = order[~self.hidden[order]]

    def __reduce__(self) -> tuple[type, tuple[Model, Calendar]]:
        """Pickle only the model and the calendar, from which the rest is rebuilt."""
        return DatedModel, (self.model, self.calendar)

    def open(self) -> Scope:
        """Return a fresh workspace in which to write formulas in the model's parameters.

        This scope has every component set up in it, with its parameters declared. Formulas written
        there, such as the moments, can be compiled into a tape for evaluation.
        """
        with contextlib.suppress(IndexError):
            return self._unused.pop()
        components, outcomes = self.model.components, self.calendar.outcomes
        scope = Scope(self.calendar, skill_power=max(c.skill_power for c in components.values()))
        for name in sorted(components, key=lambda name: not components[name].binds_first):
            outcome = outcomes.index(components[name].outcome or "") if outcomes else 0
            scope.parts[name] = components[name].bind(replace(scope, prefix=name, outcome=outcome))
        for pair in correlated_pairs(components):
            first, second = (scope.parts[name] for name in pair)
            correlate(first, second, has_covariance(*(components[name] for name in pair)))
        return scope

    def moment_tape(self, mix: AgeMix, substitution: Substitution | None = None) -> Tape:
        """Compile the model's prediction of each sample moment, as a function of the parameters.

        The resulting tape gives values and derivatives. `mix` says which cohorts and years each
        moment averages. With `substitution`, a change of variables, its inputs are the new
        variables.
        """
        return MomentProgram(self, mix).tape(substitution)

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Scope]:
        """Lend a workspace for writing small formulas in the parameters, reusing one to save time.

        The model's components are already set up in this scope, and need not be built again. It may
        hold earlier borrowers' formulas, which are ignored when new ones are compiled.
        """
        try:
            scope = self._spare.pop()
        except IndexError:
            scope = self.open()
        yield scope
        if scope.program.n_terms < self._max_spare_terms:
            self._spare.append(scope)

    @cached_property
    def key(self) -> Hashable:
        """A cache key by which fits of the same model, years and cohorts share compiled formulas.

        It is equal only for models whose compiled formulas (tapes) would be the same.
        """
        return content_key(self.model, [getattr(self.calendar, f.name) for f in fields(Calendar)])

    def tape(
        self, build: Callable[[Scope], Nodes], n_shares: int = 0, inputs: object = None
    ) -> Tape:
        """Compile functions of the model's parameters, for fast values and exact derivatives.

        `build` is given a scope (a workspace with the model's parameters) and returns the formulas.
        The compiled tape is cached if `inputs` is given, which must then hold all that `build`
        depends on besides the model. `n_shares` is the number of cohort shares that weight the
        moments.
        """

        def write() -> Tape:
            with self.borrowed() as scope:
                return scope.program.write(build(scope), n_shares)

        return write() if inputs is None else cached_tape((self.key, content_key(inputs)), write)

    def by_name(self, values: Any, what: str) -> dict[int, float]:
        """Validate a mapping of parameter names to numbers, and return the numbers by position.

        A name without its index stands for its whole family, and a member's own name overrides
        that. `what` is the argument's name, for error messages.
        """
        if not hasattr(values, "items"):
            raise EarndynError(
                f"{what} must map parameter names to numbers, such as {{{self.names[0]!r}: 0.1}}."
            )
        by_position: dict[int, float] = {}
        for name, value in sorted(values.items(), key=lambda item: item[0] in self.position):
            if base := self.bases.get(name):
                if base.weights or value != base.value:
                    raise EarndynError(
                        f"{name} is not a parameter, because {base.normalisation}. Leave it out of "
                        f"{what}, or give the model another base."
                    )
                continue
            if name not in self.position and name not in self.families:
                raise EarndynError(
                    f"The model has no parameter {name!r} (in {what}). "
                    + (
                        "Name each parameter separately, since only restrict= takes a range."
                        if ":" in str(name)
                        else suggestion(name, [*self.families, *self.names])
                    )
                )
            if not isinstance(value, numbers.Real) or np.isinf(float(value)):
                raise EarndynError(f"{name} must be a finite number in {what}, not {value!r}.")
            by_position |= dict.fromkeys(
                [self.position[name]] if name in self.position else self.families[name],
                float(value),
            )
        return by_position

    def base_values_in(self, values: Any) -> dict[str, float]:
        """Return the entries of `values` that conflict with a normalisation, by coefficient's name.

        A normalised coefficient, such as the base year's price, can get a value by its own name or
        by its family's (the name without the index).
        """
        given = dict(values.items()) if hasattr(values, "items") else {}
        return {
            name: float(value)
            for name, base in self.bases.items()
            if isinstance(value := given.get(name, given.get(base.family)), numbers.Real)
            and math.isfinite(value)
            and (value != base.value or (name in given and bool(base.weights)))
        }

    def unmet_values(self, values: Any, what: str) -> list[str]:
        """Return warnings for values that the user asked for but that a normalisation overrules.

        For example, setting all prices to 2 leaves the base year's at 1. There is a message for
        each such family of parameters. `what` is the name of the argument that gave `values`.
        """
        return [
            f"{what} gives all of {base.family} the value {value:g}, but {base.normalisation} by "
            "normalisation, and stays so. For a path that is the same throughout, give "
            f"{base.value:g}. Otherwise name the members one by one."
            for name, value in self.base_values_in(values).items()
            for base in [self.bases[name]]
        ]

    def identified_until(self, identified: Flags) -> dict[str, int]:
        """Return the last identified wave of each yearly family whose final wave is not."""
        lacking: dict[str, set[int]] = {}
        for i in np.flatnonzero(~identified):
            family, year = self.names[i].partition("[")[0], self.parameters[i].year
            if family in self.by_year and year:
                lacking.setdefault(family, set()).add(year)
        waves = self.calendar.knots.tolist()
        known = {family: set(waves) - years for family, years in lacking.items()}
        return {f: max(years) for f, years in known.items() if years and waves[-1] not in years}

    def vector(self, values: Mapping[str, float]) -> Floats:
        """Return the full parameter vector, in the order of `names`, from values by name.

        Third moments may be left out, and are then zero. They are ignored at second order.
        """
        if self.calendar.order == 2 and hasattr(values, "items"):
            values = {name: value for name, value in values.items() if not _is_third(name)}
        by_position = {i: 0.0 for i, name in enumerate(self.names) if _is_third(name)}
        by_position |= self.by_name(values, "params")
        if absent := [
            name for i, name in enumerate(self.names) if np.isnan(by_position.get(i, np.nan))
        ]:
            raise EarndynError(
                f"params has no value for {listing(absent)}. Give every parameter a value. From a "
                "fit, pass its `solution`."
            )
        return np.array([by_position[i] for i in range(len(self.names))])


class MomentProgram:
    """A model's moments, stated once, from which tapes in any coordinates are written."""

    def __init__(self, dated_model: DatedModel, mix: AgeMix) -> None:
        """Prepare to write the tapes of a model's moments, for the cells that `mix` describes."""
        self.dated_model = dated_model
        self.mix = mix
        self.mix_key = content_key(mix.structure)
        self._key = dated_model.key, self.mix_key
        self._tapes: dict[Hashable, Tape] = {}  # Also those that are too large for the cache.

    @cached_property
    def stated(self) -> tuple[Scope, Nodes]:
        """The formulas for the model's moments, written once and not yet compiled.

        They come as the scope (the workspace that holds them) and each moment's node (number) in
        it.
        """
        scope = self.dated_model.open()
        return scope, moment_nodes(scope, self.mix)

    def tape(
        self,
        substitution: Substitution | None = None,
        extra: tuple[object, Callable[[Scope], Nodes]] | None = None,
    ) -> Tape:
        """Compile the model's moments into a tape, which gives their values and derivatives.

        With `substitution`, a change of variables, they are functions of the new variables. `extra`
        appends further outputs. It is a description of them, for the cache's key, and a function
        that states them.
        """

        def write() -> Tape:
            scope, nodes = self.stated
            outputs = nodes if extra is None else np.append(nodes, extra[1](scope))
            return scope.program.write(outputs, len(self.mix.share), substitution)

        if extra is not None:
            return cached_tape((self._key, content_key(substitution, extra[0])), write)
        key = self._key, content_key(substitution)
        if key not in self._tapes:
            self._tapes[key] = cached_tape(key, write)
        return self._tapes[key]


def _is_third(name: object) -> bool:
    """Return whether a parameter's name is that of a third moment or a skewness."""
    return str(name).partition(".")[2].startswith(("third", "skew"))


def moment_nodes(
    scope: Scope, mix: AgeMix, only: str | None = None, cells: Ints | None = None
) -> Nodes:
    """Return a formula in the parameters (a node) for the model's value of each sample moment.

    `mix` says which cohorts and years each moment averages. With `only`, the moments are those of
    that one component. With `cells`, the moments at all other positions are zero.
    """
    terms = []
    for runs in runs_of(mix, cells):
        for alike, (name, part) in itertools.product(runs.by_outcomes(), scope.parts.items()):
            if only in (None, name):
                part.add(alike)
            if only is None and set(alike.outcomes) == {part.scope.outcome}:
                part.add_cross_moments(alike)
        terms += runs.terms
    return scope.program.collect(mix.n_cells, terms)


def evaluate(scope: Scope, nodes: Nodes, parameters: Floats) -> Floats:
    """Compute the formulas `nodes` at the parameter vector `parameters`, keeping their shape.

    `scope` is the workspace in which the formulas, such as a component's variances, were written.
    """
    nodes = np.asarray(nodes)
    return scope.program.write(nodes).evaluator().values(parameters).reshape(nodes.shape)
