"""The Store interface: what the package may ask of a sample, wherever its rows are kept."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

from earndyn.data.intake.account import Entry
from earndyn.data.intake.columns import Roles
from earndyn.data.intake.grid import Grid
from earndyn.data.intake.rows import Rows
from earndyn.data.intake.strata import Strata
from earndyn.data.rules.bases import StageTerms
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Rule, Where
from earndyn.support.arrays import Floats
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.messages import DataMessage

Returned = TypeVar("Returned")
# How often a bootstrap replicate draws each person of some rows.
Frequencies = Callable[[Rows], Floats]


class Store(Protocol):
    """A sample with its rules, in memory or streamed from files.

    Work on a store is a function of a shard (all the rows of some people), and the shards' results
    add up. The first selections are the leading rules that only select rows or assign columns.
    Groups are formed after those, and each group redoes the later rules.
    """

    @property
    def roles(self) -> Roles:
        """The names of the columns that hold the ids, years, earnings and so on."""

    @property
    def rules(self) -> tuple[Rule, ...]:
        """The rules that have been added so far, in order."""

    @property
    def differences(self) -> int:
        """The years that the values' changes span, or zero for levels."""

    @property
    def later(self) -> tuple[Rule, ...]:
        """The sample rules that each group redoes for itself, such as trims, as the user gave them.

        They are all but the leading rules that only select rows or assign columns.
        """

    @property
    def grid(self) -> Grid:
        """The sample's waves and cohorts, and the range of waves in which each cohort is seen."""

    @property
    def years(self) -> list[int]:
        """The years of the waves that still have rows, in order."""

    @property
    def account(self) -> tuple[Entry, ...]:
        """The numbers of rows and people that are left after reading and after each rule."""

    @property
    def warnings(self) -> tuple[DataMessage, ...]:
        """The data warnings from reading and from the rules."""

    @property
    def disclosure(self) -> DisclosurePolicy:
        """The policy on what may be shown or saved of the sample."""

    @property
    def strata(self) -> Strata | None:
        """The survey's strata, with all the people or clusters that were read, or None."""

    @property
    def stage_terms(self) -> StageTerms | None:
        """The definition of the last first-stage regression's regressors, or None without one."""

    @property
    def label(self) -> str:
        """A description of where the rows came from, for a report."""

    @property
    def whole(self) -> Shard | None:
        """All the rows with their current values, or None if they are streamed from files."""

    @property
    def is_available(self) -> bool:
        """Whether the rows can still be read, which they cannot once their files change or go."""

    def has_column(self, name: str) -> bool:
        """Return whether the source has this column, or a rule has assigned it."""

    def with_rule(self, rule: Rule) -> "Store":
        """Return the sample with one more rule after its others."""

    def with_later(self, rules: Sequence[Rule]) -> "Store":
        """Return the sample with `rules` in place of all but its leading sample rules.

        The leading ones, which stay, are those that only select rows or assign columns.
        """

    def within(self, selections: Sequence[Where]) -> "Store":
        """Return the sample of one group, such as women, whom `selections` pick out.

        They are applied after the leading rules that only select rows or assign columns, so that
        any trims and first stage are estimated within the group.
        """

    def map_selected(self, work: Callable[[Covariates, Rows], Returned]) -> Iterator[Returned]:
        """Yield work(covariates, rows) on the rows from which groups are formed, file by file.

        Those are the rows left by the leading sample rules that only select rows or assign columns.
        Columns that are assigned later are computed on them too. A sample in memory yields once.
        """

    def finished(self, executor: Any = None) -> "Store":
        """Return the sample ready for moments to be taken.

        Year means are removed, unless it has a first stage or was given as residuals.
        """

    def map(
        self, work: Callable[[Shard], Returned], label: str, executor: Any = None
    ) -> Iterator[Returned]:
        """Yield work(shard) for each shard (some people's rows) after all the sample rules.

        Callers add up the results, so the same code serves data in memory and streamed files.
        `label` names the progress bar.
        """

    def replicated(
        self, draws: Sequence[Frequencies], work: Callable[[Shard], Floats], executor: Any
    ) -> Iterator[tuple["Store", Floats]]:
        """Yield each bootstrap replicate of the sample, with the sum of `work` over its people.

        Trims and first stages are estimated again in each. `work` is given some people's rows at a
        time.
        """

    def for_workers(self) -> "Store":
        """Return the sample with no more than replicates need, for sending to other processes."""
