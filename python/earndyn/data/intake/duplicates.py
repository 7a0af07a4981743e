"""Finding out why a person has several rows in a year, and which column tells the rows apart."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.codes import Codes
from earndyn.data.intake.dates import parts_of_years
from earndyn.data.intake.derived import as_read, rows_as_read
from earndyn.data.readers.cells import ColumnType, cell_text
from earndyn.data.readers.source import Source, plain_name
from earndyn.support.arrays import Ints
from earndyn.support.errors import EarndynError
from earndyn.support.text import in_words

Kind = Literal["people", "implicates", "months", "spells", "jobs", "repeats", "unknown"]
_NUMBER = "_?(n|no|nr|num|number|id)?"
# What a column's name says of the rows that it tells apart. The first that fits counts.
_NAMES: dict[Kind, re.Pattern[str]] = {
    "implicates": re.compile(
        rf"^([_.]?(implicate|imputation|imp){_NUMBER}_?|x?_?mi_m|_mj|im0100)$"
    ),
    "months": re.compile(
        r"^((ref|cal)_?)?(month(code)?|mon|mth|rhcalmn|monat|mois|mes|quarter|qtr|quartal)$"
    ),
    "jobs": re.compile(r"spell|episod|job|employer|estab|firm|betnr|contract|^level[12]$"),
    "people": re.compile(r"pers|^pn|member|twin|sib|line|child|spouse|partner|sex|gender|male"),
}
_BEGIN = re.compile(r"beg|start|^from|^von|debut")
_END = re.compile(r"^end|end$|end_?date|stop|^to$|^bis|^fin$")
_ROW_NUMBER = re.compile(r"unnamed|^_*index|^$|^row_?(n|no|num|id)?$")
_MOST_ROWS = 20_000
_MOST_COLUMNS = 60


def kind_by_name(name: str) -> Kind:
    """Return the kind of rows that a column of this name would tell apart."""
    return next((kind for kind, form in _NAMES.items() if form.search(plain_name(name))), "unknown")


def spell_columns(names: Sequence[str]) -> list[str]:
    """Return the first columns that are named like a spell's first and last date, or else ""."""
    return [next((n for n in names if form.search(plain_name(n))), "") for form in (_BEGIN, _END)]


class DuplicatesError(EarndynError):
    """The error for a person who has several rows in one year."""


class Diagnosis(NamedTuple):
    """What the several rows of a person-year are, and the columns that tell them apart.

    "jobs" also covers numbered spells, and "spells" have their first and last dates as `columns`.
    "repeats" agree in every column. `value` is the commonest value of the first of the `columns`.
    `are_one_person` says that ages or the columns' names show the rows to be of one person.
    """

    kind: Kind
    columns: tuple[str, ...] = ()
    value: object = None
    are_one_person: bool = True

    def remedy(self, ids: Sequence[str]) -> str:
        """Say what the rows seem to be, and which keyword of `Panel` deals with them."""
        named = in_words(map(repr, self.columns)) if self.columns else ""
        told = f"They differ in {named}"
        several = [*ids, *self.columns] if self.columns else ["family", "person"]
        longer = f"give an id of several columns, such as id={several!r}."
        if self.kind == "people":
            told = f"{told}, and they" if named else "They"
            return f"{told} seem to be different people: {longer}"
        if self.kind == "repeats":
            return "The rows are exact repeats. Remove them, or keep one with collapse='largest'."
        if self.kind == "implicates":
            return (
                f"{told}, and seem to be implicates (imputed copies of one person). Give "
                f"implicate={self.columns[0]!r}, which fits each apart and pools the results."
                + (" Add collapse='sum' or where= for the rest." if len(self.columns) > 1 else "")
            )
        if self.kind == "months":
            return (
                f"{told}, and seem to be months, quarters or dates within a year. Add them up to "
                "years with collapse='sum'."
            )
        if self.kind == "spells":
            return (
                f"{told}, and seem to be spells. Give spell={self.columns!r}, which splits each "
                "over the years that it spans and adds them up."
            )
        keep = "keep the row with the highest earnings with collapse='largest'"
        if len(self.columns) == 1:
            value = repr(self.value) if isinstance(self.value, str) else cell_text(self.value)
            name = named[1:-1] if self.columns[0].isidentifier() else f"`{self.columns[0]}`"
            keep += f', or choose one with where="{name} == {value}" when you make the panel'
        return (
            (f"{told}. " if named else "")
            + f"If they are jobs or spells, add them up with collapse='sum', or {keep}."
            + (
                ""
                if self.are_one_person
                else " Only if they are different people, give an id of several columns."
            )
        )


