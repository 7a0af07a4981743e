"""Sample moments, with everything else that a fit needs to know of a panel."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.account import Entry
from earndyn.data.panel import Panel
from earndyn.data.rules.statements import Residualize
from earndyn.data.stores.census import Sampling, effective_size
from earndyn.data.stores.store import Store
from earndyn.moments.cells import cell_table, form_cells
from earndyn.moments.contributions import MomentContributions, require_room
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.design import Design
from earndyn.moments.estimated_rules.terms import allowed_rules
from earndyn.moments.mix import AgeMix
from earndyn.moments.shown_sums import ShownSums, masked_covariance, smallest_piece
from earndyn.numerics import dense
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import EarndynError, listing
from earndyn.support.limits import MAX_DENSE_CELLS, require_at_most
from earndyn.support.messages import DataMessage
from earndyn.support.runtime import DropsCaches

# With more cells than this, saved moments do without the two further matrices (`inclusion`) that
# make their standard errors exact.
_MOST_CELLS_TO_RECENTRE = 2_500


@dataclass(frozen=True, eq=False)
class MomentSource:
    """The panel behind some moments, for further passes over its people.

    Saved moments have none. `slot_cell` gives each slot's cell or -1, and `mean_weight` is the mean
    survey weight of a person.
    """

    panel: Panel
    store: Store
    slot_cell: Ints
    mean_weight: float
    threads: int
    executor: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, without the executor, which cannot leave its process."""
        return {**vars(self), "executor": None}


