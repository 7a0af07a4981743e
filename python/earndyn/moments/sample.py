"""The public function `sample_moments`, and the class `SampleMoments` that it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.account import account_table
from earndyn.data.panel import Panel, finished, for_each_implicate, has_implicates
from earndyn.data.stores.joint import Joint
from earndyn.moments.cells import sampled_cells
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.design import Design
from earndyn.moments.mix import AgeMix
from earndyn.moments.moments import Moments, MomentSource, assemble
from earndyn.moments.pooled import PooledMoments
from earndyn.moments.sums import slot_sums
from earndyn.support.arrays import Floats
from earndyn.support.blas import serial_blas
from earndyn.support.errors import EarndynError, require_flag, require_type, warn, within_memory
from earndyn.support.limits import MAX_CELLS
from earndyn.support.runtime import thread_count
from earndyn.support.text import how_many

# A check that may refuse a large design before its cells are formed. It takes the cross-section,
# two samples of the cells (the second twice as large), and the approximate number of all cells.
Check = Callable[[CrossSection, list[AgeMix], int], None]
_CELLS_TO_SAMPLE = 2_000


@dataclass(frozen=True, eq=False, repr=False)
class SampleMoments:
    """Sample moments and their age mix, from `sample_moments`, `moments_from` or `load`.

    `fit` takes them in place of a panel.
    """

    _moments: Moments

    @property
    def design(self) -> Design:
        """The design that defines the cells of these moments."""
        return self._moments.design

    @property
    def table(self) -> pd.DataFrame:
        """A row for each cell: its `order`, `group`, years, `count` and `sample` moment."""
        return self._moments.table

    @property
    def age_mix(self) -> pd.DataFrame:
        """Each cohort's `share` of each cell, where `cell` is a row of `table`."""
        return self._moments.age_mix

    @property
    def covariance(self) -> Floats | None:
        """The covariance matrix of the sample moments, or None if it was not asked for."""
        covariance = self._moments.covariance
        return None if covariance is None else covariance.copy()

    @property
    def account(self) -> pd.DataFrame:
        """A table of the rows and people left after each sample rule."""
        return account_table(self._moments.account)

    @property
    def n_people(self) -> int:
        """The number of people in the sample."""
        return self._moments.n_people

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were given about the data and the design."""
        return self._moments.warnings

    @property
    def smallest_count(self) -> int:
        """The fewest people behind any sum that `save` would write, or any difference of sums."""
        return self._moments.smallest_count()

    @property
    def possible(self) -> str:
        """A sentence on which weights and standard errors a fit can have without the panel."""
        moments = replace(self._moments, source=None)
        is_allowed = {
            "equal": True,
            "count": moments.has_counts,
            "diagonal": moments.has_variances,
            "optimal": moments.has_moment_covariance,
        }
        weights = ", ".join(filter(is_allowed.get, is_allowed))
        inference = (
            "standard errors and tests" if moments.has_moment_covariance else "no standard errors"
        )
        return f"These moments alone allow {weights} or given weights, and {inference}."

    def __repr__(self) -> str:
        cells = len(self._moments.sample)
        if self._moments.published is not None:
            return f"<SampleMoments: {how_many(cells, 'published cell')}. {self.possible}>"
        return f"<SampleMoments: {how_many(cells, 'cell')} from {self.n_people:,} people>"


def moments_of(moments: SampleMoments) -> Moments:
    """Return the internal `Moments` behind a user's `SampleMoments`."""
    return moments._moments


@within_memory
def sample_moments(
    panel: Panel,
    design: Design | None = None,
    *,
    threads: int | None = None,
    covariance: bool = False,
    correct_first_stage: bool | None = None,
    executor: Any = None,
) -> SampleMoments:
    """Compute the means of products of residuals, in the cells of a design.

    Parameters
    ----------
    panel : Panel
        Without a first stage, its earnings lose their year means. The moments of several
        implicates are pooled by Rubin's rules.
    design : Design, optional
        Left out, second moments by decade of age.
    threads : int, optional
        Left out, all cores, or OMP_NUM_THREADS. No result depends on it.
    covariance : bool
        Adds the moment covariance, which a fit from saved moments needs for standard errors.
    correct_first_stage : bool, optional
        Whether standard errors allow for the first stage. Left out, they do with third moments.
    executor : optional
        A Dask client or other executor, for a panel streamed from a folder.

    Returns
    -------
    SampleMoments
        The moments, which `save` can take out of a secure room.

    Raises
    ------
    EarndynError
        If the design has no cells in this panel, or too many.

    Examples
    --------
    >>> len(ed.sample_moments(panel, ed.Design(age_groups=[(25, 44)])).table)
    21
    """
    moments = take_moments(panel, design, threads, correct_first_stage, executor)
    if not covariance:
        return SampleMoments(moments)
    with serial_blas():
        return SampleMoments(moments.with_covariance())


def take_moments(
    panel: Panel,
    design: Design | None,
    threads: int | None = None,
    correct_first_stage: bool | None = None,
    executor: Any = None,
    check: Check | None = None,
) -> Moments:
    """Compute a panel's sample moments as the internal `Moments`, without their covariance.

    The arguments are those of `sample_moments`. If there are very many cells, `check` is called on
    samples of them first, so that a model that is too large is refused early.
    """
    if has_implicates(panel):
        options: Any = design, threads, correct_first_stage, executor, check
        parts = for_each_implicate(panel, lambda each: take_moments(each, *options))
        return PooledMoments.of(parts, panel)
    design = Design() if design is None else design
    require_type("design", design, Design, "Make one with Design(...).")
    order = design.order or 2
    threads = thread_count(threads)
    store = finished(panel, executor)
    design = replace(design, order=order, min_count=max(design.min_count, store.disclosure.minimum))
    if isinstance(store, Joint) and order == 3:
        raise EarndynError("Several outcomes have second moments only. Use a model of order 2.")
    span = store.differences
    design = replace(design, differences=design.differences or span)
    sums, mean_weight = slot_sums(store, order, design.differences, threads, executor)
    if span:  # The levels are not known, but who is seen when is.
        levels = sums * [[np.nan], [1], [1]]
    else:
        levels = slot_sums(store, order, 0, threads, executor)[0] if design.differences else sums
    source = MomentSource(panel, store, np.zeros(0, dtype=np.int32), mean_weight, threads, executor)
    corrected = order == 3 if correct_first_stage is None else correct_first_stage
    require_flag("correct_first_stage", corrected)
    section = CrossSection.from_slots(store.grid, levels)
    if sums.shape[1] > MAX_CELLS:
        n_cells, samples = sampled_cells(store.grid, design, sums, _CELLS_TO_SAMPLE)
        if samples and check is not None:
            check(section, samples, n_cells)
    moments = assemble(source, design, sums, section, corrected)
    warn(*moments.warnings[len(store.warnings) :])
    return moments
