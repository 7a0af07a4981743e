"""The steps that lead from a file's long table to one row for each person and year."""

import operator
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Literal, get_args

from earndyn.data.intake.columns import Roles
from earndyn.data.intake.dates import date_orders, is_day_first
from earndyn.data.intake.schema import Schema
from earndyn.data.readers.source import Source, plain_name
from earndyn.data.shaping.arithmetic import Computed, expression_in
from earndyn.data.shaping.by_wave import ByWave
from earndyn.data.shaping.choosing import Chosen, condition_on, text_columns
from earndyn.data.shaping.collapsing import Largest, Summed
from earndyn.data.shaping.definitions import Definitions
from earndyn.data.shaping.implicates import Implicate, OneImplicate, Tally
from earndyn.data.shaping.layout import SurveyLayout
from earndyn.data.shaping.spells import Dated, SpellDays, Split
from earndyn.support.errors import EarndynError, require_choice, require_type

Collapse = Literal["sum", "largest"]
# Gives a function's result for each long table that a panel is read from: one, or one a file.
EachSource = Callable[[Callable[[Source], Any]], Iterable[Any]]
_MEASURES = (
    "earnings",
    "log_earnings",
    "residual",
    "age",
    "birth_year",
    "weight",
    "weeks",
    "hours",
)


