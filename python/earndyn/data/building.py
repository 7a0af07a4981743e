"""Building a panel's stores from the keywords that `Panel` and `read_panel` share."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from earndyn.data.intake.codes import Codes
from earndyn.data.intake.columns import Roles
from earndyn.data.intake.schema import Schema
from earndyn.data.intake.years import Timing
from earndyn.data.layouts.files import Files, partition_of
from earndyn.data.readers.opening import open_source
from earndyn.data.readers.source import ReadOptions, Source, Table, plain_name
from earndyn.data.rules.covariates import Covariates
from earndyn.data.shaping.age_clock import is_followed_by_age
from earndyn.data.shaping.definitions import roles_and_definitions
from earndyn.data.shaping.plan import EachSource, Plan
from earndyn.data.stores.joint import store_for
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register import Register
from earndyn.data.stores.register_files import FileRecipe
from earndyn.data.stores.store import Store
from earndyn.support.errors import warn
from earndyn.support.messages import without_repeats

Stores = dict[Hashable, Store]  # By implicate. A panel with no implicates has the one key None.


@dataclass(frozen=True)
class Request:
    """What the user has asked for: a schema for each outcome by name, and one plan for them all."""

    schemas: Mapping[str, Schema]
    plan: Plan

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Request":
        """Check the arguments of `Panel` or `read_panel`, given by name. Others are ignored."""
        given = {field.name: keywords[field.name] for field in fields(Roles)}
        roles, definitions = roles_and_definitions(given, keywords["columns"])
        steps = (keywords[name] for name in ("where", "collapse", "spell", "implicate"))
        plan = Plan.of(tuple(roles.values()), definitions, *steps)
        year, age = given["year"], plan.outcomes[0].age
        is_age = plan.spell is None and plain_name(year) in ("age", age and plain_name(age))
        timing = Timing(
            keywords["waves"], keywords["year_shift"], has_parts=bool(plan.collapse), is_age=is_age
        )
        schema = partial(
            Schema,
            codes=Codes(keywords["missing"]),
            timing=timing,
            min_count=keywords["min_count"],
            has_other_outcomes=len(roles) > 1,
            differences=keywords["differences"],
        )
        request = cls({name: schema(each) for name, each in roles.items()}, plan)
        plan.require_suits(request.first)
        return request

    @property
    def first(self) -> Schema:
        """The schema of the first outcome, whose ids and years are those of all."""
        return next(iter(self.schemas.values()))

    def with_clock_of(self, table: Table, file_name: str = "") -> "Request":
        """Return the request with ages as its years, if the first table has no other clock."""
        age = self.first.roles.age
        is_dated = self.plan.spell or self.plan.definitions or "year" in partition_of(file_name)
        if age is None or is_dated or not is_followed_by_age(table, self.first):
            return self
        schemas = {
            name: replace(
                schema,
                roles=replace(schema.roles, year=age),
                timing=replace(schema.timing, is_age=True),
            )
            for name, schema in self.schemas.items()
        }
        return replace(self, schemas=schemas)

    def settled(
        self, each_source: Mapping[str, EachSource]
    ) -> tuple[dict[str, Schema], dict[Hashable, Plan]]:
        """Look at all the files, and return the schemas by outcome and the plans by implicate.

        `each_source[outcome](work)` gives `work` of every long table from which it is read.
        """
        schemas = {n: self.plan.with_waves(s, each_source[n]) for n, s in self.schemas.items()}
        first = next(iter(schemas))
        return schemas, self.plan.by_implicate(schemas[first], each_source[first])


def _on_source(source: Source, work: Callable[[Source], Any]) -> Iterable[Any]:
    """Return `work` of the one long table from which a panel in memory is read."""
    return [work(source)]


def stores_in_memory(
    request: Request, tables: Sequence[Table], files: Files | None = None
) -> Stores:
    """Read the tables of these files, or a data frame, and give each new data warning once."""
    request = request.with_clock_of(tables[0], files.name(files.paths[0]) if files else "")
    sources = {
        name: request.plan.layout(schema).of_tables(tables, files)
        for name, schema in request.schemas.items()
    }
    schemas, plans = request.settled({n: partial(_on_source, s) for n, s in sources.items()})
    given = files.warnings if files else ()
    stores: Stores = {}
    for value, plan in plans.items():
        columns = {n: Covariates.of(plan.shaped(sources[n], s), s) for n, s in schemas.items()}
        stores[value] = store_for({n: Sample.read(c, warnings=given) for n, c in columns.items()})
    warnings = without_repeats(store.warnings for store in stores.values())
    warn(*(warning for warning in warnings if warning not in given))
    return stores


def streamed_stores(
    request: Request, files: Files, options: ReadOptions, executor: Any, scratch: Path | None
) -> Stores | None:
    """Open a folder of Parquet files as registers, or return None if it has one file a wave."""
    path = files.paths[0]
    request = request.with_clock_of(open_source(path, options, hold=False), files.name(path))

    def register(schema: Schema, plan: Plan) -> Register:
        """Return the register of one outcome and implicate, before its files are checked."""
        recipe = FileRecipe(files.root, schema, options, plan)
        return Register.over(files, recipe, executor, scratch)

    unsettled = {name: register(schema, request.plan) for name, schema in request.schemas.items()}
    if not all(each.may_hold_people() for each in unsettled.values()):
        return None
    schemas, plans = request.settled({name: each.each_source for name, each in unsettled.items()})
    stores: Stores = {}
    for value, plan in plans.items():
        outcomes: dict[str, Store] = {}
        for name, schema in schemas.items():
            if (checked := register(schema, plan).checked()) is None:
                return None
            outcomes[name] = checked
        stores[value] = store_for(outcomes)
    return stores