class Published(NamedTuple):
    """What is known of moments that were given as a published table."""

    has_counts: bool  # Without counts, each cell counts as one person.
    by_age: bool  # Whether the cells' years are really ages.
    variances: Floats | None  # Squared standard errors, where no covariance was given.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Moments(DropsCaches):
    """Sample moments and their age mix, with the methods that give the moment covariance.

    `group`, `count`, `weight` and `sample` have an entry for each cell.
    """

    design: Design
    mix: AgeMix
    group: Array
    count: Ints
    weight: Floats  # Survey weights are scaled to a mean of one a person.
    sample: Floats
    cross_section: CrossSection
    account: tuple[Entry, ...]
    warnings: tuple[str, ...]
    weighted: bool
    clustered: bool
    stratified: bool = False
    weighted_by_year: bool = False
    corrected: bool  # Whether covariances allow for the first stage.
    allowed_rules: tuple[str, ...] = ()  # The names of the other estimated rules allowed for.
    covariance: Floats | None = None
    covariance_for_weights: Floats | None = (
        None  # With such rules or strata; see `with_rules_known`.
    )
    inclusion: Floats | None = None  # The lower half of MomentContributions.with_inclusion.
    source: MomentSource | None = field(default=None)
    disclosure: DisclosurePolicy = DisclosurePolicy()
    entry_count: Floats | None = None  # By entry of the mix. It is not saved.
    published: Published | None = None
    implicates: tuple["Moments", ...] = ()  # Those of each implicate, if these pool several.
    saved_smallest: int | None = None  # `smallest_count`, as it was while the people were at hand.

    @property
    def sampling(self) -> Sampling:
        """The features of the survey's sampling that these moments allow for."""
        return Sampling(self.weighted, self.clustered, self.stratified, self.weighted_by_year)

    @property
    def is_by_unit(self) -> bool:
        """Whether a covariance needs a table of every cluster's or person's contribution."""
        return self.clustered or self.stratified

    @cached_property
    def shown_sums(self) -> ShownSums:
        """The sums over people that these moments reveal, for disclosure control.

        Each must rest on at least the minimum count of people.
        """
        counts = self.entry_count
        counts = self.mix.share * self.count[self.mix.cell] if counts is None else counts
        groups = tuple(self.design.age_groups or ())
        return ShownSums(self.cross_section, self.disclosure, groups or None, self.mix, counts)

    @cached_property
    def _shared_people(self) -> Floats:
        """A lower bound on the number of people in both of every two cells, as a matrix.

        It is only a bound because a cell that pools years may meet a person several times.
        """
        source = self.require_source("This calculation")
        order, differences = self.design.order or 2, self.design.differences
        contributions = MomentContributions(
            order, differences, source.slot_cell, self.sample, self.identity(), source.threads
        )
        shared = contributions.shared_people(source.store, source.executor)
        if self.design.by != "age":
            return shared
        times = pd.Series(0, [self.mix.cell, self.mix.birth]).groupby(level=[0, 1]).size()
        times = times.groupby(level=0).max().to_numpy()
        return shared / np.outer(times, times)

    def smallest_count(self, with_covariance: bool = False) -> int:
        """Return the fewest people behind any sum that the moments reveal, for disclosure control.

        If the moment covariance is held, or `with_covariance` is set, its entries count too.
        """
        smallest = smallest_piece([self.shown_sums])
        if not (with_covariance or self.covariance is not None):
            return smallest
        if self.disclosure.is_active or not self.has_people:
            return min(smallest, self.saved_smallest or self.disclosure.minimum)
        return min(smallest, max(int(self._shared_people[self._shared_people > 0].min()), 1))

    def protected(self, covariance: Floats) -> Floats:
        """Return a moment covariance with any entries that rest on too few people replaced."""
        if not self.disclosure.is_active or not self.has_people:
            return covariance
        return masked_covariance(covariance, self._shared_people, self.disclosure)

    @property
    def table(self) -> pd.DataFrame:
        """A table with each cell's order, group, years, count and sample moment."""
        table = cell_table(
            self.mix, self.group, self.design.by == "age", self.cross_section.outcomes
        )
        table = table.assign(count=self.count if self.has_counts else np.nan, sample=self.sample)
        return table.assign(weight=self.weight) if self.weighted else table

    @property
    def age_mix(self) -> pd.DataFrame:
        """Each cohort's share of each cell; `cell` is a row of the table."""
        mix = self.mix
        return pd.DataFrame(
            {
                "cell": mix.cell,
                "year": mix.years[0],
                "age": mix.years[0] - mix.birth,
                "share": mix.share,
            }
        )

    @property
    def n_people(self) -> int:
        """The number of people in the sample."""
        return self.account[-1].people

    @property
    def has_counts(self) -> bool:
        """Whether the cells' numbers of people are known. A published table may lack them."""
        return self.published is None or self.published.has_counts

    @property
    def has_variances(self) -> bool:
        """Whether the sampling variance of each moment is known or can be computed."""
        return self.has_moment_covariance or (
            self.published is not None and self.published.variances is not None
        )

    @property
    def has_people(self) -> bool:
        """Whether the people's rows can still be read, for another pass over them."""
        return self.source is not None and self.source.store.is_available

    @property
    def has_moment_covariance(self) -> bool:
        """Whether the moment covariance is held, or can be computed from the people."""
        return self.has_people or self.covariance is not None

    def cell_name(self, cell: int) -> str:
        """Return a cell's name for messages, such as "group 30-39, years 1990, 1988"."""
        years = self.mix.years[: self.mix.order[cell], self.mix.start[cell]]
        when = (
            f"lags {listing(years[0] - years[1:])}"
            if self.design.by == "age"
            else f"years {listing(years)}"
        )
        outcomes = self.cross_section.outcomes
        of = "".join(f", {outcomes[i]}" for i in self.mix.cell_outcomes[:, cell] if outcomes)
        return f"group {self.group[cell]}, {when}{of}"

    def require_source(self, purpose: str) -> MomentSource:
        """Return the panel behind the moments, or raise an error that `purpose` needs it."""
        if self.source is None:
            raise EarndynError(
                f"{purpose} needs the panel, which saved moments and fits do not hold. Fit from "
                "the panel."
            )
        return self.source

    def require_room_for(self, n_columns: int) -> None:
        """Raise an error if clustered or stratified standard errors would need too large a table.

        The table has a row for each unit and `n_columns` columns. Call this before the search.
        """
        if self.source is not None and self.source.store.is_available:
            store = self.source.store
            n_clusters = effective_size(store, self.source.executor).n_clusters
            require_room(len(store.strata.units) if store.strata else n_clusters or 0, n_columns)

    def _contributions(self, matrix: Any, centre: Floats) -> tuple[MomentContributions, Store, Any]:
        """Prepare to compute each person's influence on matrix' @ sample, for standard errors.

        The result is the object that computes it, with the panel's data and the executor to run on.
        Products of residuals are measured from `centre`. The influences allow for the first stage,
        trimming and imputed top codes where these moments do.
        """
        import scipy.sparse

        source = self.require_source("This calculation")
        rows = scipy.sparse.csr_array(matrix, copy=True)
        rows.data /= np.repeat(self.weight * source.mean_weight, np.diff(rows.indptr))
        contributions = MomentContributions(
            self.design.order or 2,
            self.design.differences,
            source.slot_cell,
            centre,
            rows,
            source.threads,
        )
        if self.corrected:
            contributions = contributions.with_first_stage(source.store, source.executor)
        if self.allowed_rules:
            contributions = contributions.with_rules(source.store, source.executor)
        if self.stratified:
            contributions = replace(contributions, strata=source.store.strata)
        return contributions, source.store, source.executor

    def unit_contributions(self, matrix: Any, centre: Floats) -> Floats:
        """Return each cluster's (or person's) influence on matrix' @ sample, for standard errors.

        Each is a row. Products of residuals are measured from `centre`. Any rows for trimming
        thresholds that may jump over equal values come last.
        """
        contributions, store, executor = self._contributions(matrix, centre)
        return contributions.by_unit(store, executor)

    def labelled_contributions(self, matrix: Any, centre: Floats) -> tuple[Array, Floats]:
        """Return cluster (or person) labels, and their contributions to matrix' @ sample."""
        contributions, store, executor = self._contributions(matrix, centre)
        return contributions.labelled(store, executor)

    def variance_of(self, matrix: Any, centre: Floats) -> Floats | None:
        """Return the covariance of matrix' @ sample, or None if there is no way to know it.

        `matrix` has a row for each cell, and products are measured from `centre`.
        """
        if self.source is None:
            return (
                None
                if self.covariance is None
                else matrix.T @ (matrix.T @ self._recentred(self.covariance, centre)).T
            )
        if self.is_by_unit:
            totals = self.unit_contributions(matrix, centre)
            # A lone cluster's contributions sum to zero, whatever the true covariance.
            is_lone = effective_size(self.source.store, self.source.executor).n_clusters == 1
            return dense.product(totals.T, totals) + (np.nan if is_lone else 0)
        contributions, store, executor = self._contributions(matrix, centre)
        return contributions.outer(store, executor)

    def _recentred(self, covariance: Floats, centre: Floats) -> Floats:
        """Return the moment covariance with products measured from `centre`, if that is possible.

        The sandwich measures products from the model's moments, while a saved covariance measures
        them from the sample's. Without `inclusion`, the covariance is returned as it is.
        """
        if self.inclusion is None:
            return covariance
        gap = self.sample - centre
        cross, shared = (gap[:, None] * half for half in np.hsplit(self.inclusion, 2))
        return covariance + cross + cross.T + shared * gap

    def with_rules_known(self) -> "Moments":
        """Return the moments with trimming thresholds and Pareto tails taken as known, if it can.

        Weights are built from these. The rules' part of the moment covariance rests on a few rows,
        whose sampling error would pass through the weights into the estimates. Strata are ignored
        too, since they leave that covariance few degrees of freedom.
        """
        is_withheld = self.covariance is not None and self.covariance_for_weights is None
        if not (self.allowed_rules or self.stratified) or is_withheld:
            return self
        plain = self.covariance_for_weights
        return replace(self, allowed_rules=(), stratified=False, covariance=plain, inclusion=None)

    def _covariance_and_inclusion(self) -> tuple[Floats, Floats | None]:
        """Return the moment covariance, and the matrix that recentres it (None if too large)."""
        size = len(self.sample)
        if size > _MOST_CELLS_TO_RECENTRE:
            return self.full_covariance(), None
        contributions, store, executor = self._contributions(self.identity(), self.sample)
        outer = contributions.with_inclusion(store, executor, self.is_by_unit)
        if self.disclosure.is_active:
            # These entries sum a cell over the people who are also in another cell. Subtracting
            # one from the cell's own sum could isolate a few people.
            outer[size:, :size] = 0
        return outer[:size, :size], outer[size:]

    def with_covariance(self) -> "Moments":
        """Return a copy that holds the moment covariance, so that a fit needs no panel."""
        covariance, inclusion = self._covariance_and_inclusion()
        for_weights = self.with_rules_known()
        plain = None if for_weights is self else for_weights.full_covariance()
        if plain is not None and self.disclosure.is_active:
            # The gap between the two would show a threshold, which is one person's value. And cells
            # that share nobody are linked through the rules by a few people at most.
            covariance, plain = np.where(self._shared_people > 0, covariance, plain), None
        covariance = self.protected(covariance)
        return replace(
            self, covariance=covariance, covariance_for_weights=plain, inclusion=inclusion
        )

    def identity(self) -> Any:
        """Return the sparse identity matrix with a row for each cell."""
        import scipy.sparse

        return scipy.sparse.eye_array(len(self.sample), format="csr")

    def full_covariance(self) -> Floats:
        """Return the moment covariance, computing it from the people if it is not held.

        An error is raised if neither is possible, or if there are too many cells.
        """
        if self.covariance is not None:
            return self.covariance
        if self.published is not None:
            raise EarndynError(
                "These moments came without their covariance. Give the covariance matrix to "
                "moments_from. For diagonal weights alone, a column std_error is enough."
            )
        if self.source is None:
            raise EarndynError(
                "These moments, or this fit, were saved without their covariance. Fit from the "
                "panel, or take the moments again with covariance=True."
            )
        remedy = "Use wider age groups, min_age or order=2."
        require_at_most(len(self.sample), MAX_DENSE_CELLS, "cells in a covariance matrix", remedy)
        covariance = self.variance_of(self.identity(), self.sample)
        assert covariance is not None
        return covariance

    def variances(self) -> Floats:
        """Return each sample moment's sampling variance, without forming the whole covariance."""
        if self.published is not None and self.published.variances is not None:
            return self.published.variances
        if self.source is None or self.covariance is not None:
            return self.full_covariance().diagonal()
        if self.is_by_unit:
            return np.square(self.unit_contributions(self.identity(), self.sample)).sum(axis=0)
        contributions, store, executor = self._contributions(self.identity(), self.sample)
        return contributions.squares(store, executor)


