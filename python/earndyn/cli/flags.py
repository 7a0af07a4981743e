"""The command line's flags. Each is a key of the study file, under the same name."""

import argparse
from typing import Any

from earndyn.cli.flag_values import (
    assignment,
    grouping,
    literal,
    named_columns,
    named_expression,
    numbers_by_name,
    places,
    span,
    spans,
    words,
)
from earndyn.cli.study import ESTIMATORS, PRESETS

MODEL = "model"


class Once(argparse.Action):
    """The default argparse action, which refuses a flag repeated with a different value."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        """Store a flag's value, and refuse the flag if it was given before with another value."""
        given = vars(namespace).setdefault("given", {})
        if given.setdefault(self.dest, values) != values:
            parser.error(f"{flag} is given twice, with different values. Give it once.")
        setattr(namespace, self.dest, values)


class Group:
    """A titled group of flags in the help, whose values go to one section of a study."""

    def __init__(self, parser: argparse.ArgumentParser, title: str, section: str) -> None:
        """Start a titled group of flags in --help, which set one `section` of the settings."""
        self.group = parser.add_argument_group(title)
        self.section = section

    def add(
        self, flag: str, metavar: str | None, help: str, key: str | None = None, **options: Any
    ) -> None:
        """Add a command-line flag that stands for one setting of a study file.

        Its value, if it is given, is stored under "section:key", which names that setting. `key` is
        by default the flag's name, and one with a colon names its own section. `options` go to
        argparse's `add_argument`.
        """
        key = key or flag.removeprefix("--").replace("-", "_")
        options |= {"metavar": metavar} if metavar else {}
        self.group.add_argument(
            flag,
            dest=key if ":" in key else f"{self.section}:{key}",
            default=argparse.SUPPRESS,
            help=help,
            **options,
        )

    def add_many(self, flag: str, metavar: str, help: str, key: str | None = None) -> None:
        """Add a flag that takes NAME=VALUE and may be repeated, which gives a list of pairs."""
        self.add(flag, metavar, f"{help} (may be repeated)", key, type=assignment, action="append")


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the FILE argument and the flags on how to read it, such as --encoding."""
    parser.add_argument(
        "data:file",
        metavar="FILE",
        nargs="+",
        help="a data file, one file a wave, a pattern, a folder, or (to fit) saved moments",
    )
    group = Group(parser, "reading the file (only where it is in doubt)", "data")
    group.add("--encoding", "NAME", "the text encoding, such as cp1252")
    group.add("--delimiter", "CHAR", "one character, tab or space")
    group.add("--decimal", "CHAR", "the decimal mark")
    group.add("--sheet", "NAME", "the sheet of a workbook, or one of several tables in a file")
    group.add(
        "--names", "A,B,C", "the columns' names, if there is no header", type=words, action="extend"
    )
    group.add(
        "--fixed-width",
        "id=1-5,year=6-9",
        "each column's positions in a line",
        type=places,
        action="extend",
    )


def add_data(parser: argparse.ArgumentParser) -> None:
    """Add FILE and the flags for columns, sample rules, first stage, disclosure and computing."""
    group = Group(parser, "columns", "data")
    group.add(
        "--id", "COLUMN", "the person; repeat it for an id of several columns", action="append"
    )
    for role, help in {
        "year": "the year (default: year)",
        "age": "the age",
        "birth-year": "the year of birth, instead of the age",
        "earnings": "earnings in levels; or several outcomes, as in income=y,consumption=c",
        "log-earnings": "earnings in logs, instead of --earnings",
        "residual": "residuals to use as they are, instead of --earnings",
        "weeks": "weeks worked, by which earnings are divided",
        "hours": "hours worked, by which earnings are divided",
        "weight": "a survey weight",
    }.items():
        group.add(f"--{role}", "COLUMN", help)
    group.add(
        "--weights-by",
        None,
        "use each person's mean weight (default), or each year's own",
        choices=["person", "year"],
    )
    help = "the survey's strata (may be repeated)"
    group.add("--strata", "COLUMN", help, action="append")
    group.add(
        "--column",
        "NAME=2001:A,2003:B",
        "name a variable that has another column in each year, or several stubs as in NAME=A,B; "
        "repeat for more",
        key="columns",
        type=named_columns,
        action="append",
    )
    group.add(
        "--cluster",
        "COLUMN",
        "cluster the standard errors on this column (may be repeated)",
        action="append",
    )
    group.add(
        "--missing",
        "CODE",
        "codes for a missing value: -1,-2 in all columns, or educ=98,99 in one",
        nargs="+",
        action="extend",
    )
    group.add(
        "--waves",
        "1=1999,2=2001",
        "the year of each wave, or just the years in order",
        type=numbers_by_name,
        action="extend",
    )
    group.add(
        "--year-shift", "N", "add N to every year, such as -1 for last year's earnings", type=int
    )
    group.add(
        "--holds-changes",
        "K",
        "the column already holds K-year changes, not levels",
        key="differences",
        type=int,
    )
    group = Group(parser, "several rows for one person and year", "data")
    group.add(
        "--keep-rows",
        "CONDITION",
        "keep rows such as 'job == 1', before any are added up; repeat to add",
        key="where",
        action="append",
    )
    help = "add up the rows' earnings, or keep the row with the highest"
    group.add("--collapse", None, help, choices=["sum", "largest"])
    help = "each row's first and last date, by which it is split over years"
    group.add("--spell", "BEGIN,END", help, type=words)
    help = "the column that numbers multiple imputations, which are pooled by Rubin's rules"
    group.add("--implicate", "COLUMN", help)
    add_reading(parser)
    group = Group(parser, "sample and first stage", "sample")
    group.add(
        "--assign",
        "NAME=EXPRESSION",
        "add a column before any other rule, as in 'school=person_max(educ)'; repeat for more",
        "assign:columns",
        type=named_expression,
        action="append",
    )
    group.add("--ages", "30-59", "keep these ages", type=span)
    group.add("--years", "1970-2008", "keep these years", type=span)
    group.add(
        "--where", "CONDITION", "keep rows such as 'male == 1'; repeat to add", action="append"
    )
    group.add(
        "--groups",
        "COLUMN",
        "form groups by a column, or by conditions such as 'low: educ < 16; high: educ >= 16'; "
        "repeat to cross",
        type=grouping,
        action="append",
    )
    group.add("--min-waves", "N", "keep people with at least this many rows", type=int)
    group.add(
        "--drop-edges",
        "YEARS",
        "drop this many years at each edge of a spell of earnings",
        type=int,
    )
    group.add(
        "--top-codes",
        None,
        "impute top-coded earnings from a Pareto tail, or drop them",
        choices=["impute", "drop"],
    )
    group.add(
        "--top-codes-at",
        "CODE",
        "the top code, a column of codes, or one code by year as in 1990=99999,1991=149999 "
        "(default: each year's maximum, if rows share it)",
        type=numbers_by_name,
        action="extend",
    )
    group.add("--top-codes-tail", "0.1", "the share of rows to fit the Pareto tail to", type=float)
    group.add("--top-codes-seed", "N", "the seed of the imputed values (default: 0)", type=int)
    group.add("--price-index", "FILE", "deflate by a file of years and prices")
    group.add(
        "--weight-for-attrition",
        "FORMULA",
        "weight rows by one over the chance of staying, given past earnings and any FORMULA",
        nargs="?",
        const="1",
    )
    group.add("--in-changes", "K", "trim and fit the first stage in K-year changes", type=int)
    group.add("--trim", "0.01", "drop this share of each tail", type=float)
    group.add(
        "--trim-on", None, "what to trim (default: earnings)", choices=["earnings", "residuals"]
    )
    group.add(
        "--trim-by",
        None,
        "the cells to trim within (default: year by decade of age)",
        choices=["age_group", "year"],
    )
    group.add("--trim-age-groups", "30-44,45-59", "other age groups to trim within", type=spans)
    group.add(
        "--formula",
        "FORMULA",
        "the first stage, such as 'C(educ) + poly(age, 3)'",
        "first_stage:formula",
    )
    group.add(
        "--pooled",
        None,
        "fit the first stage to all years together",
        "first_stage:by",
        action="store_const",
        const="pooled",
    )
    group.add(
        "--correct-shrinkage",
        None,
        "scale residuals up for the degrees of freedom that the first stage uses",
        "first_stage:correct_shrinkage",
        action="store_true",
    )
    Group(parser, "disclosure", "data").add(
        "--min-count", "N", "no cell, figure or file rests on fewer than N people", type=int
    )
    group = Group(parser, "computing", "compute")
    group.add("--threads", "N", "default: all cores", type=int)
    group.add("--scheduler", "ADDRESS", "a Dask scheduler, for replicates and for folders")
    group.add("--scratch", "FOLDER", "where a register's prepared rows are kept during the run")


def add_design(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose which moments are fitted and how they are grouped into cells."""
    group = Group(parser, "design", "design")
    group.add(
        "--order",
        None,
        "3 adds third moments (default: what the model needs)",
        type=int,
        choices=[2, 3],
    )
    group.add(
        "--age-groups", "30-39,40-49", "the age groups of the cells (default: decades)", type=spans
    )
    group.add(
        "--min-age",
        "AGE",
        "limit the lags, so that no moment reaches back below this age",
        type=int,
    )
    group.add("--by", None, "how cells are formed", choices=["age_group", "cohort", "age"])
    group.add("--max-lag", "YEARS", "leave out longer lags", type=int)
    group.add("--differences", "K", "use K-year changes instead of levels", type=int)


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the flags that choose the model, the estimator and the estimator's options."""
    group = Group(parser, "model and estimator", MODEL)
    group.add("--model", "NAME", f"{', '.join(PRESETS)} (default: lochner-shin)", "preset")
    group.add_many("--set", "KEY=VALUE", "a keyword of the preset, such as degree=3")
    group.add_many("--select", "KEY=A,B,C", "choose a keyword by generalised cross-validation")
    group.add("--estimator", "NAME", f"{', '.join(ESTIMATORS)} (default: {next(iter(ESTIMATORS))})")
    group.add(
        "--weights",
        "NAME",
        "count (default), equal, diagonal, optimal, efficient (normal-theory), or a .npy or .csv "
        "file",
    )
    group.add(
        "--cov-type",
        None,
        "misspecified gives standard errors that hold if the model misfits (default: sandwich)",
        choices=["sandwich", "misspecified"],
    )
    group.add("--unbounded", None, "let variances go below zero", "bounded", action="store_false")
    group.add_many("--fix", "NAME=VALUE", "fix a parameter at a value")
    group.add("--restrict", "'A = B'", "a linear restriction (may be repeated)", action="append")
    group.add("--starts", "N", "how many starting points to search from", type=int)
    group.add_many("--start", "NAME=VALUE", "a starting value, instead of --starts")
    group.add(
        "--optimizer", None, "scipy does the whole search with SciPy", choices=["auto", "scipy"]
    )
    group.add("--max-iterations", "N", "the most iterations from each starting point", type=int)
    group.add(
        "--correct-first-stage",
        None,
        "allow for the first stage in the standard errors (default: only with third moments)",
        action=argparse.BooleanOptionalAction,
    )
    group.add("--seed", "N", "the seed of random starting points or draws (default: 0)", type=int)
    group = Group(parser, "posteriors", MODEL)
    for name, help in {
        "chains": "the number of chains",
        "draws": "the draws to keep from each chain",
        "warmup": "the draws to discard at the start of each chain",
        "thin": "the steps between kept draws",
    }.items():
        group.add(f"--{name}", "N", help, type=int)
    group.add(
        "--mixture",
        "K",
        "the number of normals in skill and in each shock; a list such as 1,2,3 chooses among them",
        type=literal,
    )
    group.add_many("--prior", "NAME=normal,0.9,0.1", "the prior of a parameter", "priors")


