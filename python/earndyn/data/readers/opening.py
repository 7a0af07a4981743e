"""Choosing the reader for a file."""

import glob
import os
from pathlib import Path

from earndyn.data.readers.arrow import ArrowSource
from earndyn.data.readers.fixed_width import FixedWidthSource
from earndyn.data.readers.formats import BINARY, R_FILES, STATISTICAL, WORKBOOKS
from earndyn.data.readers.packing import DataFile
from earndyn.data.readers.r_files import RSource
from earndyn.data.readers.source import FileSource, ReadOptions, Table, unreadable
from earndyn.data.readers.stata import StataSource
from earndyn.data.readers.statistical import StatisticalSource
from earndyn.data.readers.text import TextSource
from earndyn.data.readers.transport import TransportSource
from earndyn.data.readers.workbook import WorkbookSource
from earndyn.data.readers.zips import zip_above
from earndyn.support.archives import is_archive
from earndyn.support.errors import EarndynError, suggestion
from earndyn.support.files import PathLike


def _reader(file: DataFile, options: ReadOptions) -> Table:
    """Open a file with the reader that suits its format and the options."""
    if file.format not in BINARY:
        return (TextSource if options.fixed_width is None else FixedWidthSource)(file, options)
    if file.format in WORKBOOKS and options.fixed_width is None:
        return WorkbookSource(file, options)
    if options.names is not None or options.fixed_width is not None:
        raise EarndynError(
            f"names= and fixed_width= are for text, and {file.label} names its own columns. Leave "
            "them out."
        )
    if file.format in R_FILES:
        return RSource(file, options)
    if file.format in STATISTICAL:
        special = {".dta": StataSource, ".xpt": TransportSource}
        return special.get(file.format, StatisticalSource)(file, options)
    return ArrowSource(file, options)


def open_source(name: PathLike, options: ReadOptions, hold: bool = True) -> Table:
    """Open a data file of any supported format as a table, or raise an error that says why not.

    The path may run through a zip, as in waves.zip/2001.dta. With `hold`, a small file is read into
    memory at once.
    """
    path = Path(os.path.expanduser(name))
    if not os.path.isfile(path) and not zip_above(path):
        neighbours = glob.glob("*", root_dir=path.parent)
        hint = suggestion(path.name, neighbours)
        raise EarndynError(
            f"There is no file {path}. {hint if 'mean' in hint else 'Check the path.'}"
        )
    if is_archive(path):
        raise EarndynError(f"{path.name} is a saved result, not a panel. Open it with load.")
    try:
        table = _reader(DataFile.at(path), options)
    except (EarndynError, MemoryError):
        raise
    except Exception as error:  # Each library has error types of its own.
        raise unreadable(path, error) from error
    if hold and isinstance(table, FileSource):
        table.hold_if_small()
    return table