def _read(source: Source, names: Iterable[str], rows: Ints) -> dict[str, pd.Series]:
    """Return the named columns at these rows, leaving out any that cannot be read."""
    wanted = [(name, ColumnType.VALUES) for name in names]
    try:
        columns = source.columns(wanted)
    except EarndynError:
        each = (_read(source, [name], rows) for name, _ in wanted) if len(wanted) > 1 else ()
        return {name: column for part in each for name, column in part.items()}
    return {n: column.take(rows).reset_index(drop=True) for (n, _), column in zip(wanted, columns)}


def _with_whole_dates(source: Source, name: str, rows: Ints, column: pd.Series) -> pd.Series:
    """Return a column's days if it holds dates, which reading reduces to years, or the column."""
    whole = as_read(source)
    spans = parts_of_years(whole, name, Codes(None)) if whole.has(name) else None
    return column if spans is None else pd.Series(spans.first[rows_as_read(source, rows)])


class _Repeated:
    """Some of the person-years that have several rows, with the columns read so far."""

    def __init__(self, source: Source, rows: Ints, person_year: Ints) -> None:
        """Take the first few thousand of the `rows` that share their `person_year`."""
        is_repeated = pd.Series(person_year).duplicated(keep=False).to_numpy()
        self.is_everyone = is_repeated.mean() > 0.9
        rows, person_year = rows[is_repeated], person_year[is_repeated]
        is_early = person_year <= np.sort(person_year)[:_MOST_ROWS][-1]
        self.source, self.rows, self.person_year = source, rows[is_early], person_year[is_early]
        self.columns: dict[str, pd.Series] = {}

    def read(self, names: Iterable[str], dated: Iterable[str] = ()) -> None:
        """Read more columns, keeping the days of those that are `dated`."""
        self.columns |= _read(self.source, names, self.rows)
        for name in self.columns.keys() & set(dated):
            self.columns[name] = _with_whole_dates(self.source, name, self.rows, self.columns[name])

    def steps(self, name: str | None) -> pd.Series:
        """Return the size of each change in a column from one row of a person-year to the next."""
        if name is None or name not in self.columns:
            return pd.Series([], dtype=float)
        numbers = pd.to_numeric(self.columns[name], errors="coerce").astype(float)
        return numbers.groupby(self.person_year).diff().abs().dropna()

    def share_told(self, names: Iterable[str]) -> float:
        """Return the share of the further rows of person-years that these columns tell apart."""
        frame = pd.DataFrame({name: self.columns[name] for name in names if name in self.columns})
        if frame.empty:
            return 0.0
        repeats = frame.set_axis(range(frame.shape[1]), axis=1).assign(at=self.person_year)
        return float(1 - repeats.duplicated().sum() / repeats["at"].duplicated().sum())

    def varying(self, names: Iterable[str], share: float = 0.5) -> list[str]:
        """Return the columns that vary within more than this share of the person-years."""
        return [
            name
            for name in filter(self.columns.__contains__, names)
            if (self.columns[name].groupby(self.person_year).nunique(dropna=False) > 1).mean()
            > share
        ]

    def counters(self, names: Iterable[str]) -> list[str]:
        """Return the columns that each tell the rows apart and are no amounts, simplest first."""
        found = []
        for name in filter(self.columns.__contains__, names):
            column = self.columns[name]
            is_fraction = column.dtype.kind == "f" and bool((column.dropna() % 1 != 0).any())
            if not is_fraction and self.share_told([name]) > 0.95:
                found.append(name)
        return sorted(found, key=lambda name: self.columns[name].nunique())

    def diagnosis(self, kind: Kind, names: Sequence[str], are_one_person: bool = True) -> Diagnosis:
        """Return the diagnosis that the rows are of this kind, and that `names` tell them apart."""
        value = None
        with suppress(IndexError):
            value = self.columns[names[0]].mode().tolist()[0]
        return Diagnosis(kind, tuple(names), value, are_one_person)


