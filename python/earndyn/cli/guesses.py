"""Guessing which column has which role, such as id or age: from names, then tested on the rows."""

import contextlib
import itertools
import re
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.years import as_years
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import Source, plain_name
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError

# For each role, patterns from the surest to the least sure.
PATTERNS = {
    "id": [
        "id|pid|person|persid|person_id|idcode|nr|pidp|caseid[_0-9]*",
        r"\w*_id|id\w*|\w*id|\w*(pers|indiv|fam|hh|house|country|pnr|lopnr|num|key|resp)\w*|pn",
    ],
    "year": ["year|yr|syear|jahr", r"wave|date|time|round|welle|(?!birth)\w*(year|yr)(_\w+)?"],
    "age": ["age|alter|edad|eta", r"age[_.]?\w{1,8}(?<!sq)(?<!2)(?<!3)|\w+[_.]age|(h|r|t|dv)age"],
    "birth_year": [
        r"birth_?y(ea)?r\w*|yob|byear|cohort|gebjahr|doby\w*|born|y(ea)?r_(of_)?(birth|born)"
    ],
    "log_earnings": [r"(l|ln|log)_?(wage|earn|inc|pay)\w*"],
    "earnings": [
        r"earn\w*|labinc|(\w+_)?labou?r_?(inc(ome)?|earn(ings)?)|wages?|income|salary|pay",
        r"\w*(earn|inc|wage|salar|labgro|labnet|paygu|lohn|entgelt)\w*",
    ],
    "residual": [r"resid\w*|y"],
}
OUTCOMES = ("log_earnings", "earnings", "residual")
_MOST_COLUMNS = 40  # Beyond these, only columns whose names suggest a role are tested.
_MOST_PAIRS = 60
_MOST_YEAR_TRIALS = 6
_ADVANCING = 0.8  # The share of a person's steps on which an age must keep pace.
_PERSISTENT = 0.15  # A person's earnings correlate more than this with their last.


def named_like(role: str, names: list[str]) -> list[str]:
    """Return the column names that suggest a role, such as "age", with the likeliest first."""
    matches = (n for p in PATTERNS[role] for n in names if re.fullmatch(p, plain_name(n)))
    return sorted(dict.fromkeys(matches), key=lambda name: role != "id" and _is_about_others(name))


def _is_about_others(name: str) -> bool:
    """Return whether a column's name refers to a household, a family or a partner."""
    return re.search("^hh|_hh$|house|^fam|wife|spouse|partner", plain_name(name)) is not None


def _is_surely_earnings(name: str) -> bool:
    """Return whether the name means a year's earnings, and not hours or a rate of pay."""
    patterns = PATTERNS["log_earnings"][0], PATTERNS["earnings"][0]
    is_named = any(re.fullmatch(pattern, plain_name(name)) for pattern in patterns)
    return is_named and not re.search("rate|hour", plain_name(name))


def unnamed_columns(count: int) -> list[str]:
    """Return the names v1, v2, ... that are given to the columns of a file with no header."""
    return [f"v{number + 1}" for number in range(count)]


@dataclass
class Guesses:
    """The column guessed for each role, the runners-up, and comments for the draft study file."""

    roles: dict[str, str | list[str]] = field(default_factory=dict)
    alternatives: dict[str, list[str | list[str]]] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # Comments that are also printed.

    def choose(self, role: str, options: list[Any]) -> None:
        """Record the best guess of which data column plays a role, such as "age".

        The guess is the first of `options`, if any, and the rest are kept as alternatives.
        """
        if options:
            self.roles[role], *self.alternatives[role] = options


