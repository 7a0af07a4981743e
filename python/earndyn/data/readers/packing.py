"""Reaching the bytes of a data file, which may be compressed or inside a zip.

Files are unpacked in memory and never onto the disk, because they may be confidential.
"""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from earndyn.data.readers.formats import ZIP_START, format_of
from earndyn.data.readers.zips import HEAD_BYTES, Zip, zip_above
from earndyn.support.errors import EarndynError, suggestion

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
}
_OTHER_ARCHIVES = {"tar": rb"(?s).{257}ustar[ \x00]", "7z": rb"7z\xbc\xaf", "RAR": rb"Rar!\x1a"}
_MOST_LAYERS = 5  # An R file in a zip that is itself in a zip has three.


def _unpack(
    path: Path, member: str | None, stack: ExitStack
) -> tuple[io.BufferedReader, list[zipfile.ZipInfo | None]]:
    """Open a file through every layer of compression, and leave it to `stack` to close them.

    Return the stream and the layers, each of which is a zip's member or else None. `member` chooses
    a file of the outermost zip.
    """
    stream: Any = stack.enter_context(io.BufferedReader(io.FileIO(path), HEAD_BYTES))
    layers: list[zipfile.ZipInfo | None] = []
    while len(layers) < _MOST_LAYERS:
        head = stream.peek()
        inner: Any
        if head.startswith(ZIP_START):
            # A zip is read from its end, which a decompressor cannot jump to.
            whole: Any = io.BufferedReader(io.BytesIO(stream.read())) if layers else stream
            label = Path(layers[-1].filename).name if layers and layers[-1] else path.name
            archive = stack.enter_context(Zip(whole, label))
            name = None if layers else member
            if name is None and archive.is_workbook:
                whole.seek(0)
                return whole, layers
            if name is not None and name not in archive.members:
                raise EarndynError(f"{label} holds no {name}. {suggestion(name, archive.visible)}")
            name = name or archive.only_data_member()
            inner = archive.stream(name)
            layers.append(archive.members[name])
        elif mark := next((mark for mark in _DECOMPRESSORS if re.match(mark, head)), None):
            inner = _DECOMPRESSORS[mark](stream)
            layers.append(None)
        else:
            break
        stream = stack.enter_context(io.BufferedReader(inner, HEAD_BYTES))
    return stream, layers


@dataclass(frozen=True)
class DataFile:
    """A data file that may be compressed or inside a zip, and that messages call `label`."""

    path: Path  # The file on the disk, which for a zip's member is the zip.
    member: str | None
    label: str
    format: str
    size: int  # In bytes, as it is stored.
    is_packed: bool

    @classmethod
    def at(cls, path: Path) -> "DataFile":
        """Look into the file at a path, which may run through a zip, and find its format."""
        stored = zip_above(path) or path
        member = path.relative_to(stored).as_posix() if stored != path else None
        with ExitStack() as stack:
            stream, layers = _unpack(stored, member, stack)
            head = stream.peek()
        name, label, size = path.name, path.name, stored.stat().st_size
        if members := [layer for layer in layers if layer]:
            name = re.split(r"[/\\]", members[-1].filename)[-1]
            label, size = f"{name} in {stored.name}", members[0].compress_size
        for kind, start in _OTHER_ARCHIVES.items():
            if re.match(start, head):
                raise EarndynError(
                    f"{label} is a {kind} archive, which earndyn cannot open. Unpack it, or pack "
                    "its files as a zip."
                )
        return cls(stored.absolute(), member, label, format_of(name, head), size, bool(layers))

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """Open the file as a stream of its unpacked bytes."""
        with ExitStack() as stack:
            yield _unpack(self.path, self.member, stack)[0]

    def read_bytes(self) -> bytes:
        """Return all of the file's unpacked bytes."""
        # A plain read() would hold the bytes twice, while it joined their blocks.
        content = io.BytesIO()
        with self.stream() as stream:
            content.writelines(iter(partial(stream.read, 2**22), b""))
        return content.getvalue()
