"""The format of saved results and checkpoints: a zip file of one JSON document and its arrays."""

import hashlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from earndyn._version import __version__
from earndyn.support.arrays import Array
from earndyn.support.errors import EarndynError
from earndyn.support.files import PathLike, atomic_file

Content = dict[str, Any]
FORMAT_VERSION = 3
_DOCUMENT = "earndyn.json"
_SEAL = "sha256"


def _seal(members: Iterable[bytes]) -> bytes:
    """Return one SHA-256 checksum of an archive's members, by which damage or editing shows."""
    return (
        hashlib.sha256(b"".join(hashlib.sha256(m).digest() for m in members)).hexdigest().encode()
    )


def write_archive(
    path: PathLike, kind: str, content: Mapping[str, Any], like: os.stat_result | None = None
) -> None:
    """Write `content` atomically, as a zip file of a JSON document, its arrays and a checksum.

    `kind` says what is saved. A new file takes the owner and permissions of `like`, if given.
    """
    arrays: dict[str, bytes] = {}

    def aside(value: Any) -> Any:
        """Make a NumPy value fit for JSON: an array is set aside, and a reference is returned."""
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot save a {type(value).__name__}")
        np.save(stream := io.BytesIO(), value, allow_pickle=False)
        arrays[name := f"{len(arrays)}.npy"] = stream.getvalue()
        return {"$array": name}

    versions = {"version": FORMAT_VERSION, "earndyn": __version__}
    header = {"format": "earndyn", **versions, "kind": kind, "content": content}
    members = {_DOCUMENT: json.dumps(header, default=aside).encode(), **arrays}
    members[_SEAL] = _seal(members[name] for name in sorted(members))
    with (
        atomic_file(path, like) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, member in members.items():
            with archive.open(name, "w", force_zip64=len(member) > 2**30) as stream:
                for start in range(0, len(member), 2**22):  # In pieces, for Ctrl-C.
                    stream.write(memoryview(member)[start : start + 2**22])


def is_archive(path: PathLike) -> bool:
    """Return whether a file starts as earndyn's archives do.

    Only the first bytes are read, so that a truncated archive is still known as one.
    """
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            return stream.read(42)[30:] == _DOCUMENT.encode()
    except OSError:
        return False


def _array(member: bytes) -> Array:
    """Read an array from the bytes of an .npy file.

    The size in its header is checked first, so that a damaged header cannot exhaust the memory.
    """
    stream = io.BytesIO(member)
    is_old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    shape, _, kind = read(stream)
    if math.prod(shape) * kind.itemsize != len(member) - stream.tell():
        raise ValueError("an array does not have the size that it states")
    return np.lib.format.read_array(io.BytesIO(member), allow_pickle=False)


def damaged(path: PathLike, error: object) -> EarndynError:
    """Return the error to raise for a saved file that cannot be read, with `error` as the cause."""
    return EarndynError(
        f"{path} is truncated, damaged, edited or not a file that earndyn saved ({error}). Copy it "
        "again or save it anew. A checkpoint can be deleted, to start again."
    )


def read_archive(path: PathLike) -> tuple[str, Content]:
    """Read and verify an archive, and return its kind and its content.

    The format's version is added to the content under the key "version".
    """
    if not os.path.isfile(os.path.expanduser(path)):
        raise EarndynError(f"There is no file {path}. Check the path.")
    try:
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        header = json.loads(members[_DOCUMENT])
        version = header["version"]
        if type(version) is not int or version < 1:
            raise ValueError("it has no format version")
        if version <= FORMAT_VERSION:
            seal = members.pop(_SEAL, None)
            if (version > 1 or seal) and seal != _seal(members[name] for name in sorted(members)):
                raise ValueError("its content is not what was saved")
            header = json.loads(
                members[_DOCUMENT],
                object_hook=lambda item: (
                    _array(members[item["$array"]]) if "$array" in item else item
                ),
            )
            return str(header["kind"]), {**header["content"], "version": version}
    except MemoryError:
        raise
    except Exception as error:  # Damage can surface as almost any kind.
        raise damaged(path, error) from error
    raise EarndynError(
        f"{path} has format version {version}, and this earndyn reads up to {FORMAT_VERSION}. "
        f"Upgrade earndyn from {__version__} to {header.get('earndyn', 'a newer version')}."
    )