class Evidence:
    """Tests of which column of a data file has which role, whose conclusions are in `guesses`.

    `names` are the columns that may be guessed. `year` is given where the layout supplies it.
    """

    def __init__(self, source: Source, names: list[str], year: str | None) -> None:
        """Read a data file's columns, and guess which hold the year, person, age and earnings.

        `year` names the column of years, if that is already known.
        """
        self.source = source
        self.is_unnamed = names == unnamed_columns(len(names))
        suggested = {name for role in PATTERNS for name in named_like(role, names)}
        self.names = [n for i, n in enumerate(names) if i < _MOST_COLUMNS or n in suggested]
        self.columns = self._read()
        self.names = list(self.columns)
        self.codes = cache(self._codes)
        self.years = years = [year] if year else self._year_options()
        # A file may hold several columns of years. Only under the right one can people be followed.
        trials = years[:_MOST_YEAR_TRIALS]
        if not any(self._try_year(name) for name in trials) and len(trials) != 1:
            self._try_year(next(iter(years), None))
        if self.year and not year:
            self.guesses.choose("year", list(dict.fromkeys([self.year, *years])))
            self.guesses.roles = {"year": self.year} | self.guesses.roles

    def _try_year(self, year: str | None) -> bool:
        """Guess the person, age and earnings columns, supposing that the column `year` is the year.

        Returns whether an id was found that is seen to follow the same people over time, which
        supports that choice of year. With no usable year, columns are guessed by name alone.
        """
        self.steps = cache(self._steps)
        self.guesses = Guesses()
        self.year = year
        self.times = self._times(year) if year else None
        if self.times is not None:
            return self._guess_people()
        for role in ("id", "age", *OUTCOMES):
            if role in ("id", "age") or not self.guesses.roles.keys() & set(OUTCOMES):
                self.guesses.choose(role, named_like(role, self.names))
        return False

    def _read(self) -> dict[str, pd.Series]:
        """Read the data columns that might be the year, person, age or earnings, by name.

        Any column that cannot be read is left out.
        """
        with contextlib.suppress(EarndynError):
            return dict(
                zip(self.names, self.source.columns([(n, ColumnType.YEARS) for n in self.names]))
            )
        columns = {}
        for name in self.names:
            with contextlib.suppress(EarndynError):
                columns[name] = self.source.column(name, ColumnType.YEARS)
        return columns

    def _numbers(self, name: str) -> Floats:
        """Return a column as floats, with NaN for whatever is not a number."""
        return pd.to_numeric(self.columns[name], errors="coerce").to_numpy(float, na_value=np.nan)

    def _codes(self, name: str) -> Ints:
        """Return an integer code for each row's value in a column, with -1 where it is missing."""
        return pd.factorize(self.columns[name])[0].astype(np.int64)

    def _times(self, name: str) -> Floats | None:
        """Return a column as years, or else as the ranks of its labels, to order the waves by.

        Returns None unless it has from 2 to 150 distinct values.
        """
        column = self.source.column(name, ColumnType.YEARS)
        try:
            times = as_years(column, name, self.source)
        except EarndynError:
            codes = pd.factorize(column.astype(str).where(column.notna()), sort=True)[0]
            times = np.where(codes < 0, np.nan, codes)
        return times if 1 < pd.Series(times).nunique() <= 150 else None

    def _year_options(self) -> list[str]:
        """Return the columns that could be the year or the wave, with the likeliest first."""

        def holds_years(name: str) -> bool:
            values = self._numbers(name)
            return bool(1900 <= np.fmin.reduce(values) <= np.fmax.reduce(values) <= 2100)

        born = named_like("birth_year", self.names)
        named = [n for n in named_like("year", self.names) if n not in born]
        options = [*named, *(n for n in self.names if n not in named + born and holds_years(n))]
        options = [name for name in options if self._times(name) is not None] or named
        if any(map(holds_years, options)):  # Then a name such as benefits_last_year is an amount.
            options = [n for n in options if holds_years(n) or "_" not in plain_name(n)]
        # Calendar years come before wave numbers, and a year of birth is no wave.
        options.sort(key=lambda name: (name not in named, not holds_years(name)))
        return sorted(options, key=self._is_patchy)

    def _is_patchy(self, name: str) -> bool:
        """Return whether more than a fifth of a column's values are missing."""
        return bool(self.columns[name].isna().mean() > 0.2)

    def _steps(self, ids: tuple[str, ...]) -> tuple[Ints, Ints] | None:
        """Return the positions (earlier, later) of each pair of consecutive rows of one person.

        The columns `ids` are taken to identify people. Returns None if they cannot: where too few
        ids recur, or where an id has several rows in a wave more than rarely.
        """
        assert self.times is not None
        key = np.zeros(len(self.times), dtype=np.int64)
        known = ~np.isnan(self.times)
        for name in ids:
            key = key * (self.codes(name).max() + 1) + self.codes(name)
            known &= self.codes(name) >= 0
        rows = np.flatnonzero(known)
        rows = rows[np.lexsort((self.times[rows], key[rows]))]
        same = np.flatnonzero(np.diff(key[rows]) == 0)
        earlier, later = rows[same], rows[same + 1]
        is_repeated = self.times[earlier] == self.times[later]
        if len(same) < 0.2 * len(self.times) or is_repeated.mean() > 0.001:
            return None
        return earlier, later

    def _keeps_pace(self, name: str, ids: tuple[str, ...]) -> bool:
        """Return whether a column rises like an age, with people identified by the columns `ids`.

        Between two waves it must rise by the same amount for most people, give or take a year.
        """
        steps = self.steps(ids)
        assert self.times is not None and steps is not None
        values = self._numbers(name)
        values = np.where((values > 0) & (values < 98), values, np.nan)
        frame = (
            pd.DataFrame(
                {"gain": values[steps[1]] - values[steps[0]], "from": self.times[steps[0]]}
            )
            .assign(to=self.times[steps[1]])
            .dropna()
        )
        if len(frame) < 0.3 * len(steps[0]) or not np.nanmedian(values) >= 14:
            return False
        usual = frame.groupby(["from", "to"])["gain"].transform("median")
        varies = pd.Series(values).groupby(self.times).nunique().max() > 1
        is_close = (frame["gain"] - usual).abs() <= 1
        pace = usual.sum() / (frame["to"] - frame["from"]).sum()
        # Waves may be years apart, but only a column that is called an age can show that.
        fastest = 6 if named_like("age", [name]) else 1.3
        return bool(varies and 0.7 < pace < fastest and is_close.mean() > _ADVANCING)

    def _persistence(self, name: str, ids: tuple[str, ...]) -> float:
        """Return how persistent a column is within people, to test whether `ids` identify people.

        It is the correlation of the column's within-year ranks across a person's adjacent rows,
        which is high for earnings under a true id. A correlation that is undefined gives zero.
        """
        steps = self.steps(ids)
        assert steps is not None
        ranks = pd.Series(self._numbers(name)).groupby(self.times).rank(pct=True).to_numpy()
        pairs = pd.DataFrame({"before": ranks[steps[0]], "after": ranks[steps[1]]})
        return float(np.nan_to_num(pairs.corr().iloc[0, 1]))

    def _id_options(self, others: list[str]) -> list[tuple[str, ...]]:
        """Return the columns among `others`, and then pairs of them, that could identify people."""

        def is_label(name: str) -> bool:
            values = self._numbers(name)
            return not (np.floor(values) < values).any() and self.codes(name).max() > 0

        named = named_like("id", others)
        labels = [*named, *filter(is_label, (name for name in others if name not in named))]
        singles: list[tuple[str, ...]] = [(name,) for name in labels if self.steps((name,))]
        singles.sort(key=lambda ids: self._is_patchy(ids[0]))  # A spouse's id is often missing.
        parts = [name for name in labels if (name,) not in singles]
        pairs = itertools.islice(itertools.combinations(parts, 2), _MOST_PAIRS)
        return singles + [pair for pair in pairs if self.steps(pair)]

    def _guess_people(self) -> bool:
        """Guess which columns hold the person's id, the age or year of birth, and earnings.

        Returns whether some id was seen to follow the same people over time. An id does so if ages
        advance under it or, where they advance under none, earnings persist.
        """
        guesses = self.guesses
        names = [name for name in self.names if name != self.year]
        named = {role: named_like(role, names) for role in ("age", "birth_year", *OUTCOMES)}
        outcomes = self._guess_outcome(names, named)
        taken = {*outcomes[:1], *named["age"][:1], *self.years}
        options = self._id_options([name for name in names if name not in taken])
        ages = [*named["age"], *(name for name in names if name not in named["age"] + outcomes)]
        age_like = {
            ids: [name for name in ages if name not in ids and self._keeps_pace(name, ids)]
            for ids in options[:12]
        }
        persistence = {ids: self._persistence(outcomes[0], ids) for ids in age_like if outcomes}
        if any(age_like.values()):
            passing, test = [ids for ids in age_like if age_like[ids]], "ages do not advance"
        else:
            passing = [ids for ids, size in persistence.items() if size > _PERSISTENT]
            test = "earnings do not persist"
        if failing := [ids for ids in age_like if passing and ids not in passing and len(ids) == 1]:
            guesses.comments.append(
                f"{failing[0][0]} is not the person's id, since {test} under it."
            )
        if not passing:
            guesses.comments.append("No column, or pair of columns, was seen to follow people.")
        singles = [ids for ids in passing if len(ids) == 1]
        id_choices = singles or passing or options or [(n,) for n in named_like("id", names)]
        guesses.choose("id", [list(ids) if len(ids) > 1 else ids[0] for ids in id_choices[:5]])
        aging = age_like[id_choices[0]] if passing else named["age"]
        # Experience and tenure advance too, so with no age by name, birth years come first.
        if not set(aging) & set(named["age"]) and named["birth_year"]:
            guesses.choose("birth_year", named["birth_year"])
        elif set(aging) & set(named["age"]) or self.is_unnamed:
            guesses.choose("age", aging)
        elif aging:
            guesses.comments.append(
                f"These columns advance with the years, as an age would: {aging}."
            )
        for name in named["age"][:1] if passing and not set(aging) & set(named["age"]) else ():
            guesses.comments.append(
                f"{name} does not advance with the years, so it is not the age."
            )
        return bool(passing)

    def _guess_outcome(self, names: list[str], named: dict[str, list[str]]) -> list[str]:
        """Guess the earnings column and its form, and return the candidates, likeliest first.

        The form is levels, logs or residuals. `named` lists the columns whose names suggest each
        role.
        """

        def n_distinct(name: str) -> int:
            return int(pd.Series(self._numbers(name)).nunique())

        def role_of(name: str) -> str:
            values = self._numbers(name)
            if np.nanmax(np.abs(values)) > 25:
                return "earnings"
            return next((role for role in OUTCOMES if name in named[role]), "log_earnings")

        options = [n for role in OUTCOMES for n in named[role] if n_distinct(n) > 10]
        options.sort(key=lambda name: (_is_about_others(name), not _is_surely_earnings(name)))
        if not options and self.is_unnamed:
            options = sorted(names, key=n_distinct)[-1:]
        if options := list(dict.fromkeys(options)):
            self.guesses.choose(role_of(options[0]), options)
        return options
