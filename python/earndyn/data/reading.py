"""The public function read_panel, which makes a panel from files."""

from collections.abc import Mapping, Sequence
from typing import Any

from earndyn.data.building import Request, stores_in_memory, streamed_stores
from earndyn.data.intake.codes import MissingCodes
from earndyn.data.intake.columns import Columns, Names, Variable, WeightsBy
from earndyn.data.intake.years import Waves
from earndyn.data.layouts.arrange import open_tables
from earndyn.data.layouts.files import Paths, files_of
from earndyn.data.panel import Panel, panel_of_implicates
from earndyn.data.readers.cells import DecimalMark
from earndyn.data.readers.source import ReadOptions
from earndyn.data.shaping.plan import Collapse
from earndyn.support.errors import warn, within_memory
from earndyn.support.files import PathLike
from earndyn.support.scratch import scratch_place


@within_memory
def read_panel(
    path: Paths,
    *,
    id: Names,
    year: str = "year",
    age: Variable | None = None,
    birth_year: Variable | None = None,
    earnings: Columns | None = None,
    log_earnings: Columns | None = None,
    residual: Columns | None = None,
    weight: Variable | None = None,
    cluster: Variable | None = None,
    strata: Variable | None = None,
    weights_by: WeightsBy = "person",
    weeks: Variable | None = None,
    hours: Variable | None = None,
    columns: Mapping[str, Variable] | None = None,
    where: str | None = None,
    collapse: Collapse | None = None,
    spell: Sequence[str] | None = None,
    implicate: str | None = None,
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
        A text, Stata, SAS, SPSS, R, Excel, Parquet or Feather file, which may be compressed. Or
        several: a list, a pattern such as `waves/*.dta`, a folder or a zip. Where they have no year
        column, their names give it. A folder of Parquet files that each hold whole people is
        streamed.
    id : str or list of str
        The column that identifies people, or the columns that do so together.
    year : str
        The column of years, dates or waves. For one cohort that is followed by age, name the
        column of ages both here and as `age`.
    age, birth_year : str, list or dict, optional
        One or the other. Without either, everyone is one cohort.
    earnings, log_earnings, residual : str, list or dict, optional
        Exactly one: earnings in levels, which are logged; in logs; or residuals to use as they are.
        In a wide table, name the stub: "earn" finds earn1980, w1_earn, a_earn and the like.
        Like ages, weights, weeks and hours, it may also be an expression such as "wages + bonus", a
        list of stubs, or a column for each year, as in {2001: "ER20443", 2003: "ER24116"}.
        Dicts with words as keys name several outcomes, as in {"income": "y", "consumption": "c"}.
    weight : str, list or dict, optional
        A survey weight.
    weights_by : {"person", "year"}
        "person" gives each person the mean of their weights. "year" gives each row its own, and a
        moment those of its latest year, which keeps a survey's correction for attrition.
    cluster : str, list or dict, optional
        Standard errors are clustered on it, and the bootstrap draws whole clusters. A person who
        moves keeps their first cluster.
    strata : str, list or dict, optional
        The survey's strata, within which standard errors are computed and the bootstrap draws. A
        person keeps their first stratum, and clusters need be distinct only within a stratum.
    weeks, hours : str, list or dict, optional
        Earnings are divided by them, to give a wage.
    columns : dict, optional
        New names for further variables, each with its column by year or its list of stubs, as in
        {"educ": {2001: "ER20457", 2003: "ER24148"}}.
    where : str, optional
        A condition on the file's rows, such as "job == 1". Unlike that of `select`, it acts before
        rows are added up or refused as duplicates.
    collapse : {"sum", "largest"}, optional
        What to do with several rows of one person and year. "sum" adds up earnings, weeks and
        hours, and takes other columns from the row with the highest earnings. "largest" keeps
        that row alone.
    spell : pair of str, optional
        The columns of each row's first and last date, in place of `year`. A spell's earnings are
        split over its calendar years by days, and then summed unless `collapse` says otherwise.
        The new column `spell_days` counts the days.
    implicate : str, optional
        The column that numbers multiple imputations. Each is analysed apart, and the results are
        pooled by Rubin's rules.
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
        The sheet of a workbook, or one of several tables in an R or SAS transport file.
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
    request = Request.of(locals())
    files = files_of(path)
    warn(*files.warnings)
    landmark = request.first.roles.ids[0]
    options = ReadOptions(encoding, delimiter, decimal, sheet, names, fixed_width, landmark)
    if files.are_parquet:
        place = scratch_place(scratch, is_protected=(min_count or 1) > 1)
        if registers := streamed_stores(request, files, options, executor, place):
            return panel_of_implicates(registers)
    return panel_of_implicates(stores_in_memory(request, open_tables(files, options), files))
