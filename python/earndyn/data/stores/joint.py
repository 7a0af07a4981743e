"""A sample of several outcomes: a store for each, with rules of its own, joined by person."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from earndyn.data.intake.account import ALL_OUTCOMES, Entry
from earndyn.data.intake.columns import Roles
from earndyn.data.intake.grid import Grid
from earndyn.data.intake.rows import Rows
from earndyn.data.intake.strata import Strata
from earndyn.data.rules.attrition import AttritionWeights
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.joining import Join, StageShape, stage_shape
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Rule, Where
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register import Register
from earndyn.data.stores.store import Frequencies, Store
from earndyn.support.arrays import Floats, Ints, add_each
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import EarndynError
from earndyn.support.messages import DataMessage
from earndyn.support.runtime import DropsCaches

Returned = TypeVar("Returned")
# Each function gives a trait that all outcomes must share. Its key is the error if they do not.
_ALIKE: dict[str, Callable[[Any], object]] = {
    "Only some outcomes have ages. Name age= for all, or for none": (
        lambda store: bool(store.roles.age or store.roles.birth_year)
    ),
    "Only some outcomes have weights. Name weight= for all, or for none": (
        lambda store: store.roles.weight is None
    ),
    "Only some outcomes have clusters. Name cluster= for all, or for none": (
        lambda store: store.roles.cluster is None
    ),
    "Only some outcomes have strata. Name strata= for all, or for none": (
        lambda store: store.roles.strata is None
    ),
    "The outcomes differ in weights_by. Give them all the same": lambda store: (
        store.roles.weights_by
    ),
    "Only some outcomes are weighted for attrition. Call weight_for_attrition on the panel of all "
    "outcomes": lambda store: any(isinstance(rule, AttritionWeights) for rule in store.rules),
    "The outcomes differ in min_count. Give them all the same min_count": lambda store: (
        store.disclosure.minimum
    ),
    "Streamed outcomes must all come from the same folder. Name them in one call of read_panel": (
        lambda store: getattr(store, "paths", None)
    ),
    "Some outcomes' ids are numbers, and others' text such as '007'. Make the ids all numbers or "
    "all text": (lambda store: store.whole and store.whole.rows.records.ids.dtype.kind == "i"),
}


def _on_file(
    names: tuple[str, ...],
    readers: Sequence[Callable[[Path], Shard | None]],
    grid: Grid | None,
    shapes: Sequence[StageShape],
    work: Callable[[Shard], Returned],
    path: Path,
) -> Returned | None:
    """Read all outcomes of one file, join them by person, and return `work` of the joined rows.

    The result is None if there are no rows.
    """
    shards = [read(path) for read in readers]
    return work(Join.of(names, shards, grid).shard(shards, shapes)) if any(shards) else None


def _survey(shard: Shard) -> tuple[Grid, tuple[int, int]]:
    """Return the waves and cohorts of some joined rows, and their numbers of rows and people.

    The rows are those of several outcomes, matched by person.
    """
    return shard.rows.grid, shard.tally(ALL_OUTCOMES)[1:]


def _nothing(shard: Shard) -> Floats:
    """Return a zero, as the statistic of a bootstrap pass that needs none.

    Such a pass serves only to estimate each replicate's trims and first stages again.
    """
    return np.zeros(1)


@dataclass(frozen=True, eq=False)
class Joint(DropsCaches):
    """A Store of several outcomes, which holds a store for each and joins their shards by person.

    In a joined shard, each outcome in each year counts as a wave.
    """

    stores: Mapping[str, Store]

    def __post_init__(self) -> None:
        """Refuse outcomes whose panels are set up too differently to be joined."""
        for complaint, trait in _ALIKE.items():
            if len({trait(store) for store in self.stores.values()}) > 1:
                raise EarndynError(f"{complaint}.")

    @property
    def _first(self) -> Store:
        """The sample of the first outcome."""
        return next(iter(self.stores.values()))

    def _each(self, change: Callable[[Any], Store]) -> "Joint":
        """Return the sample of several outcomes, with `change` applied to each one's sample."""
        return Joint({name: change(store) for name, store in self.stores.items()})

    @property
    def roles(self) -> Roles:
        """The first outcome's names for the columns of ids, years, earnings and so on."""
        return self._first.roles

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rules of all outcomes, one outcome after another."""
        return tuple(rule for store in self.stores.values() for rule in store.rules)

    @property
    def differences(self) -> int:
        return max(store.differences for store in self.stores.values())

    @property
    def later(self) -> tuple[Rule, ...]:
        """The first outcome's sample rules that each group redoes for itself, such as trims.

        They are all but the leading rules that only select rows or assign columns.
        """
        return self._first.later

    @property
    def years(self) -> list[int]:
        return sorted({year for store in self.stores.values() for year in store.years})

    @property
    def warnings(self) -> tuple[DataMessage, ...]:
        return tuple(
            dict.fromkeys(warning for store in self.stores.values() for warning in store.warnings)
        )

    @property
    def disclosure(self) -> DisclosurePolicy:
        return self._first.disclosure

    @cached_property
    def strata(self) -> Strata | None:
        """The strata of all outcomes' people or clusters together, or None."""
        return Strata.joined([store.strata for store in self.stores.values() if store.strata])

    @property
    def stage_terms(self) -> None:
        """Always None, since each outcome has a first stage of its own."""
        return None

    @property
    def label(self) -> str:
        return " and ".join(dict.fromkeys(store.label for store in self.stores.values()))

    @property
    def is_available(self) -> bool:
        return self._first.is_available

    def has_column(self, name: str) -> bool:
        """Return whether every outcome has this column, from its source or from an assignment."""
        return all(store.has_column(name) for store in self.stores.values())

    def with_rule(self, rule: Rule) -> "Joint":
        """Return the sample of several outcomes, with one more sample rule added to each."""
        return self._each(lambda store: store.with_rule(rule))

    def with_later(self, rules: Sequence[Rule]) -> "Joint":
        """Return the sample with `rules` in place of all but each outcome's leading sample rules.

        The leading ones, which stay, are those that only select rows or assign columns.
        """
        return self._each(lambda store: store.with_later(rules))

    def within(self, selections: Sequence[Where]) -> "Joint":
        """Return all the outcomes for one group, such as women, whom `selections` pick out.

        They are applied after the leading rules that only select rows or assign columns, so that
        any trims and first stage are estimated within the group.
        """
        return self._each(lambda store: store.within(selections))

    def map_selected(self, work: Callable[[Covariates, Rows], Returned]) -> Iterator[Returned]:
        """Yield work(covariates, rows) on each outcome's rows from which groups are formed.

        Those are the rows left by the leading sample rules that only select rows or assign columns.
        Streamed outcomes yield once for each file.
        """
        for store in self.stores.values():
            yield from store.map_selected(work)

    def for_workers(self) -> "Joint":
        return self._each(lambda store: store.for_workers())

    def finished(self, executor: Any = None) -> "Joint":
        """Return the store with every outcome ready for moments to be taken.

        The outcomes must all be levels, or all be changes over the same number of years.
        """
        if "_finished" not in vars(self):
            if len({store.differences for store in self.stores.values()}) > 1:
                raise EarndynError(
                    "Some outcomes are changes and others not, or their changes span different "
                    "years. Take the same changes of all."
                )
            vars(self)["_finished"] = self._each(lambda store: store.finished(executor))
        return vars(self)["_finished"]

    @property
    def _shards(self) -> list[Shard | None]:
        """Each outcome's rows with their current values, or None for each if they are streamed."""
        return [store.whole for store in self.stores.values()]

    @cached_property
    def _join(self) -> Join:
        """The matching of the outcomes' rows and people, for outcomes in memory."""
        return Join.of(tuple(self.stores), self._shards, None)

    @cached_property
    def _shapes(self) -> list[StageShape]:
        """The numbers of regressions and of regressors in each outcome's first stage.

        They are needed to stack the first stages into one.
        """
        return [next(store.map(stage_shape, "Reading")) for store in self.stores.values()]

    @cached_property
    def whole(self) -> Shard | None:
        return self._first.whole and self._join.shard(self._shards, self._shapes)

    @property
    def shard(self) -> Shard:
        """All outcomes' rows and current values, joined by person. They must be in memory."""
        assert self.whole is not None
        return self.whole

    @property
    def rows(self) -> Rows:
        """The joined rows of all outcomes, which must be in memory."""
        return self._join.rows

    @property
    def people_by_outcome(self) -> list[Ints]:
        """For each outcome, the positions of its people among the people of `rows`."""
        return self._join.people

    def _map(
        self, grid: Grid | None, work: Callable[[Shard], Returned], label: str, executor: Any
    ) -> Iterator[Returned]:
        """Yield `work` of the outcomes' rows joined by person: all at once, or file by file.

        Streamed files are put on `grid`, a common set of waves and birth cohorts, if it is given.
        """
        if self.whole is not None:
            return iter([work(self.whole)])
        registers = [store for store in self.stores.values() if isinstance(store, Register)]
        readers = [register.shard_reader(executor) for register in registers]
        on_file = partial(_on_file, tuple(self.stores), readers, grid, self._shapes, work)
        return (x for x in registers[0].each_file(on_file, label, executor) if x is not None)

    def map(
        self, work: Callable[[Shard], Returned], label: str, executor: Any = None
    ) -> Iterator[Returned]:
        """Yield `work` of the outcomes' rows, joined by person, after all the sample rules.

        Data in memory yield once, and streamed data once for each file.
        """
        return self._map(self.grid, work, label, executor)

    @cached_property
    def _surveyed(self) -> tuple[Grid, Entry]:
        """The waves and cohorts of all outcomes together, and their count of rows and people."""
        grids, counts = zip(*self._map(None, _survey, "Reading", None))
        grid = reduce(Grid.union, grids)
        if not grid.has_ages:
            grid = replace(grid, births=min((s.grid.births for s in self.stores.values()), key=min))
        return grid, Entry(ALL_OUTCOMES, *reduce(add_each, counts))

    @property
    def grid(self) -> Grid:
        return self._surveyed[0]

    @property
    def account(self) -> tuple[Entry, ...]:
        """The rows and people left by each sample rule, by named outcome and then in all."""
        by_outcome = (
            entry._replace(rule=f"{name}: {entry.rule}")
            for name, store in self.stores.items()
            for entry in store.account
        )
        return (*by_outcome, self._surveyed[1])

    def _drawn(self, stores: Sequence[Store]) -> "Joint":
        """Combine one bootstrap replicate's samples, one for each outcome, into a joint sample.

        A replicate has the same rows as the sample, so it reuses the cached waves and cohorts,
        sizes of the first stages, and matching of people.
        """
        drawn = Joint(dict(zip(self.stores, stores)))
        for name in (
            "_surveyed",
            "_shapes",
            "strata",
            *(["_join"] if self.whole is not None else []),
        ):
            vars(drawn)[name] = getattr(self, name)
        if self.whole is not None and self.rows.records.attrition_weight is not None:
            vars(drawn)["_join"] = self._join.with_weights_of(drawn._shards)
        return drawn

    def redone(self, frequency: Floats) -> "Joint":
        """Return a bootstrap replicate in memory, in which person i counts `frequency[i]` times."""
        samples = [store for store in self.stores.values() if isinstance(store, Sample)]
        return self._drawn(
            [s.redone(frequency[people]) for s, people in zip(samples, self._join.people)]
        )

    def replicated(
        self, draws: Sequence[Frequencies], work: Callable[[Shard], Floats], executor: Any
    ) -> Iterator[tuple["Joint", Floats]]:
        """Yield each bootstrap replicate of all outcomes, with the sum of `work` over its people.

        Trims and first stages are estimated again in each. Streamed draws depend only on each
        person's label, so the outcomes agree on them.
        """
        if self.whole is not None:
            samples = (self.redone(draw(self.rows)) for draw in draws)
        else:
            each = (store.replicated(draws, _nothing, executor) for store in self.stores.values())
            samples = (self._drawn([store for store, _ in drawn]) for drawn in zip(*each))
        for sample in samples:
            yield sample, reduce(operator.add, sample.map(work, "Moments", executor))


def store_for(stores: Mapping[str, Store]) -> Store:
    """Return the only outcome's store, or all the named outcomes' stores joined by person."""
    return Joint(stores) if len(stores) > 1 else next(iter(stores.values()))


def stores_by_outcome(store: Store) -> Mapping[str, Store]:
    """Return each outcome's own store by name. A store of one outcome is listed under ""."""
    return store.stores if isinstance(store, Joint) else {"": store}
