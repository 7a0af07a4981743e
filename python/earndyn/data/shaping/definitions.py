"""Reading the keywords that name columns, of which some give a variable other names by wave."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from earndyn.data.intake.columns import OUTCOMES, Roles, require_outcome_name
from earndyn.data.layouts.wide import wave_key
from earndyn.data.readers.source import plain_name
from earndyn.support.errors import EarndynError, listing, require_type

_MEASURES = ("age", "birth_year", "weight", "weeks", "hours")
_EXAMPLE = 'a list of stubs, or a column for each year, as in {2001: "ER20443", 2003: "ER24116"}'
_MOST_SHOWN = 3


class Definition(NamedTuple):
    """A variable that is made from other columns, each given as a name, a stub or an expression.

    If there are `years`, each of the `texts` holds for its year. Otherwise a row takes the first of
    the texts that has a value in it.
    """

    name: str
    texts: tuple[str, ...]
    years: tuple[int, ...] = ()

    @classmethod
    def of(cls, name: str, given: object) -> "Definition":
        """Check what the user gave for a variable, and return it as a definition."""
        remedy = f"Give {_EXAMPLE}."
        require_type(f"{name}=", given, (str, list, tuple, Mapping), remedy)
        years: tuple[Any, ...] = ()
        if isinstance(given, Mapping):
            if given and not _is_by_year(given):
                raise EarndynError(f"The keys of the dict for {name!r} must be years. {remedy}")
            years, given = tuple(map(wave_key, given)), list(given.values())
        texts = tuple(given) if isinstance(given, list | tuple) else (given,)
        if not texts or len(set(years)) < len(years):
            fault = "has a year twice" if texts else "names no column"
            raise EarndynError(f"What you gave for {name!r} {fault}. {remedy}")
        for text in texts:
            require_type(f"A column of {name!r}", text, str, remedy)
        return cls(name, tuple(map(str, texts)), years)

    @property
    def rule(self) -> str:
        """The definition's line in the sample account."""
        if not self.years:
            return f"{self.name} taken from {' or '.join(self.texts)}"
        pairs = (f"{text} ({year})" for year, text in sorted(zip(self.years, self.texts)))
        return f"{self.name} by wave: {listing(pairs, _MOST_SHOWN)}"


Definitions = Mapping[str, Definition]  # By plain name.


def _is_by_year(given: object) -> bool:
    """Return whether this is a dict whose keys are years, as numbers or as strings of digits."""
    keys = given if isinstance(given, Mapping) else ()
    return bool(keys) and all(isinstance(wave_key(key), int) for key in keys)


def roles_and_definitions(
    given: Mapping[str, Any], columns: Mapping[str, object] | None
) -> tuple[dict[str, Roles], Definitions]:
    """Return the roles of each outcome by its name, and the variables that must be made for them.

    `given` holds the keyword of each role. A variable that is defined there is named after its
    role, or after its outcome. A single outcome's name is "".
    """
    definitions: dict[str, Definition] = {}

    def define(name: str, what: object) -> str:
        """Record a variable's definition, and return its name."""
        if plain_name(name) in definitions:
            raise EarndynError(f"{name!r} is defined twice. Take it out of columns=, or rename it.")
        definitions[plain_name(name)] = Definition.of(name, what)
        return name

    def column(name: str, what: object) -> Any:
        """Return a role's column, which is defined under `name` if it is given as several."""
        return define(name, what) if isinstance(what, list | tuple | Mapping) else what

    if columns is not None:
        require_type("columns=", columns, Mapping, f"Give each new name {_EXAMPLE}.")
        for name, what in columns.items():
            require_type("A name in columns=", name, str, f"Give each new name {_EXAMPLE}.")
            define(name, what)
    shared = {role: what for role, what in given.items() if role not in OUTCOMES}
    shared |= {role: column(role, given[role]) for role in _MEASURES}
    for role in ("cluster", "strata"):  # A list names columns that identify a unit together.
        shared[role] = (
            column(role, given[role]) if isinstance(given[role], Mapping) else given[role]
        )
    outcomes = {role: given[role] for role in OUTCOMES if given[role] is not None}
    named = {
        role: what
        for role, what in outcomes.items()
        if isinstance(what, Mapping) and not _is_by_year(what)
    }
    for name in (name for by_name in named.values() for name in by_name):
        require_outcome_name(name)
    if named and (len(named) < len(outcomes) or shared["weeks"] or shared["hours"]):
        raise EarndynError(
            "With named outcomes, every outcome needs a name, and weeks= and hours= cannot be "
            "used. To include a wage, make a separate panel for it and use join_outcomes."
        )
    roles: dict[str, Roles] = {}
    for role, by_name in named.items():
        for name, what in by_name.items():
            if name in roles:
                raise EarndynError(f"Two outcomes are named {name!r}. Rename one.")
            roles[name] = Roles(**shared, **{role: column(name, what)})
    if not named:
        roles[""] = Roles(**shared, **{role: column(role, what) for role, what in outcomes.items()})
    if not roles:
        raise EarndynError('Name an outcome and its column, as in earnings={"income": "y"}.')
    first = next(iter(roles.values()))
    for name in (*first.ids, first.year):
        if plain_name(name) in definitions:
            raise EarndynError(
                f"columns= cannot define {name!r}. The id and the year must be the file's own."
            )
    return roles, definitions
