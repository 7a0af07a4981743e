"""Array aliases and small array helpers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The first two name what an array holds for readers; NumPy's own stubs lose track of it too often.
Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]
Array = NDArray[Any]


def spread(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """List every integer in the ranges [start, stop), with the index of the range it is in.

    The indices are returned first: the ranges [2, 4) and [7, 8) give [0, 0, 1] and [2, 3, 7].
    """
    sizes = np.maximum(np.asarray(stops, dtype=np.int64) - starts, 0)
    return np.repeat(np.arange(len(sizes)), sizes), joined_ranges(starts, sizes)


def joined_ranges(starts: Ints, sizes: Ints, dtype: type = np.int64) -> Ints:
    """Return the integers of the ranges [start, start + size), one range after another."""
    values: Ints = np.repeat((starts - (np.cumsum(sizes) - sizes)).astype(dtype), sizes)
    values += np.arange(len(values), dtype=np.int32 if len(values) < 2**31 else np.int64)
    return values


def triangle_of(matrix: Floats) -> Floats:
    """Return the upper triangular R of the matrix's QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def run_starts(*keys: Array) -> Ints:
    """Return the position at which each run of equal keys starts, followed by the keys' length."""
    changes = np.zeros(len(keys[0]) + 1, dtype=bool)
    changes[[0, -1]] = True
    for key in keys:
        changes[1:-1] |= key[1:] != key[:-1]
    return np.flatnonzero(changes)


def joint_key(*columns: Array) -> Ints:
    """Return one integer a row that sorts as the small integer columns do, the first foremost."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns if len(key) else ():
        lowest = int(column.min())
        key = key * (int(column.max()) - lowest + 1) + (column - lowest)
    return key


def narrowed(key: Ints) -> Array:
    """Return non-negative integers in their smallest type, which NumPy sorts by counting."""
    return key.astype(np.min_scalar_type(key.max(initial=0)))


def in_use(labels: Ints, size: int) -> tuple[Ints, Ints]:
    """Return the sorted labels that occur, and each row's position among them.

    Labels are below `size`. A label of -1 means none, and gets the position -1.
    """
    if size > 8 * len(labels):
        used, position = np.unique(np.append(labels, [-1]), return_inverse=True)
        return used[1:], (position[:-1] - 1).astype(np.int32)
    labels = labels.astype(np.intp, copy=False)
    seen = np.zeros(size + 1, dtype=bool)
    seen[labels] = True
    position = np.append(np.cumsum(seen[:size], dtype=np.int32) - 1, np.int32(-1))
    return np.flatnonzero(seen[:size]), position[labels]


def add_each(a: Sequence[Any], b: Sequence[Any]) -> tuple[Any, ...]:
    """Add two sequences item by item, as when totalling several sums over two sets of people."""
    return tuple(left + right for left, right in zip(a, b))


def merged_by_key(
    merge: Callable[[Any, Any], Any], parts: Iterable[Mapping[Any, Any]]
) -> dict[Any, Any]:
    """Combine mappings into one, calling `merge` on the values that share a key.

    This pools the results from separate sets of people, of which some may lack a key.
    """
    merged: dict[Any, Any] = {}
    for part in parts:
        merged |= {key: merge(merged[key], v) if key in merged else v for key, v in part.items()}
    return merged


class Growing:
    """A column that is filled part by part. Room that is never written takes no memory."""

    def __init__(self, room: int) -> None:
        """Start an empty column that will reserve space for at least `room` values."""
        self._room = room
        self._values: Array = np.zeros(0)
        self._size = 0

    def add(self, part: Array) -> None:
        """Append values to the column, enlarging its storage if necessary."""
        end = self._size + len(part)
        if end > len(self._values):
            earlier, self._values = self.values, np.empty(max(self._room, 2 * end), part.dtype)
            self._values[: self._size] = earlier
        self._values[self._size : end] = part
        self._size = end

    @property
    def values(self) -> Array:
        """The values added so far, as a view of the storage."""
        return self._values[: self._size]
