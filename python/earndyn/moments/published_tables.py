"""Reading a long table or a square matrix of moments into a list of cells."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.columns import require_outcome_name
from earndyn.data.readers.source import plain_name
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError, listing, require_choice
from earndyn.support.limits import MAX_AGE, MAX_YEAR_SPAN

_TIMES = ("year", "period", "age")
# The two triangles of a printed matrix agree to this share of its largest entry.
_SYMMETRY = 1e-3


@dataclass(frozen=True, eq=False)
class Listed:
    """A column for each cell. `years` and `outcomes` have a row for the later and the earlier."""

    years: Ints
    sample: Floats
    count: Floats | None
    errors: Floats | None
    births: Ints | None
    by_age: bool
    names: tuple[str, ...]
    outcomes: Ints | None


def _numbers(values: Any, what: str, may_lack: bool = False) -> Floats:
    try:
        found = np.array(pd.DataFrame(values).to_numpy(dtype=float, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise EarndynError(f"{what} must hold only numbers ({error}). Correct it.") from error
    if np.isinf(found).any() or (np.isnan(found).any() and not may_lack):
        raise EarndynError(f"{what} has a missing or endless value. Fill it, or drop that row.")
    return found


def _whole(values: Any, what: str, highest: int) -> Ints:
    found = _numbers(values, what)[:, 0]
    if (
        (found % 1).any()
        or found.min() < 0
        or found.max() > highest
        or np.ptp(found) > MAX_YEAR_SPAN
    ):
        raise EarndynError(
            f"{what} must be whole numbers from 0 to {highest}, within {MAX_YEAR_SPAN} of each "
            "other."
        )
    return found.astype(np.int64)


def _labels(frame: pd.DataFrame) -> Any:
    """Pandas numbers an axis from zero where it has no labels."""
    found = [
        pd.to_numeric(axis.astype(str).str.extract(r"^\D*(\d+)(?:\.0)?\D*$")[0])
        for axis in frame.axes
        if not axis.equals(pd.RangeIndex(len(axis)))
    ]
    if any(labels.isna().any() or not labels.equals(found[0]) for labels in found):
        raise EarndynError(
            "The matrix must have the same years along its rows and its columns. A long table "
            "needs the columns year, year2 and sample."
        )
    return found[0].to_numpy() if found else np.arange(1, len(frame) + 1)


def _both_triangles(matrix: Floats, what: str) -> Floats:
    """A triangle of blanks or of zeros is one that was left out."""
    for half in (np.triu_indices(len(matrix), 1), np.tril_indices(len(matrix), -1)):
        if not np.nan_to_num(matrix[half]).any():
            matrix[half] = matrix.T[half]
    if (np.abs(matrix - matrix.T) > _SYMMETRY * np.nanmax(np.abs(matrix), initial=0)).any():
        raise EarndynError(
            f"{what} is not symmetric. If one triangle holds correlations or errors, blank it."
        )
    return np.where(np.isnan(matrix), matrix.T, matrix)


def _square(frame: pd.DataFrame) -> pd.DataFrame:
    """A first column of labels becomes the index."""
    return frame.set_index(frame.columns[0]) if frame.shape[1] == len(frame) + 1 else frame


def _long(frame: pd.DataFrame, counts: Any, by: str) -> pd.DataFrame:
    frame = _square(frame)
    if frame.shape[0] != frame.shape[1]:
        raise EarndynError(
            "The table is no square matrix, and has no column 'sample'. A long table needs year, "
            f"year2 and sample; this one has {listing(frame.columns, 8)}."
        )
    labels = _labels(frame)
    earlier, later = np.triu_indices(len(frame))
    sample = _both_triangles(_numbers(frame, "The matrix", True), "The matrix")
    columns = {by: labels[later], f"{by}2": labels[earlier], "sample": sample[later, earlier]}
    if np.ndim(counts):
        table = _numbers(_square(pd.DataFrame(counts)), "counts", True)
        if table.shape != sample.shape:
            raise EarndynError("counts must be one number, or a matrix of the table's size.")
        columns["count"] = _both_triangles(table, "counts")[later, earlier]
    return pd.DataFrame(columns).dropna(subset="sample")


def _outcomes(frame: pd.DataFrame) -> tuple[tuple[str, ...], Ints | None]:
    if "outcome" not in frame:
        return (), None
    codes, names = pd.factorize(
        frame[["outcome", "outcome2"]].to_numpy().ravel(), use_na_sentinel=False
    )
    if len(names) == 1:
        return (), None
    return tuple(map(require_outcome_name, names)), codes.reshape(-1, 2).T


def _require_columns(frame: pd.DataFrame) -> str:
    """Gives the name of the time."""
    time = next((name for name in _TIMES if {name, f"{name}2"} <= set(frame)), None)
    if time is None or frame.empty or frame.columns.has_duplicates:
        raise EarndynError(
            "A long table needs rows, and one column each of year and year2 (or age and age2); "
            f"this one has {listing(frame.columns, 8)}."
        )
    if ("outcome" in frame) != ("outcome2" in frame):
        raise EarndynError("The table needs both outcome and outcome2, or neither.")
    if "order" in frame and (frame["order"] != 2).any():
        raise EarndynError("Only second moments can be given. Keep the rows of order 2.")
    return time


def _positive(frame: pd.DataFrame, name: str) -> Floats | None:
    if name not in frame or frame[name].isna().all():
        return None
    values = _numbers(frame[name], f"The column {name}")[:, 0]
    if (values <= 0).any():
        raise EarndynError(f"Every {name} must be above zero. Drop the cells that have none.")
    return values


def listed_cells(table: Any, counts: Any, by: str) -> Listed:
    require_choice("by", by, ["year", "age"])
    try:
        frame = table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise EarndynError("The table must be a data frame or a square array.") from error
    if "sample" in map(plain_name, frame.columns):
        frame = frame.rename(columns=plain_name)
        if np.ndim(counts):
            raise EarndynError("A long table has its counts in a column count. Leave out counts=.")
    else:
        frame = _long(frame, counts, by)
    if counts is not None and not np.ndim(counts):
        frame = frame.assign(count=counts)
    time = _require_columns(frame)
    by_age = time == "age"
    highest = MAX_AGE if by_age else 9999
    years = np.array([_whole(frame[n], f"The column {n}", highest) for n in (time, f"{time}2")])
    births = np.zeros(len(frame), dtype=np.int64) if by_age else None
    if not by_age and "birth_year" in frame:
        births = _whole(frame["birth_year"], "The column birth_year", highest)
    elif not by_age and "age" in frame:
        births = years[0] - _whole(frame["age"], "The column age", MAX_AGE)
    names, outcomes = _outcomes(frame)
    sides = np.array([years, 0 * years if outcomes is None else outcomes])
    is_reversed = (years[0] < years[1]) | ((years[0] == years[1]) & (sides[1, 0] < sides[1, 1]))
    sides = np.where(is_reversed, sides[:, ::-1], sides)
    places = pd.DataFrame(sides.reshape(4, -1).T).assign(birth=births)
    if len(twice := np.flatnonzero(places.duplicated())):
        raise EarndynError(
            f"The cell of {years[0, twice[0]]} and {years[1, twice[0]]} stands twice. Give each "
            "once, in either order. Cohorts need a column birth_year or age."
        )
    return Listed(
        sides[0],
        _numbers(frame["sample"], "The column sample")[:, 0],
        _positive(frame, "count"),
        _positive(frame, "std_error"),
        births,
        by_age,
        names,
        sides[1] if names else None,
    )
