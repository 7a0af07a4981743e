"""The reader of Parquet files, Feather files and Arrow streams, which reads column by column."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from earndyn.data.readers.cells import NumberStyle
from earndyn.data.readers.encodings import decoded, python_codec, unknown_encoding
from earndyn.data.readers.formats import FEATHER
from earndyn.data.readers.packing import DataFile
from earndyn.data.readers.source import ReadOptions
from earndyn.data.readers.stored import BinarySource
from earndyn.support.blocks import side_by_side, threads_for
from earndyn.support.errors import EarndynError

_BINARY = (pa.binary(), pa.large_binary())
_STRINGS = (pa.string(), pa.large_string())


def _named_ranges(schema: pa.Schema) -> dict[str, range]:
    """Return any named index of consecutive numbers, which pandas keeps in the metadata alone."""
    indices = (schema.pandas_metadata or {}).get("index_columns", ())
    return {
        str(index["name"]): range(index["start"], index["stop"], index["step"])
        for index in indices
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names)
    }


class ArrowSource(BinarySource):
    """A Parquet file, Feather file or Arrow stream, seen as a table."""

    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        """Open a Parquet or Arrow file, and read its columns' names and types."""
        super().__init__(file)
        self.style = NumberStyle(options.decimal)
        self.codec = options.encoding and python_codec(options.encoding)
        if options.encoding and not self.codec:
            raise unknown_encoding(options.encoding)
        # Until pandas has converted a period, Arrow reads periods as their ordinal numbers.
        pa.array(pd.array([], dtype="period[Y]"))
        self.schema = self._schema()
        self.ranges = _named_ranges(self.schema)
        self.names = [*self.schema.names, *self.ranges]

    def _input(self) -> Any:
        """Return the file as Arrow's readers take it: as its path, or as a buffer if packed."""
        content = self.content()
        return pa.py_buffer(content) if isinstance(content, bytes) else str(content)

    def _schema(self) -> pa.Schema:
        """Read the names and types of the file's columns."""
        import pyarrow.feather
        import pyarrow.ipc
        import pyarrow.parquet

        stored = self._input()
        if self.file.format not in FEATHER:
            return pyarrow.parquet.read_schema(stored)
        with pa.input_stream(stored, compression=None) as file:
            if self.file.format == ".arrows":
                return pyarrow.ipc.open_stream(file).schema
            if file.read(4) == b"FEA1":  # Version 1 of Feather has no schema apart from its data.
                return pyarrow.feather.read_table(stored).schema
            return pyarrow.ipc.open_file(file).schema

    def may_hold_text(self, name: str) -> bool:
        """Return whether the column's stored type could hold text."""
        return not pa.types.is_primitive(self._type_at(self.position(name)))

    def _type_at(self, position: int) -> Any:
        """Return the Arrow type of the column at that position."""
        return self.schema.field(position).type if position < len(self.schema) else pa.int64()

    def _arrow_columns(self, positions: Sequence[int]) -> Iterator[Any]:
        """Yield the columns at the given positions as Arrow arrays.

        Where the format allows, only a few are read at a time, to keep the peak of memory low.
        """
        import pyarrow.feather
        import pyarrow.ipc
        import pyarrow.parquet

        stored = self._input()
        if self.file.format == ".arrows":
            with pa.input_stream(stored, compression=None) as file:
                reader = pyarrow.ipc.open_stream(file)
                batches = [batch.select(list(positions)) for batch in reader]
            schema = pa.schema([self.schema.field(position) for position in positions])
            yield from pa.Table.from_batches(batches, schema).columns
        elif self.file.format not in FEATHER:
            n_rows = pyarrow.parquet.read_metadata(stored).num_rows
            width = threads_for(n_rows)
            for first in range(0, len(positions), width):
                yield from side_by_side(
                    partial(self._parquet_column, stored), positions[first : first + width], n_rows
                )
        else:
            for position in positions:
                yield pyarrow.feather.read_table(stored, [position], memory_map=False)[0]

    def _parquet_column(self, stored: Any, position: int) -> Any:
        """Read one column of a Parquet file as an Arrow array."""
        import pyarrow.parquet

        # In nanoseconds, an INT96 date before 1678 or after 2261 would wrap round.
        options = {"coerce_int96_timestamp_unit": "ms", "page_checksum_verification": True}
        with pyarrow.parquet.ParquetFile(stored, **options) as file:
            return file.read([self.names[position]], use_threads=False)[0]

    def read(self, positions: Sequence[int]) -> list[pd.Series]:
        """Read the columns at `positions` from the Parquet or Arrow file."""
        stored = [position for position in positions if position < len(self.schema)]
        columns = dict(zip(stored, map(self._series, self._arrow_columns(stored))))
        return [columns[p] if p in columns else self._range(self.names[p]) for p in positions]

    def _range(self, name: str) -> pd.Series:
        """Return the values of an index that the file describes and does not store."""
        values, n_rows = self.ranges[name], len(next(self._arrow_columns([0])))
        if len(values) != n_rows:
            raise EarndynError(
                f"{self.label} describes {name!r} as an index of {len(values):,} consecutive "
                f"numbers, but has {n_rows:,} rows, so rows were added or removed later. Write "
                "the original again after reset_index(), which makes the index a column."
            )
        return pd.Series(values)

    def _series(self, stored: Any) -> pd.Series:
        """Convert an Arrow column to pandas, keeping text that is not valid UTF-8 as bytes."""
        if stored.type in _STRINGS:
            try:
                stored.validate(full=True)
            except pa.ArrowInvalid:
                stored = stored.cast(pa.large_binary())
        # Long ids with gaps would be rounded on the way through floats.
        has_gaps = stored.null_count > 0 and stored.type == pa.int64()
        return stored.to_pandas(
            types_mapper=(lambda _: pd.Int64Dtype()) if has_gaps else None, date_as_object=False
        )

    def raw(self, positions: Sequence[int]) -> list[pd.Series]:
        """Return the columns at the given positions, with bytes decoded to text."""
        return [self._as_text(*pair) for pair in zip(super().raw(positions), positions)]

    def _as_text(self, column: pd.Series, position: int) -> pd.Series:
        """Decode a column of bytes to text, and return any other column unchanged."""
        is_bytes = self._type_at(position) in _BINARY + _STRINGS and column.dtype == object
        if not is_bytes or pd.api.types.infer_dtype(column, skipna=True) != "bytes":
            return column
        return column.map({word: decoded(word, self.codec) for word in column.dropna().unique()})
