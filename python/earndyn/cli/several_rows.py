"""What `earndyn init` drafts for a file that has several rows for one person and year."""

from contextlib import suppress

import numpy as np
import pandas as pd

from earndyn.cli.guesses import OUTCOMES, Guesses, named_like
from earndyn.data.intake.codes import Codes
from earndyn.data.intake.dates import parts_of_years
from earndyn.data.intake.duplicates import Diagnosis, diagnose, spell_columns
from earndyn.data.readers.cells import ColumnType
from earndyn.data.readers.source import Source
from earndyn.support.errors import EarndynError

_FEWEST_REPEATED = 0.001  # A smaller share of repeated rows is a fault of the file, not its layout.


def _diagnosis(source: Source, person: str, guesses: Guesses) -> Diagnosis | None:
    """Return what a person's several rows in a year are, or None if `person` has only one."""
    roles = {role: name for role, name in guesses.roles.items() if isinstance(name, str)}
    outcome = next((roles[role] for role in OUTCOMES if role in roles), None)
    if outcome is None or "year" not in roles:
        return None
    keys = source.columns([(person, ColumnType.VALUES), (roles["year"], ColumnType.YEARS)])
    person_year = pd.DataFrame(dict(enumerate(keys))).groupby([0, 1]).ngroup().to_numpy(float)
    rows = np.flatnonzero(person_year >= 0)
    if not pd.Series(person_year[rows]).duplicated().mean() > _FEWEST_REPEATED:
        return None
    born = roles.get("age") or roles.get("birth_year")
    return diagnose(
        source, rows, person_year[rows].astype(int), [person], roles["year"], outcome, born
    )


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
    for person in dict.fromkeys([*named_like("id", people), *people]):
        with suppress(EarndynError):
            diagnosis = _diagnosis(source, person, guesses)
            if diagnosis and (keys := _keys_for(diagnosis, guesses)):
                guesses.choose("id", [person])
                found |= keys
                break
    if "spell" in found:
        guesses.roles.pop("year")
    if found:
        guesses.roles |= found
        guesses.comments.clear()  # They rest on one row for each person and year.
    return [_COMMENTS[key] for key in found]
