"""A private folder for what would otherwise be worked out again, which goes when its owner does.

Nothing depends on it: what cannot be written or read back is simply made again.
"""

import os
import pickle
import platform
import shutil
import tempfile
import uuid
import weakref
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from earndyn.support.errors import EarndynError
from earndyn.support.files import PathLike

Kept = TypeVar("Kept")
_PREFIX = f"earndyn-{zlib.crc32(platform.node().encode()):08x}-"


def scratch_place(given: PathLike | bool | None, is_protected: bool) -> Path | None:
    """Protected rows are written nowhere that the user did not name."""
    if given is False or (given is None and is_protected):
        return None
    if given is None or given is True:
        with suppress(OSError):
            return Path(tempfile.gettempdir())
        return None
    is_path = isinstance(given, str | os.PathLike)
    place = Path(os.path.expanduser(given)).absolute() if is_path and given else None
    if place is None or not place.is_dir() or not os.access(place, os.W_OK):
        raise EarndynError(
            f"scratch={given if place is None else str(given)!r} is no folder that you can write "
            "to. Make it first, or write nothing with scratch=False (--scratch false)."
        )
    return place


@dataclass(frozen=True, eq=False)
class Scratch:
    """Copies in other processes use the folder if they can see it, and never remove it."""

    folder: Path
    reserve: int  # Bytes that are left free.

    @classmethod
    def within(cls, place: Path) -> "Scratch | None":
        try:
            _sweep(place)
            folder = Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{os.getpid()}-", dir=place))
            scratch = cls(folder, shutil.disk_usage(folder).free // 2)
        except OSError:
            return None
        weakref.finalize(scratch, _remove, folder, os.getpid())
        return scratch

    def kept(self, name: str, make: Callable[[], Kept]) -> Kept:
        path = self.folder / name
        with suppress(OSError, EOFError, pickle.UnpicklingError), open(path, "rb") as stream:
            if _is_ours(os.fstat(stream.fileno())):
                return pickle.load(stream)
        made = make()
        with suppress(OSError):
            self._write(path, made)
        return made

    def _write(self, path: Path, item: object) -> None:
        if not _is_ours(self.folder.lstat()) or shutil.disk_usage(self.folder).free < self.reserve:
            return
        draft = path.with_name(uuid.uuid4().hex)
        try:
            with open(draft, "wb") as stream:
                pickle.dump(item, stream, protocol=5)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)


def _is_ours(status: os.stat_result) -> bool:
    """Once a folder has gone, anyone could make one of that name."""
    return not hasattr(os, "getuid") or status.st_uid == os.getuid()


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits the duty, and must pass it by.
        shutil.rmtree(folder, ignore_errors=True)


def _sweep(place: Path) -> None:
    """Removes what killed processes of this user and machine have left."""
    for folder in place.glob(f"{_PREFIX}*-*") if os.name == "posix" else ():
        with suppress(OSError, ValueError, OverflowError):
            try:
                os.kill(int(folder.name.removeprefix(_PREFIX).partition("-")[0]), 0)
            except ProcessLookupError:
                if _is_ours(folder.lstat()):
                    shutil.rmtree(folder)
