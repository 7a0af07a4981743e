"""A model: a sum of named components."""

import copy
from collections.abc import Iterable, Mapping
from types import MappingProxyType

from earndyn.model.algebra.calendar import FittedCalendar
from earndyn.model.parts.component import Component
from earndyn.model.parts.correlation import correlated_pairs
from earndyn.model.process import Process
from earndyn.model.schedules.schedule import Product, Schedule
from earndyn.support.errors import EarndynError, listing, require_type, require_whole
from earndyn.support.limits import MAX_AGE

_RESERVED = ("total", "data", "year")


class Model:
    """A model of residual log earnings, as a sum of components.

    For person i in year t::

        y[i,t] = sum over components k of y_k[i,t]

    Each component has mean zero, and is independent of the others unless it says otherwise. Its own
    docstring gives its equation. A parameter is named
    `component.what[index]`, where `component` is the keyword given here. So `permanent.var[1980]`
    is the variance of the shocks in 1980 to the component named `permanent`. A parameter that is
    constant has no index.

    Parameters
    ----------
    entry_age : int
        Shocks come every year from this age on. In a panel without ages, they start in the first
        wave.
    **components
        Skill, Profile, RandomWalk, ARMA, Semiparametric or Scaled, each named by its keyword. None
        is left out.

    Raises
    ------
    EarndynError
        If there is no component, or one is named total, data or year.

    Examples
    --------
    >>> ed.Model(permanent=ed.RandomWalk(), transitory=ed.ARMA(ma=1)).order
    2
    """

    _fitted_calendar: FittedCalendar | None = None

    def __init__(self, *, entry_age: int = 20, **components: Component | None) -> None:
        """Check the named components, and build the model that is their sum."""
        self._entry_age = require_whole("entry_age", entry_age, 0, MAX_AGE)
        self._components = {name: part for name, part in components.items() if part is not None}
        if not self._components:
            raise EarndynError(
                "A model needs a component, as in Model(permanent=RandomWalk(), transitory=ARMA())."
            )
        for name, component in self._components.items():
            require_type(
                f"The component {name!r}",
                component,
                Component,
                "Use Skill, Profile, RandomWalk, ARMA, Semiparametric or Scaled.",
            )
            if name in _RESERVED or not name.isidentifier():
                raise EarndynError(
                    f"{name!r} cannot name a component. Use one word, other than "
                    f"{', '.join(_RESERVED)}."
                )
        self._require_outcomes()
        correlated_pairs(self._components)

    def _require_outcomes(self) -> None:
        """Raise an error unless the components name their outcomes consistently.

        Either all or none must name one, and no component may pass through to its own outcome.
        """
        components = self._components
        for name, component in components.items():
            require_type(f"The outcome of {name}", component.outcome or "", str, "Give its name.")
            if component.outcome in component.passes_to:
                raise EarndynError(
                    f"{name} passes through to its own outcome. Name another outcome in "
                    "pass_through=."
                )
        unnamed = [name for name, component in components.items() if component.outcome is None]
        if unnamed and self.outcomes:
            raise EarndynError(
                f"The model has named outcomes, but no outcome is given for {listing(unnamed)}. "
                "Give each component its outcome=."
            )

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes that the components belong to or pass through to, in order."""
        components = self._components.values()
        names = [
            *(c.outcome for c in components),
            *(name for c in components for name in c.passes_to),
        ]
        return tuple(dict.fromkeys(filter(None, names)))

    @property
    def entry_age(self) -> int:
        """The age of the first shock."""
        return self._entry_age

    @property
    def components(self) -> Mapping[str, Component]:
        """The components, by name."""
        return MappingProxyType(self._components)

    @property
    def order(self) -> int:
        """The highest order of moments that the model needs, 2 or 3."""
        return max(component.order for component in self._components.values())

    def __eq__(self, other: object) -> bool:
        """Return whether two models have equal components and the same entry age."""
        return (
            isinstance(other, Model)
            and self._entry_age == other._entry_age
            and self._components == other._components
        )

    def __hash__(self) -> int:
        return hash((self._entry_age, frozenset(self._components.items())))

    def __repr__(self) -> str:
        parts = ", ".join(
            f"{name}={brief(component)}" for name, component in self._components.items()
        )
        return f"Model({parts}, entry_age={self._entry_age})"


def require_model(model: object) -> None:
    """Refuse what is no Model, and say which estimators take a Process."""
    remedy = (
        "This process has no formulas for its moments, so fit_simulated or fit_nonlinear fits it."
        if isinstance(model, Process)
        else "Make one with Model(...), or call a preset such as presets.rip()."
    )
    require_type("model", model, Model, remedy)


def is_of_changes(model: Model) -> bool:
    """Return whether a model describes only changes in its outcomes, and not their levels.

    That is so if shocks pass through from one outcome to another, as from income to consumption,
    and no component makes people differ in level before their first shock.
    """
    components = model.components.values()
    return any(c.passes_to for c in components) and not any(c.has_level for c in components)


def with_fitted_calendar(model: Model, fitted_calendar: FittedCalendar) -> Model:
    """Return a copy of the model that remembers a fit's calendar.

    The copy equals the original. Simulation uses the calendar to keep the fit's knots and base
    year, and a new fit ignores it.
    """
    model = copy.copy(model)
    model._fitted_calendar = fitted_calendar
    return model


def fitted_calendar_in(model: Model) -> FittedCalendar | None:
    """Return the calendar of the fit from which the model came, or None."""
    return model._fitted_calendar


def column_names(
    components: Iterable[str], taken: Iterable[str], suffixes: tuple[str, ...] = ("",)
) -> list[str]:
    """Return a column name for each component that does not clash with the `taken` ones.

    Each name will be used with every suffix. A name that would overwrite another column gains
    "_component".
    """
    used = set(taken)
    names = []
    for name in components:
        while used.intersection(name + suffix for suffix in suffixes):
            name += "_component"
        used.update(name + suffix for suffix in suffixes)
        names.append(name)
    return names


def brief(item: object) -> str:
    """Return the repr of a component or schedule, without the fields that have their defaults."""
    fields = getattr(item, "__dataclass_fields__", None)
    if isinstance(item, Product):
        return " * ".join(map(brief, item.factors))
    if isinstance(item, tuple) and item and isinstance(item[0], Component):
        return f"[{', '.join(map(brief, item))}]"
    if (
        isinstance(item, tuple)
        and item
        and isinstance(item[0], tuple)
        and isinstance(item[0][1], Schedule)
    ):
        return f"{{{', '.join(f'{name!r}: {brief(schedule)}' for name, schedule in item)}}}"
    if fields is None:
        return repr(item)
    changed = [
        f"{name}={brief(getattr(item, name))}"
        for name, declared in fields.items()
        if getattr(item, name) != declared.default
    ]
    return f"{type(item).__name__}({', '.join(changed)})"
