"""Reading arrays and published moments from the files that a study names."""

import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from earndyn.cli.ragged import ragged_matrix
from earndyn.cli.study import Settings, Study
from earndyn.data.readers.cells import ColumnType, is_number
from earndyn.data.readers.opening import open_source
from earndyn.data.readers.source import ReadOptions, Source
from earndyn.data.readers.workbook import WorkbookSource
from earndyn.moments.published import moments_from
from earndyn.moments.sample import SampleMoments
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError, listing

_READING = ("encoding", "delimiter", "decimal", "sheet", "names")


def read_array(path: Path, what: str) -> Floats:
    """Read an array from a .npy file or a text file of plain numbers. `what` names it in errors."""
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        return np.loadtxt(
            path, delimiter="," if path.suffix == ".csv" else None, encoding="utf-8-sig"
        )
    except (OSError, ValueError, EOFError) as error:
        raise EarndynError(
            f"Cannot read {what} from {path}: {error}. Give a .npy file, or plain numbers with "
            "no header."
        ) from error


def _as_frame(source: Source) -> pd.DataFrame:
    """Return all columns of an opened data file as a data frame."""
    return pd.concat(
        source.columns([(name, ColumnType.VALUES) for name in source.names]),
        axis=1,
        keys=source.names,
    )


def _raw_cells(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read every cell of a file into a data frame, with no row taken for a header."""
    source = open_source(path, options)
    if isinstance(source, WorkbookSource):
        content = io.BytesIO(source.file.read_bytes())
        return pd.read_excel(content, source.sheet, header=None, engine="calamine")
    if options.delimiter is None and any(";" in name for name in source.names):
        # With no header to go by, decimal commas were taken for the delimiter.
        return _raw_cells(path, replace(options, delimiter=";"))
    names = [f"column {i + 1}" for i in range(len(source.names))]
    return _as_frame(open_source(path, replace(options, names=names)))


def _is_label(cell: Any) -> bool:
    """Return whether a cell in a matrix's file could be a row or column label, such as a year.

    It could if it is empty, text or a whole number.
    """
    return bool(pd.isna(cell) or not is_number(cell) or float(cell) % 1 == 0)


def _matrix(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Read a matrix from a .npy, text or spreadsheet file, with its labels as index and columns.

    Labels may stand in the first row, the first column, both or neither.
    """
    if path.suffix == ".npy":
        return pd.DataFrame(read_array(path, "a matrix"))
    if (ragged := ragged_matrix(path, options)) is not None:
        return ragged
    cells = _raw_cells(path, options).dropna(how="all").dropna(how="all", axis=1).to_numpy(object)
    if not cells.size:
        raise EarndynError(f"{path.name} holds no numbers. Check the file.")
    has_corner = pd.isna(cells[0, 0]) or not is_number(cells[0, 0])
    top, left = (
        int(has_corner or excess > 0) for excess in np.subtract(cells.shape, cells.shape[::-1])
    )
    left &= cells.shape[1] > cells.shape[0] - top
    if not all(map(_is_label, cells[1:, 1:].ravel())):
        # The moments are not all whole numbers, so they can be told from labels in any shape.
        top = int(all(map(_is_label, cells[0])))
        left = int(all(map(_is_label, cells[top:, 0])))
    return pd.DataFrame(
        cells[top:, left:], cells[top:, 0] if left else None, cells[0, left:] if top else None
    )


def published_moments(study: Study, data: Settings) -> SampleMoments:
    """Read the study's published moments, from a long table or a matrix.

    `data` holds the options for reading the file. Any covariance, counts and age mix come from the
    section [published]. Column roles and sample rules are refused, since there is no panel.
    """
    rules = [key for section in ("assign", "sample", "first_stage") for key in study[section]]
    others = [*(data.keys() - _READING), *rules]
    if others or len(study.data_paths) > 1:
        raise EarndynError(
            f"Published moments are one table, and have no people. Leave out "
            f"{listing(others) or 'the other files'}."
        )
    (path,) = study.data_paths
    options = ReadOptions(**data)
    settings: dict[str, Any] = {
        "differences": study["design"].get("differences", 0),
        **study["published"],
    }
    if "covariance" in settings:
        covariance_path = study.path(settings["covariance"])
        settings["covariance"] = _matrix(covariance_path, ReadOptions()).to_numpy()
    if isinstance(settings.get("counts"), str):
        settings["counts"] = _matrix(study.path(settings["counts"]), ReadOptions())
    if "age_mix" in settings:
        settings["age_mix"] = _as_frame(open_source(study.path(settings["age_mix"]), ReadOptions()))
    is_table = path.suffix != ".npy" and ragged_matrix(path, options) is None
    if is_table and (source := open_source(path, options)).has("sample"):
        return moments_from(_as_frame(source).dropna(how="all"), **settings)
    return moments_from(_matrix(path, options), **settings)