def add_published(parser: argparse.ArgumentParser) -> None:
    """Add the flags for fitting a published table of moments in place of a panel."""
    group = Group(parser, "a table of moments in place of a panel", "published")
    help = "FILE is a long table or a square matrix, whose labels are years (default) or ages"
    group.add("--published", None, help, "by", nargs="?", const="year", choices=["year", "age"])
    group.add("--covariance", "FILE", "the covariance matrix of the table's moments")
    group.add(
        "--counts",
        "N",
        "the number of people in each cell, or a file of counts laid out like the matrix",
        type=literal,
    )
    group.add("--age-mix", "FILE", "for a table by age group, each age's share of each cell")


def add_sampler_checkpoint(parser: argparse.ArgumentParser) -> None:
    """Add --checkpoint, the file in which a posterior sampler saves its progress."""
    group = Group(parser, "long runs of a sampler", MODEL)
    group.add("--checkpoint", "FILE", "write progress here, and resume from it")


def add_bootstrap(parser: argparse.ArgumentParser) -> None:
    """Add the bootstrap's flags, such as --reps and --checkpoint."""
    group = Group(parser, "bootstrap", "bootstrap")
    group.add("--reps", "N", "the number of replicates (default: 500)", type=int)
    group.add("--checkpoint", "FILE", "write progress here, and resume from it")
    group.add("--minima", "N", "start each replicate from this many local minima", type=int)
    group.add(
        "--resample",
        None,
        "how people are drawn (default: multinomial)",
        choices=["multinomial", "poisson"],
    )


def add_checks(parser: argparse.ArgumentParser) -> None:
    """Add the flags that run the estimators that need no model, such as the closed forms."""
    group = Group(parser, "estimators that need no model", "")
    group.add(
        "--variance-dynamics",
        "MA",
        "estimate ARCH in the shocks' variances, with this transitory MA order",
        "variance_dynamics:ma",
        type=int,
    )
    group.add(
        "--closed-forms",
        "MA",
        "compute the closed-form estimators, with this transitory MA order",
        "closed_forms:ma",
        type=int,
    )
    group.add(
        "--attrition",
        "FORMULA",
        "tabulate and test who leaves by past earnings, allowing for any FORMULA",
        "attrition:formula",
        nargs="?",
        const=None,
    )


def add_describe(parser: argparse.ArgumentParser) -> None:
    """Add the flags that set options of the descriptive statistics."""
    group = Group(parser, "descriptives", "describe")
    group.add("--changes", "K", "years that a change spans (default: 2)", type=int)
    group.add(
        "--window",
        "YEARS",
        "the years in each window of the window-averaging variance (default: 9)",
        type=int,
    )
    group.add("--imputed", "COLUMN", "a column that is not zero where earnings were imputed")