def assemble(
    source: MomentSource, design: Design, sums: Floats, section: CrossSection, corrected: bool
) -> Moments:
    """Pool sums of products of residuals into the design's cells, and return the sample moments.

    `sums` has three rows: the sums of products, the weights and the counts. It has a column for
    each slot (one cohort in two or three waves). `corrected` says whether the moment covariance is
    to allow for a first stage.
    """
    if not np.isfinite(sums).all():
        raise EarndynError(
            "The moments are not finite: some values are far too large for log earnings. Check "
            "the column, and missing=."
        )
    store = source.store
    cells = form_cells(store.grid, design, sums[2], sums[1])
    products, weight, count = map(cells.total, sums)
    disclosure = store.disclosure.at_least(design.min_count)
    slot_cell = np.full(sums.shape[1], -1, dtype=np.int32)
    slot_cell[cells.slot] = cells.mix.cell
    return Moments(
        design=design,
        mix=cells.mix,
        group=cells.group,
        count=count.astype(np.int64),
        weight=weight / source.mean_weight,
        sample=products / weight,
        cross_section=section,
        account=store.account,
        warnings=(
            *disclosure.messages(store.warnings),
            *_design_warnings(design, cells.group),
        ),
        **Sampling.of(store)._asdict(),
        corrected=corrected and any(isinstance(rule, Residualize) for rule in store.rules),
        allowed_rules=allowed_rules(store),
        source=replace(source, slot_cell=slot_cell),
        disclosure=disclosure,
        entry_count=sums[2][cells.slot],
    )


def _design_warnings(design: Design, labels: Array) -> list[DataMessage]:
    """Return a warning if an age group that the user listed has no cells."""
    if design.age_groups is None or design.by == "cohort":
        return []
    present = {
        int(label.split("-")[0]) for label in labels[np.append(True, labels[1:] != labels[:-1])]
    }
    empty = [f"{low}-{high}" for low, high in design.age_groups if low not in present]
    if not empty:
        return []
    return [
        DataMessage(
            f"The age {'group' if len(empty) == 1 else 'groups'} {listing(empty)} "
            f"{'has' if len(empty) == 1 else 'have'} no cells. Such a group has no people, or "
            "starts below min_age."
        )
    ]
