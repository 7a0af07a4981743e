"""The reader of Stata files."""

import io
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from earndyn.data.readers.statistical import StatisticalSource

_BYTES_A_CHUNK = 2**25


class StataSource(StatisticalSource):
    """A Stata file, seen as a table.

    pandas reads the numeric columns, many times faster than ReadStat, which reads the rest. Only
    pandas can read long strings (strL) that are not in UTF-8.
    """

    def _by_pandas(self, names: list[str]) -> dict[str, pd.Series]:
        """Read the named columns with pandas, and return them by name.

        The result is empty if pandas cannot read them all, so that ReadStat can try and can say
        what is wrong.
        """
        n_rows = self.meta.number_rows or 0
        rows_a_chunk = max(_BYTES_A_CHUNK * n_rows // self.size, 1)
        plain = {"convert_dates": False, "convert_categoricals": False, "columns": names}
        content = self.content()
        stored = io.BytesIO(content) if isinstance(content, bytes) else content
        try:
            with (
                warnings.catch_warnings(action="ignore", category=UnicodeWarning),
                pd.read_stata(stored, chunksize=rows_a_chunk, compression=None, **plain) as file,
            ):
                chunks = [{name: chunk[name].to_numpy() for name in names} for chunk in file]
            columns = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in names}
        except MemoryError:
            raise
        except Exception:  # pandas' reader has no error type of its own.
            return {}
        return {
            name: pd.Series(
                values.astype(np.int64) if values.dtype.kind == "i" else values, copy=False
            )
            for name, values in columns.items()
            if len(values) == n_rows
        }

    def read(self, positions: Sequence[int]) -> list[pd.Series]:
        """Read the columns at `positions` from the Stata file, numbers by a faster route."""
        names = {position: self.meta.column_names[position] for position in positions}
        storage = self.meta.readstat_variable_types
        wanted = [name for name in names.values() if storage[name] != "string" and name.isascii()]
        numbers = self._by_pandas(wanted) if wanted else {}
        others = [position for position, name in names.items() if name not in numbers]
        try:
            rest = dict(zip(others, super().read(others) if others else ()))
        except UnicodeDecodeError:
            if not (texts := self._by_pandas([names[position] for position in others])):
                raise
            rest, numbers = {}, numbers | texts
        return [rest[place] if place in rest else numbers[names[place]] for place in positions]
