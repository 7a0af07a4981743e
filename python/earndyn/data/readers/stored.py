"""The base class of the readers that go back to their file, which may be packed."""

from functools import partial
from pathlib import Path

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

    def content(self) -> Path | bytes:
        """Return the file's path, or its bytes if it is packed, for a reader that must jump about.

        The bytes are not kept, so only one file of a set is unpacked at a time.
        """
        if not self.file.is_packed:
            return self.path
        content = self.file.read_bytes()
        self.size = len(content)
        return content

    def hold_if_small(self) -> None:
        """Read every column into memory now, if `size` is no larger than `HELD_BYTES`."""
        if self.names and self.size <= source.HELD_BYTES:
            self.held = self.guarded(partial(self.read, range(len(self.names))))
