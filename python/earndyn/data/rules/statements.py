"""The sample rules as the user states them, independent of any data."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from earndyn.data.expressions.condition import AllOf, AnyCondition, Expression
from earndyn.data.expressions.formula import Formula
from earndyn.data.intake.account import NoRowsError
from earndyn.data.readers.source import plain_name
from earndyn.data.rules.attrition import AttritionWeights
from earndyn.data.rules.covariates import ColumnTypes
from earndyn.data.rules.spells import DropEdges
from earndyn.data.rules.top_codes import TopCodes
from earndyn.support.arrays import Ints
from earndyn.support.errors import EarndynError, require_range
from earndyn.support.limits import MAX_AGE
from earndyn.support.messages import DataMessage

AgeGroups = tuple[tuple[int, int], ...]
RangeVariable = Literal["ages", "years"]
TrimTarget = Literal["earnings", "residuals"]


def checked_age_groups(groups: Sequence[Sequence[int]]) -> AgeGroups:
    """Return the user's (youngest, oldest) pairs in order, and refuse bad or overlapping ones."""
    if not isinstance(groups, list | tuple) or not groups:
        raise EarndynError(
            f"age_groups must be a list such as [(30, 39), (40, 49)], not {groups!r}."
        )
    ordered = tuple(sorted(require_range("An age group", group) for group in groups))
    for younger, older in itertools.pairwise(ordered):
        if older[0] <= younger[1]:
            raise EarndynError(
                f"The age groups {younger} and {older} overlap. Both ends count, as in (30, 39), "
                "(40, 49)."
            )
    return ordered