def _by_names(
    repeated: _Repeated, named: Mapping[Kind, list[str]], year: str, dates: list[str]
) -> Diagnosis | None:
    """Return the diagnosis that follows from the names of the columns that vary, if any does.

    `named` lists the columns whose names suggest each kind, and `dates` those of a spell's ends.
    """
    copies = repeated.varying(named["implicates"])[:1]
    months = repeated.varying([year, *named["months"]])[:1]
    jobs = repeated.counters(named["jobs"])[:1] or repeated.varying(named["jobs"], 0)[:1]
    if copies:
        further = [] if repeated.counters(copies) else (months or jobs)
        return repeated.diagnosis("implicates", copies + further)
    if all(dates) and repeated.varying(dates):
        return repeated.diagnosis("spells", dates)
    if months:
        return repeated.diagnosis("months", months + ([] if repeated.counters(months) else jobs))
    return repeated.diagnosis("jobs", jobs) if repeated.counters(jobs) else None


def diagnose(
    source: Source,
    rows: Ints,
    person_year: Ints,
    ids: Sequence[str],
    year: str,
    outcome: str,
    born: str | None,
) -> Diagnosis:
    """Find out what the several rows of a person-year are, and which columns tell them apart.

    `person_year` numbers the person-years of the source's `rows`, and some must be the same. The
    other arguments name columns, and `born` is that of ages or birth years, if there is one.
    """
    repeated = _Repeated(source, rows, person_year)
    roles = {plain_name(name) for name in (*ids, year, outcome, born) if name}
    others = [
        name
        for name in source.names
        if plain_name(name) not in roles and not _ROW_NUMBER.search(plain_name(name))
    ]
    dates = spell_columns([year, *others])
    kinds = {name: kind for name in others if (kind := kind_by_name(name)) != "unknown"}
    repeated.read(
        dict.fromkeys(filter(None, [year, outcome, born, *dates, *kinds])), [year, dates[0]]
    )
    named = {kind: [name for name in kinds if kinds[name] == kind] for kind in _NAMES}
    age_steps = repeated.steps(born)
    ages_differ = bool((age_steps > 1).mean() > 0.5)
    ages_agree = bool((age_steps <= 1).mean() > 0.9)
    if not ages_differ and (diagnosis := _by_names(repeated, named, year, dates)):
        return diagnosis
    if not ages_agree and (people := repeated.counters(named["people"])):
        return repeated.diagnosis("people", people[:1])
    repeated.read([name for name in others if name not in repeated.columns][:_MOST_COLUMNS])
    counters = repeated.counters(name for name in others if name not in named["jobs"])[:1]
    if ages_differ:
        return repeated.diagnosis("people", counters)
    if repeated.share_told(repeated.columns) < 0.5:
        return Diagnosis("repeats")
    sizes = pd.Series(repeated.person_year).value_counts()
    if counters and repeated.is_everyone and sizes.nunique() == 1:
        if sizes.iloc[0] == 12:
            return repeated.diagnosis("months", counters)
        if 0.5 < (repeated.steps(outcome) == 0).mean() < 1:
            return repeated.diagnosis("implicates", counters)
    return repeated.diagnosis("jobs" if ages_agree else "unknown", counters, ages_agree)
