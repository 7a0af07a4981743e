"""What `earndyn init` drafts for a file that has several rows for one person and year."""

from contextlib import suppress

import numpy as np
import pandas as pd

from earndyn.cli.guesses import OUTCOMES, Guesses, named_like
from earndyn.data.intake.codes import Codes
from earndyn.data.intake.dates import parts_of_years
from earndyn.data.intake.duplicates import Diagnosis, diagnose, kind_by_name, spell_columns
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import Source
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError

_FEWEST_REPEATED = 0.001  # A smaller share of repeated rows is a fault of the file, not its layout.


def _numbered(source: Source, names: list[str]) -> Floats:
    """Number the rows by their values in these columns, of which the last holds years."""
    wanted = [*((name, ColumnType.VALUES) for name in names[:-1]), (names[-1], ColumnType.YEARS)]
    keys = pd.DataFrame(dict(enumerate(source.columns(wanted))))
    return keys.groupby(list(keys)).ngroup().to_numpy(float)


def _with_member(source: Source, first: str, names: list[str], year: object) -> list[str]:
    """Return the id `first`, with any person's number that tells a household's members apart."""
    members = [name for name in named_like("id", names) if kind_by_name(name) == "people"]
    for member in members if isinstance(year, str) else ():
        apart, together = (
            _numbered(source, [*ids, str(year)]) for ids in ([first, member], [first])
        )
        if np.nanmax(apart) > 1.01 * np.nanmax(together):
            return [first, member]
    return [first]


def _diagnosis(source: Source, ids: list[str], guesses: Guesses) -> Diagnosis | None:
    """Return what a person's several rows in a year are, or None if there is only one."""
    roles = {role: name for role, name in guesses.roles.items() if isinstance(name, str)}
    outcome = next((roles[role] for role in OUTCOMES if role in roles), None)
    if outcome is None or "year" not in roles:
        return None
    person_year = _numbered(source, [*ids, roles["year"]])
    rows = np.flatnonzero(person_year >= 0)
    if not pd.Series(person_year[rows]).duplicated().mean() > _FEWEST_REPEATED:
        return None
    born = roles.get("age") or roles.get("birth_year")
    return diagnose(source, rows, person_year[rows].astype(int), ids, roles["year"], outcome, born)


def _are_dated_spells(source: Source, dates: list[str], year: object) -> bool:
    """Return whether the file's only clock is a pair of dates on which rows begin and end."""
    is_clock = all(dates) and (year is None or year in dates)
    return is_clock and all(parts_of_years(source, name, Codes(None)) for name in dates)


def _keys_for(diagnosis: Diagnosis, guesses: Guesses) -> dict[str, str | list[str]]:
    """Return the keys of [data] that deal with such rows, which are none for different people."""
    collapse = "largest" if "residual" in guesses.roles or diagnosis.kind == "repeats" else "sum"
    if diagnosis.kind == "implicates":
        first, *others = diagnosis.columns
        return {"implicate": first, **({"collapse": collapse} if others else {})}
    if diagnosis.kind == "spells":
        return {"spell": list(diagnosis.columns)}
    is_whole = diagnosis.kind in ("people", "unknown") or not diagnosis.are_one_person
    return {} if is_whole else {"collapse": collapse}


_COMMENTS = {
    "implicate": "A person's rows in a year seem to be implicates (imputed copies of one person). "
    "Each is fitted apart, and the results are pooled.",
    "spell": "The rows seem to be spells, whose earnings are split over the years that they span. "
    'Earnings must be each spell\'s total: for a daily wage, write "wage * spell_days".',
    "collapse": "A person has several rows in a year, which seem to be spells, jobs or months. "
    'collapse = "sum" adds them up, and "largest" keeps the one with the highest earnings.',
}


def guess_several_rows(source: Source, names: list[str], guesses: Guesses) -> list[str]:
    """Add keys for spells, months or implicates to `guesses`, and return what to tell the user.

    A spell's or an implicate's number, taken with the id, also has one row a year. Such a pair must
    not be the id, since each part of a person would then count as a person.
    """
    chosen = guesses.roles.get("id", [])
    dates = spell_columns(names)
    if _are_dated_spells(source, dates, guesses.roles.get("year")):
        guesses.roles["year"] = dates[0]
        found: dict[str, str | list[str]] = {"spell": dates}
    else:
        found = {}
    people = [chosen] if isinstance(chosen, str) else chosen
    with suppress(EarndynError):
        if len(people) == 1 and _diagnosis(source, people, guesses):  # It was chosen by name alone.
            people = [*people, *named_like("id", names)]
    for person in dict.fromkeys([*named_like("id", people), *people]):
        with suppress(EarndynError):
            ids = _with_member(source, person, names, guesses.roles.get("year"))
            diagnosis = _diagnosis(source, ids, guesses)
            if diagnosis and (keys := _keys_for(diagnosis, guesses)):
                guesses.choose("id", [ids if ids[1:] else person])
                found |= keys
                break
    if "spell" in found:
        guesses.roles.pop("year")
    if found:
        guesses.roles |= found
        guesses.comments.clear()  # They rest on one row for each person and year.
    return [_COMMENTS[key] for key in found]
