"""Published statistics: a table that a user types in, and the files of the paper's own moments."""

import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from earndyn.estimators.simulated.layout import (
    CHANGE_RANKS,
    HORIZONS,
    IMPULSE_RANKS,
    KEYS,
    LEADS,
    LIFETIME_RANKS,
    NONE,
    OF_ARC_CHANGES,
    STATISTICS,
    Key,
    key_table,
)
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError, require_choice, require_type
from earndyn.support.files import PathLike

_NUMBERS = ["value", "std_error", "weight"]
_IGNORED = ["lower", "upper", "count", "parameter", "source", "note"]
_POSSIBLE = {
    "nonemployment": (0, 1), "years_worked": (0, 100), "kelley": (-1, 1), "kurtosis": (1, np.inf),
    **dict.fromkeys(("variance", "sd", "arc_sd", "p90_p10"), (0, 20)),
    **dict.fromkeys(("geometric_mean", "lifetime_earnings"), (1e-9, np.inf)),
    "crow_siddiqui": (1, np.inf),
}  # fmt: skip
_POINTS_A_CURVE = 23
_REMEDY = 'Give a dict such as {"kelley[horizon=1]": -0.1}, or a table with statistic and value.'


def _as_table(given: Any) -> pd.DataFrame:
    """Return a dict of values by name, or a list of rows, as a table."""
    require_type("moments", given, (pd.DataFrame, pd.Series, Mapping, list), _REMEDY)
    try:
        if isinstance(given, pd.DataFrame | list) or "statistic" in given:
            return pd.DataFrame(given)
        keys = [Key.named(str(name).replace(" ", "")) for name in given.keys()]  # noqa: SIM118
        rows = [np.append(np.array(row, float), [np.nan])[:2] for _, row in given.items()]
        return key_table(keys).join(pd.DataFrame(rows, columns=_NUMBERS[:2]))
    except (TypeError, ValueError) as error:
        raise EarndynError(f"The statistics cannot be read ({error}). {_REMEDY}") from error


def typed_rows(given: Any) -> dict[Key, Floats]:
    """Check published statistics, and return each one's value, standard error and weight."""
    table = _as_table(given)
    for column in table:
        require_choice("column", column, [*KEYS, *_NUMBERS, *_IGNORED])
    if not len(table) or not {"statistic", "value"} <= set(table):
        raise EarndynError(f"There are no statistics with values. {_REMEDY}")
    try:
        numbers = table.reindex(columns=[*KEYS[1:], *_NUMBERS]).astype("Float64").astype(float)
    except (TypeError, ValueError) as error:
        raise EarndynError(
            f"The table of statistics has a cell that is no number ({error})."
        ) from error
    places, rows = numbers[KEYS[1:]].fillna(NONE).to_numpy(), {}
    for name, place, row in zip(table["statistic"], places, numbers[_NUMBERS].to_numpy()):
        require_choice("statistic", name, STATISTICS)
        if (place % 1).any():
            raise EarndynError(f"The horizon, age and ranks of {name} must be whole numbers.")
        key, (lowest, highest) = Key(name, *map(int, place)), _POSSIBLE.get(name, (-1e9, 1e9))
        if key in rows:
            raise EarndynError(f"{key} is given twice. Give it once, or say how the two differ.")
        if not lowest <= row[0] <= highest or np.isinf(row).any():
            raise EarndynError(
                f"{key} cannot be {row[0]:g}. Check its units: shares and logs are not in percent, "
                "and a kurtosis is not less that of the normal."
            )
        if row[1] < 0 or row[2] <= 0:
            raise EarndynError(f"The standard error and the weight of {key} must be positive.")
        rows[key] = row
    return rows


def _read(path: Path, rows: int, columns: int) -> Floats:
    """Read a file of numbers that must have this shape, apart from a last row of 100 percent."""
    try:
        lines = [line.split() for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
        values = np.array(lines, dtype=float)
    except (OSError, ValueError) as error:
        raise EarndynError(
            f"Cannot read {path} as a table of numbers ({error}). Copy it again."
        ) from error
    if values.shape == (rows + 1, 1) and abs(values[-1, 0] - 100) < 0.1:
        values = values[:-1]
    if values.shape != (rows, columns) or not np.isfinite(values).all():
        raise EarndynError(f"{path} must have {rows} rows of {columns} numbers. Copy it again.")
    return values.ravel()


def read_gkos_moments(folder: PathLike) -> pd.DataFrame:
    """Read the data's moments from the programs of Guvenen, Karahan, Ozkan and Song (2021).

    Parameters
    ----------
    folder : str or path
        The folder with the authors' files SdSkewKurt_L1.dat, SdSkewKurt_L5.dat, ImpulseA_mean.dat,
        meanLTinc_level.dat, var_lny.dat and EmpCDF.dat. earndyn does not include them.

    Returns
    -------
    pandas.DataFrame
        A table that `fit_simulated` and `simulated_objective` take. Its responses are curves with
        23 points each, which are numbered in the column `shock`.

    Raises
    ------
    EarndynError
        If a file is absent, or does not have the authors' shape.

    Examples
    --------
    >>> ed.read_gkos_moments("nowhere")  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    EarndynError: Cannot read nowhere/SdSkewKurt_L1.dat as a table of numbers.
    """
    require_type("folder", folder, (str, os.PathLike), "Give the path of the authors' files.")
    product, points = itertools.product, range(1, _POINTS_A_CURVE + 1)
    files: dict[str, tuple[int, list[Key]]] = {
        f"SdSkewKurt_L{horizon}": (3, [
            Key(name, horizon, age, rank=rank)
            for age, rank, name in product((27, 35, 45), CHANGE_RANKS, OF_ARC_CHANGES)
        ])
        for horizon in HORIZONS
    }  # fmt: skip
    files |= {
        "ImpulseA_mean": (len(LEADS), [
            Key(*(("response", lead - 1) if lead > 1 else ("shock", NONE)), age, NONE, rank, point)
            for age, rank, point, lead in product((27, 35), IMPULSE_RANKS, points, LEADS)
        ]),
        "meanLTinc_level": (8, [
            Key("lifetime_earnings", age=age, rank=rank)
            for rank, age in product(LIFETIME_RANKS, range(25, 61, 5))
        ]),
        "var_lny": (1, [Key("variance", age=age) for age in range(25, 61)]),
        "EmpCDF": (1, [Key("years_worked", at_most=years) for years in range(36)]),
    }  # fmt: skip
    values = [
        _read(Path(folder).expanduser() / f"{name}.dat", len(keys) // columns, columns)
        for name, (columns, keys) in files.items()
    ]
    table = key_table([key for _, keys in files.values() for key in keys])
    return table.assign(value=np.concatenate(values))