def decades(youngest: int = 0) -> AgeGroups:
    """Return the age groups 0-9, 10-19 and so on, with the first one starting at `youngest`."""
    return tuple(
        (max(start, youngest), start + 9) for start in range(youngest // 10 * 10, MAX_AGE + 40, 10)
    )


def age_group_of(ages: Ints, groups: AgeGroups) -> Ints:
    """Return the index of each age's group, or -1 for an age that is in no group."""
    table = np.full(max(int(ages.max(initial=0)), 0) + 2, -1, dtype=np.int32)
    for number, (youngest, oldest) in enumerate(groups):
        table[youngest : oldest + 1] = number
    table[-1] = -1
    return table[np.maximum(ages, -1)]


@dataclass(frozen=True)
class Within:
    """The rule that keeps the rows whose age or year lies within `limits`, both included."""

    what: RangeVariable
    limits: tuple[int, int]

    def __str__(self) -> str:
        """Describe the rule for the sample's account, as in "ages 25-59"."""
        return f"{self.what} {self.limits[0]}-{self.limits[1]}"


@dataclass(frozen=True)
class Assign:
    """The rule that adds a column, computed from an expression."""

    name: str
    expression: Expression
    column_types: ColumnTypes  # The expression's, or the one type of each column across a register.

    def __str__(self) -> str:
        """Describe the new column and its expression, for the sample's account."""
        return f"{self.name} = {self.expression.shown}"


@dataclass(frozen=True)
class Where:
    """The rule that keeps the rows in which a condition is true.

    `forms_group` marks a condition that selects one of the groups of by=.
    """

    condition: AnyCondition
    column_types: ColumnTypes  # The condition's, or the one type of each column across a register.
    warnings: tuple[DataMessage, ...] = ()
    forms_group: bool = False
    # A group is chosen before later rules, so it makes their columns for its own use.
    assignments: tuple[Assign, ...] = ()

    def __str__(self) -> str:
        """Describe the condition, for the sample's account."""
        return f"where {self.condition.shown}"


@dataclass(frozen=True)
class MinWaves:
    """The rule that keeps the people who have at least `fewest` rows left."""

    fewest: int

    def __str__(self) -> str:
        """Describe the rule, for the sample's account."""
        return f"at least {self.fewest} waves"


@dataclass(frozen=True)
class Deflate:
    """The rule that divides earnings by a price index, which is given by year."""

    index: dict[int, float]

    def __str__(self) -> str:
        """Describe the rule, for the sample's account."""
        return "deflated"


@dataclass(frozen=True)
class Changes:
    """The rule that replaces log earnings by their changes over `years` calendar years."""

    years: int

    def __str__(self) -> str:
        """Describe the rule for the sample's account, as in "2-year changes"."""
        return f"{self.years}-year changes"


@dataclass(frozen=True)
class Trim:
    """The rule that drops a `share` of the weight from each tail, by year and age group."""

    share: float
    on: TrimTarget
    age_groups: AgeGroups | None  # None trims within years alone.

    def __str__(self) -> str:
        """Describe the trimming, for the sample's account."""
        cells = "year" if self.age_groups is None else "year and age group"
        return f"{100 * self.share:g}% of each tail of {self.on} trimmed, by {cells}"


@dataclass(frozen=True)
class Residualize:
    """The rule that replaces the values by their residuals from a first-stage regression."""

    formula: Formula
    by_year: bool
    column_types: ColumnTypes
    is_corrected: bool = False  # Whether a Rescale follows, so that shrinkage needs no warning.

    def __str__(self) -> str:
        """Describe the first stage, for the sample's account."""
        if self.formula.text == "1" and self.by_year:
            return "year means removed"
        return f"first stage {'by year' if self.by_year else 'pooled'}: {self.formula.shown}"


@dataclass(frozen=True)
class Rescale:
    """The rule that scales residuals up, to undo their shrinkage by the first stage.

    The store fills in `factors`, with one for each wave of its grid.
    """

    factors: tuple[float, ...] = ()

    def __str__(self) -> str:
        """Describe the correction, for the sample's account."""
        return "residuals corrected for the first stage's shrinkage"


Selection = Assign | Within | Where
Rule = (
    Selection
    | MinWaves
    | DropEdges
    | TopCodes
    | Deflate
    | Changes
    | AttritionWeights
    | Trim
    | Residualize
    | Rescale
)
# Each bootstrap replicate takes these rules again, and all that follow the first of them.
Redone = AttritionWeights | Trim | Residualize
WithFormula = AttritionWeights | Residualize
YEAR_MEANS = Residualize(Formula("1"), by_year=True, column_types={})


def differences_of(rules: Sequence[Rule]) -> int:
    """Return the years spanned by the changes that the rules take, or zero if they take none."""
    return next((rule.years for rule in rules if isinstance(rule, Changes)), 0)


def n_selections(rules: Sequence[Rule]) -> int:
    """Count the leading rules that only select rows or assign columns.

    These first selections are applied to the whole sample before it is split into groups.
    """
    return next((i for i, r in enumerate(rules) if not isinstance(r, Selection)), len(rules))


def assignments_among(rules: Sequence[Rule]) -> tuple[Assign, ...]:
    """Return the rules that assign columns, in order."""
    return tuple(rule for rule in rules if isinstance(rule, Assign))


def assigned_names(rules: Sequence[Rule]) -> set[str]:
    """Return the plain names of the columns that the rules assign."""
    return {plain_name(rule.name) for rule in assignments_among(rules)}


def derived_from(names: Sequence[str], rules: Sequence[Rule]) -> list[str]:
    """List the plain names of these columns, and of all assigned columns computed from them."""
    derived = list(map(plain_name, names))
    for rule in assignments_among(rules):
        if not set(derived).isdisjoint(map(plain_name, rule.column_types)):
            derived.append(plain_name(rule.name))
    return derived


def group_selections(selections: Sequence[Where], later: Sequence[Rule]) -> Sequence[Where]:
    """Return the rules that select a group, in a form that can precede its trims and first stage.

    `later` are the rules that the group then redoes for itself. The conditions are merged into one
    rule if any calls a person function, or reads a column that a later rule assigns. In the second
    case the merged rule carries the later assignments.
    """
    conditions = [rule.condition for rule in selections]
    names = {plain_name(name) for condition in conditions for name in condition.column_types}
    needed = assignments_among(later) if names & assigned_names(later) else ()
    if not needed and not any(condition.reads_other_rows for condition in conditions):
        return selections
    # One condition must not take away rows that a person function in the next one would see.
    whole = AllOf(conditions) if len(conditions) > 1 else conditions[0]
    return [
        replace(
            selections[-1], condition=whole, column_types=whole.column_types, assignments=needed
        )
    ]


def with_default_stage(rules: tuple[Rule, ...], is_residual: bool) -> tuple[Rule, ...]:
    """Append the removal of year means, unless there is a first stage or the data are residuals."""
    if is_residual or any(isinstance(rule, Residualize) for rule in rules):
        return rules
    return (*rules, YEAR_MEANS)


def nothing_left(rule: Rule) -> NoRowsError:
    """Return the error for a rule that leaves no rows."""
    return NoRowsError(
        f"No rows are left after the rule '{rule}'. Loosen it, or check its columns."
    )