@dataclass(frozen=True, eq=False)
class Plan:
    """What the user has asked to be done to the file's columns and rows, for all the `outcomes`.

    The steps are taken in this order: variables by wave, expressions, the choice of one implicate,
    the condition, the splitting of spells, and the collapse to years.
    """

    outcomes: tuple[Roles, ...]
    definitions: Definitions
    where: str | None = None
    collapse: Collapse | None = None
    spell: tuple[str, str] | None = None
    implicate: str | None = None
    # These are facts about all the files together, which `by_implicate` finds.
    day_first: bool = False
    text_columns: frozenset[str] = frozenset()
    chosen: Implicate | None = None

    @classmethod
    def of(
        cls,
        outcomes: tuple[Roles, ...],
        definitions: Definitions,
        where: Any = None,
        collapse: Any = None,
        spell: Any = None,
        implicate: Any = None,
    ) -> "Plan":
        """Check the keywords `where`, `collapse`, `spell` and `implicate`, and return the plan."""
        if where is not None:
            require_type("where=", where, str, 'Write a condition such as "job == 1".')
        if collapse is not None:
            require_choice("collapse", collapse, get_args(Collapse))
        if implicate is not None:
            require_type("implicate=", implicate, str, "Give the name of a column.")
        if spell is not None:
            is_pair = isinstance(spell, list | tuple) and len(spell) == 2
            if not is_pair or not all(isinstance(name, str) for name in spell):
                raise EarndynError(
                    "spell= takes the columns of the first and the last date, as in "
                    f'spell=("begin", "end"), not {spell!r}.'
                )
            spell, collapse = tuple(spell), collapse or "sum"
        return cls(outcomes, definitions, where, collapse, spell, implicate)

    def require_suits(self, schema: Schema) -> None:
        """Refuse steps that make no sense with the rest of what the user has said."""
        are_amounts = not schema.differences and not any(r.residual for r in self.outcomes)
        if not are_amounts and (self.spell or self.collapse == "sum"):
            raise EarndynError(
                "Residuals and changes do not add up over rows, so residual= and differences= "
                "cannot go with spell= or collapse='sum'. Give the earnings themselves, or choose "
                "one row with where=."
            )
        by_year = [definition for definition in self.definitions.values() if definition.years]
        if self.spell and (by_year or schema.timing.waves is not None):
            raise EarndynError(
                "Spells have dates and no waves, so spell= cannot go with waves= or with columns "
                "by year. For a variable with several names, give a list."
            )
        roles = schema.roles
        taken = map(plain_name, (*roles.ids, roles.year, *roles.measures))
        if self.implicate is not None and plain_name(self.implicate) in taken:
            raise EarndynError(
                f"Column {self.implicate!r} numbers the implicates, so it cannot also be part of "
                "the id or have another role. Name it only as implicate=."
            )

    @property
    def is_plain(self) -> bool:
        """Whether the rows are taken as the files have them, with no variable defined by wave."""
        return not (self.definitions or self.collapse or self.implicate) and self.where is None

    def time_column(self, schema: Schema) -> str:
        """Return the name of the file's column that dates its rows."""
        return self.spell[0] if self.spell else schema.roles.year

    def time_cells(self, schema: Schema, source: Source) -> list[Any]:
        """Return the distinct cells of a long table's time column."""
        return schema.time_cells(source.column(self.time_column(schema), schema.year_request[1]))[1]

    def layout(self, schema: Schema) -> SurveyLayout:
        """Return the rules by which a wide table or a set of files is made long, for an outcome."""
        return SurveyLayout(
            schema.roles.ids,
            self.time_column(schema),
            schema.roles.outcome,
            schema.timing.waves is not None,
            schema.codes.blank_named,
            schema,
            self.definitions,
            self.outcomes,
        )

    def _with_columns(self, source: Source, schema: Schema) -> tuple[Source, SpellDays | None]:
        """Return a long table with every column that is made, and the step that dates spells."""
        if self.definitions:
            source = ByWave(source, schema, self.definitions)
        days = None
        if self.spell:
            source = days = SpellDays(source, schema, self.spell, self.day_first)
        texts = {getattr(roles, role): role for roles in self.outcomes for role in _MEASURES}
        expressions = {
            text: expression
            for text, role in texts.items()
            if text is not None and (expression := expression_in(text, source.has, schema, role))
        }
        return Computed(source, schema, expressions) if expressions else source, days

    def uncollapsed(self, source: Source, schema: Schema) -> Source:
        """Return a long table after every step but the collapse to years."""
        source, days = self._with_columns(source, schema)
        if self.chosen:
            may_repeat = bool(self.collapse or self.where)
            source = OneImplicate(source, schema, self.chosen, self.time_column(schema), may_repeat)
        if self.where is not None:
            source = Chosen(source, schema, self.where, self.text_columns)
        return Split(Dated(source, schema, days), schema, self.outcomes) if days else source

    def shaped(self, source: Source, schema: Schema) -> Source:
        """Return a long table after every step."""
        source = self.uncollapsed(source, schema)
        if self.collapse is None:
            return source
        step = Summed if self.collapse == "sum" else Largest
        return step(source, schema, self.outcomes, self.implicate)

    def with_waves(self, schema: Schema, each_source: EachSource) -> Schema:
        """Return the schema knowing all the files' waves, if a list of years is to match them.

        The list is for the waves that the files have, though a step may drop some.
        """
        if self.is_plain or not isinstance(schema.timing.waves, list):
            return schema
        cells = (cell for part in each_source(partial(self.time_cells, schema)) for cell in part)
        return replace(schema, timing=replace(schema.timing, seen=tuple(dict.fromkeys(cells))))

    def _date_orders(self, schema: Schema, source: Source) -> dict[str, str]:
        """Return what the dates of a long table's spells show of the order of day and month."""
        orders: dict[str, str] = {}
        for name in self.spell or ():
            source.require(name)
            orders |= date_orders(source, name, schema.codes)
        return orders

    def _text_columns(self, schema: Schema, source: Source) -> set[str]:
        """Return the columns of the condition that hold text in a long table."""
        source = self._with_columns(source, schema)[0]
        return text_columns(condition_on(str(self.where), source, schema), source)

    def _tally(self, schema: Schema, source: Source) -> Tally:
        """Count a long table's rows by implicate."""
        source = self._with_columns(source, schema)[0]
        chosen = self.where and Chosen(source, schema, self.where, self.text_columns)
        kept = chosen.rows if chosen else slice(None)
        time = self.time_column(schema)
        return Tally.of(source, schema, str(self.implicate), time, self.outcomes, kept)

    def by_implicate(self, schema: Schema, each_source: EachSource) -> dict[Hashable, "Plan"]:
        """Settle what no single file can show, and return the plan of each implicate by its value.

        Without implicates there is one plan, under None.
        """
        plan = self
        if self.spell:
            orders = reduce(operator.or_, each_source(partial(self._date_orders, schema)))
            plan = replace(
                plan, day_first=is_day_first(orders, "{!r} and {!r}".format(*self.spell))
            )
        if self.where is not None:
            names = frozenset().union(*each_source(partial(plan._text_columns, schema)))
            plan = replace(plan, text_columns=names)
        if self.implicate is None:
            return {None: plan}
        tally = reduce(operator.add, each_source(partial(plan._tally, schema)))
        return {each.value: replace(plan, chosen=each) for each in tally.implicates(self.implicate)}
