"""The base classes of the readers that go back to their file, which may be packed."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from earndyn.data.readers import source
from earndyn.data.readers.packing import DataFile


class StoredSource(source.FileSource):
    """A table in a `DataFile`. `size` is the number of bytes by which it counts as small or not."""

    def __init__(self, file: DataFile) -> None:
        """Record the file and its present state."""
        super().__init__(file.path)
        self.file = file
        self.label = file.label
        self.size = file.size

    def hold_if_small(self) -> None:
        """Read every column into memory now, if `size` is no larger than `HELD_BYTES`."""
        if self.names and self.size <= source.HELD_BYTES:
            self.held = self.guarded(partial(self.read, range(len(self.names))))


class BinarySource(StoredSource):
    """A table in a binary file, whose columns are decoded only when they are asked for.

    So a column that is not used can do no harm, whatever its type.
    """

    def __init__(self, file: DataFile) -> None:
        """Record the file, of which nothing is held yet."""
        super().__init__(file)
        self.copy: bytes | None = None
        self.decoded: dict[int, pd.Series] = {}

    def content(self) -> Path | bytes:
        """Return the file's path, or else its bytes if it is packed, has changed or has gone.

        A large file's bytes are not kept, so only one file of a set is unpacked at a time.
        """
        if self.copy is not None and (self.file.is_packed or self.has_changed()):
            return self.copy
        if not self.file.is_packed:
            return self.path
        content = self.file.read_bytes()
        self.size = len(content)
        return content

    def hold_if_small(self) -> None:
        """Keep a copy of the file's bytes, if `size` is no larger than `HELD_BYTES`."""
        if self.size <= source.HELD_BYTES:
            self.copy = self.guarded(self.file.read_bytes)

    def raw(self, positions: Sequence[int]) -> list[pd.Series]:
        """Return the columns at `positions` unconverted. A small file's are decoded only once."""
        if self.copy is None:
            return super().raw(positions)
        if new := [position for position in positions if position not in self.decoded]:
            self.decoded.update(zip(new, self.explained(partial(self.read, new))))
        return [self.decoded[position] for position in positions]
