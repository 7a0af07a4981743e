"""The public function read_panel, which makes a panel from files."""

from collections.abc import Mapping, Sequence
from typing import Any

from earndyn.data.intake.codes import Codes, MissingCodes
from earndyn.data.intake.columns import (
    Columns,
    Names,
    Roles,
    WeightsBy,
    roles_by_outcome,
)
from earndyn.data.intake.schema import Schema
from earndyn.data.intake.years import Timing, Waves
from earndyn.data.layouts.files import Paths, files_of
from earndyn.data.panel import Panel, panel_over
from earndyn.data.readers.cells import DecimalMark
from earndyn.data.readers.source import ReadOptions
from earndyn.data.rules.covariates import Covariates
from earndyn.data.stores.joint import store_for
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register import Register
from earndyn.data.stores.register_files import FileRecipe
from earndyn.data.stores.store import Store
from earndyn.support.errors import warn, within_memory
from earndyn.support.files import PathLike
from earndyn.support.scratch import scratch_place


@within_memory
def read_panel(
    path: Paths,
    *,
    id: Names,
    year: str = "year",
    age: str | None = None,
    birth_year: str | None = None,
    earnings: Columns | None = None,
    log_earnings: Columns | None = None,
    residual: Columns | None = None,
    weight: str | None = None,
    cluster: Names | None = None,
    strata: Names | None = None,
    weights_by: WeightsBy = "person",
    weeks: str | None = None,
    hours: str | None = None,
    missing: MissingCodes = None,
    waves: Waves = None,
    year_shift: int = 0,
    differences: int = 0,
    min_count: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | int | None = None,
    names: Sequence[str] | None = None,
    fixed_width: Mapping[str, Sequence[int]] | None = None,
    executor: Any = None,
    scratch: PathLike | bool | None = None,
) -> Panel:
    """Read a panel from a file or from one file a wave, or stream it from a register.

    Parameters
    ----------
    path : str, path or list
        A text, Stata, SAS, SPSS, Excel, Parquet or Feather file. Or several: a list, a pattern
        such as `waves/*.dta`, or a folder. Where they have no year column, their names give it.
        A folder of Parquet files that each hold whole people is streamed.
    id : str or list of str
        The column that identifies people, or the columns that do so together.
    year : str
        The column of years, dates or waves.
    age, birth_year : str, optional
        One or the other. Without either, everyone is one cohort.
    earnings, log_earnings, residual : str or dict, optional
        Exactly one: earnings in levels, which are logged; in logs; or residuals to use as they are.
        In a wide table, name the stub: "earn" finds earn1980, w1_earn, a_earn and the like.
        Dicts name several outcomes, as in {"income": "y", "consumption": "c"}.
    weight : str, optional
        A survey weight.
    weights_by : {"person", "year"}
        "person" gives each person the mean of their weights. "year" gives each row its own, and a
        moment those of its latest year, which keeps a survey's correction for attrition.
    cluster : str or list of str, optional
        Standard errors are clustered on it, and the bootstrap draws whole clusters. A person who
        moves keeps their first cluster.
    strata : str or list of str, optional
        The survey's strata, within which standard errors are computed and the bootstrap draws. A
        person keeps their first stratum, and clusters need be distinct only within a stratum.
    weeks, hours : str, optional
        Earnings are divided by them, to give a wage.
    missing : list or dict, optional
        Numbers or words that stand for a missing value, for all columns or by column.
    waves : mapping or list, optional
        The year of each wave, such as {1: 1999, 2: 2001}, or just those years in order.
    year_shift : int
        Added to every year: -1 where a survey asks about last year's earnings.
    differences : int
        Zero if the column holds levels. k if it already holds changes over k years, each dated by
        its later year, as replication files often do. Only minimum distance fits changes.
    min_count : int, optional
        The fewest people behind any figure in results, reports and saved files, for taking them
        out of a secure room. 1 says that no protection is needed.
    encoding, delimiter, decimal : str, optional
        Needed only where a file leaves them in doubt.
    sheet : str or int, optional
        The sheet of a workbook.
    names : list of str, optional
        The columns of a text file or sheet that has no header.
    fixed_width : mapping, optional
        For text with no delimiter, each column's first and last place in a line, counted from 1:
        {"id": (1, 5), "year": (6, 9)}.
    executor : optional
        A Dask client or concurrent.futures executor, over which a folder's files are spread.
    scratch : path or bool, optional
        Where a register's prepared rows are kept between passes, until the panel goes. True is the
        system's temporary folder, and False writes nothing. The default is True, or False with a
        `min_count` above one.

    Returns
    -------
    Panel
        With no rules yet.

    Raises
    ------
    EarndynError
        If the file cannot be read, or a column is absent or cannot be used.

    Examples
    --------
    >>> frame.to_csv("men.csv", index=False)
    >>> ed.read_panel("men.csv", id="id", age="age", earnings="earn").years[0]
    1990
    """
    files = files_of(path)
    roles = roles_by_outcome(
        id=id, year=year, age=age, birth_year=birth_year, earnings=earnings,
        log_earnings=log_earnings, residual=residual, weight=weight, cluster=cluster,
        weeks=weeks, hours=hours, strata=strata, weights_by=weights_by,
    )  # fmt: skip
    warn(*files.warnings)
    warned = set(files.warnings)

    def read(outcome_roles: Roles) -> Store:
        """Open one outcome as a register if the files can be streamed, or read it into memory."""
        timing = Timing(waves, year_shift)
        schema = Schema(
            outcome_roles,
            Codes(missing),
            timing,
            min_count,
            has_other_outcomes=len(roles) > 1,
            differences=differences,
        )
        options = ReadOptions(
            encoding, delimiter, decimal, sheet, names, fixed_width, outcome_roles.ids[0]
        )
        if files.are_parquet:
            place = scratch_place(scratch, is_protected=(min_count or 1) > 1)
            register = Register.open(
                files, FileRecipe(files.root, schema, options), executor, place
            )
            if register is not None:
                return register
        source = schema.layout.of_files(files, options)
        sample = Sample.read(Covariates(source, schema), warnings=files.warnings)
        warn(*(warning for warning in sample.warnings if warning not in warned))
        warned.update(sample.warnings)
        return sample

    return panel_over(store_for(roles, read))
