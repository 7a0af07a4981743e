"""Noticing an id of several columns that cuts one person into spells or copies.

Such an id makes each spell or implicate a person, so that standard errors are far too small.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from earndyn.data.intake.duplicates import kind_by_name
from earndyn.data.intake.schema import Schema
from earndyn.support.arrays import Floats, Ints
from earndyn.support.data_checks import DataCheck
from earndyn.support.messages import DataMessage

_FEWEST_PAIRS = 20
# Reported ages are noisy, so the birth years that one person's rows imply may be this far apart.
_SAME_BIRTH = 1


def _warnings(name: str, rest: Sequence[str], sums: pd.Series) -> list[DataMessage]:
    """Return a data warning if those whose ids differ only in the column `name` are one person.

    A pair is a person and the first one whose id agrees in the `rest` of its columns. `sums` holds
    counts of the pairs, and the sums behind the variance of everyone's birth year.
    """
    kind = kind_by_name(name)
    # A column with more values than the rest have is a family's number, and counts nothing within.
    if not sums["pairs"] or sums["groups"] ** 2 < sums["groups"] + sums["pairs"]:
        return []
    count = max(sums["born"], 1)
    births_vary = sums["squares"] / count - (sums["births"] / count) ** 2 > 4
    births_agree = sums["same birth"] >= 0.9 * sums["both born"]
    are_copies = sums["same earnings"] > 0.5 * sums["pairs"] >= _FEWEST_PAIRS / 2
    is_one_age = births_vary and sums["both born"] >= _FEWEST_PAIRS and kind != "people"  # Twins.
    is_named = kind in ("implicates", "months", "jobs")
    if not births_agree or not (is_named or is_one_age or are_copies):
        return []
    if kind == "implicates" or (are_copies and not is_named):
        rows, remedy = "copies (implicates)", f"implicate={name!r}"
    else:
        rows, remedy = "spells, jobs or months", "collapse='sum'"
    return [
        DataMessage(
            f"The column {name!r} of the id seems to tell apart {rows} of the same person. Each "
            "was taken for a person, which makes standard errors too small. Unless they are "
            f"different people, give id={rest[0] if len(rest) == 1 else rest!r} and {remedy}."
        )
    ]


def split_people(
    schema: Schema, columns: Mapping[str, pd.Series], rows: Ints, years: Ints
) -> list[DataCheck]:
    """Return a data check on each column of an id, that it does not cut people into parts.

    `rows` holds each person's first row of the `columns`, and `years` the years of those rows.
    """
    roles = schema.roles

    def numbers(name: str | None) -> Floats:
        """Return each person's first value of a column, or NaN where it is no number."""
        if name is None or columns[name].dtype.kind in "Mm":
            return np.full(len(rows), np.nan)
        values = schema.codes.blank(columns[name].take(rows), name)
        return pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)

    births = years - numbers(roles.age) if roles.age else numbers(roles.birth_year)
    births = np.where(np.isfinite(births), births, np.nan)
    earnings = numbers(roles.outcome)
    parts = pd.DataFrame({name: pd.factorize(columns[name].take(rows))[0] for name in roles.ids})
    checks = []
    for name in roles.ids:
        rest = [other for other in roles.ids if other != name]
        group = parts.groupby(rest, sort=False).ngroup().to_numpy()
        firsts = np.unique(group, return_index=True)[1]
        later = np.flatnonzero(firsts[group] != np.arange(len(group)))
        first = firsts[group[later]]
        gaps = np.abs(births[later] - births[first])
        are_same = (earnings[later] == earnings[first]) & (years[later] == years[first])
        sums = {
            "groups": len(firsts),
            "pairs": len(later),
            "born": np.count_nonzero(~np.isnan(births)),
            "births": np.nansum(births),
            "squares": np.nansum(births**2),
            "both born": np.count_nonzero(~np.isnan(gaps)),
            "same birth": np.count_nonzero(gaps <= _SAME_BIRTH),
            "same earnings": np.count_nonzero(
                are_same & (np.abs(earnings[later]) > 0) & ~np.isin(earnings[later], range(-9, 0))
            ),
        }
        checks.append(
            DataCheck(f"split by {name}", pd.Series(sums), partial(_warnings, name, rest))
        )
    return checks
