"""Parquet and Feather files, read by column."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from earndyn.data.readers.cells import NumberStyle
from earndyn.data.readers.source import FileSource, ReadOptions

PARQUET = (".parquet", ".pq", ".parq")
FEATHER = (".feather", ".arrow", ".ipc", ".ftr")


class ArrowSource(FileSource):
    def __init__(self, path: Path, options: ReadOptions, hold: bool = True) -> None:
        import pyarrow.ipc
        import pyarrow.parquet

        super().__init__(path)
        self.style = NumberStyle(options.decimal)
        if path.suffix.lower() in FEATHER:
            with pyarrow.ipc.open_file(path) as reader:
                self.names = reader.schema.names
        else:
            self.names = pyarrow.parquet.read_schema(path).names
        if hold:
            self.hold_if_small()

    def read(self, positions: Sequence[int]) -> list[pd.Series]:
        import pyarrow.feather
        import pyarrow.parquet

        columns = []
        for position in positions:  # One at a time, to keep the peak of memory low.
            name = self.names[position]
            if self.path.suffix.lower() in FEATHER:
                stored = pyarrow.feather.read_table(self.path, [name], memory_map=False)[0]
            else:
                with pyarrow.parquet.ParquetFile(self.path) as file:
                    stored = file.read([name])[0]
            # Long ids with gaps would be rounded on the way through floats.
            gapped = stored.null_count > 0 and stored.type == pyarrow.int64()
            columns.append(
                stored.to_pandas(types_mapper=(lambda _: pd.Int64Dtype()) if gapped else None)
            )
        return columns
