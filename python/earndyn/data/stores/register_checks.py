"""A first look at a register's files: their ids and years, and that each person is in one file."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from earndyn.data.intake.rows import label_keys
from earndyn.data.readers.cells import is_text
from earndyn.data.stores.register_files import FileRecipe
from earndyn.support.arrays import Array
from earndyn.support.errors import EarndynError

EachFile = Callable[[Callable[[Path], Any]], Iterator[Any]]
_KEYS_AT_A_TIME = 8_000_000


class Glance(NamedTuple):
    """A summary of one file's ids and years.

    `id_range` is the lowest and highest id, if ids are integers. `time_cells` are the distinct
    values of the time column, and `text_labels` names the id and cluster columns that hold text.
    """

    n_people: int
    id_range: tuple[int, int] | None
    time_cells: list[Any]
    text_labels: frozenset[str]


def glance(recipe: FileRecipe, path: Path) -> Glance:
    """Read one file's ids, clusters and time column, and return their summary.

    The summaries show whether each file holds whole people, and how all files must read their ids
    and years.
    """
    ids, cells = recipe.people(path)
    schema = recipe.schema
    with recipe.naming(path):
        source = recipe.uncollapsed(path)
        doubtful = [name for name in schema.roles.labels if source.may_hold_text(name)]
        columns = source.columns([schema.label_request(name) for name in doubtful])
    text = (name for name, cells in zip(doubtful, columns) if is_text(cells) and cells.count())
    span = (int(ids.min()), int(ids.max())) if len(ids) and ids.dtype.kind == "i" else None
    return Glance(len(ids), span, cells, frozenset(text))


def have_one_wave_each(cells: Sequence[list[Any]]) -> bool:
    """Return whether each file holds at most one wave, and the files together hold several.

    Such files are not a register, whose files hold whole people. `cells` holds the distinct values
    of each file's time column.
    """
    return max(map(len, cells)) == 1 and len(set(itertools.chain(*cells))) > 1


def with_shared_types(recipe: FileRecipe, glances: Sequence[Glance]) -> FileRecipe:
    """Return the recipe, changed so that all files read years, ids and clusters in the same way."""
    schema = recipe.schema
    cells = (cell for summary in glances for cell in summary.time_cells)
    seen = tuple(dict.fromkeys([*schema.timing.seen, *cells]))
    text = frozenset().union(*(summary.text_labels for summary in glances))
    timing = replace(schema.timing, seen=seen)
    return replace(recipe, schema=replace(schema, timing=timing, text_labels=text))


def _share_of_keys(recipe: FileRecipe, part: int, n_parts: int, path: Path) -> Array:
    """Return the hashes of one file's ids that are equal to `part` modulo `n_parts`.

    Comparing one such part at a time finds people who are in two files, in bounded memory.
    """
    keys = label_keys(recipe.people(path)[0])
    return keys[keys % np.uint64(n_parts) == part]


def require_people_in_one_file(
    recipe: FileRecipe, paths: Sequence[Path], glances: Sequence[Glance], each_file: EachFile
) -> None:
    """Raise an error if any person has rows in two files.

    If the files' ranges of ids do not overlap, nothing is read. Otherwise hashes of the ids are
    compared a part at a time, so that memory stays bounded.
    """
    filled = [summary for summary in glances if summary.n_people]
    ranges = sorted(summary.id_range for summary in filled if summary.id_range is not None)
    if len(ranges) == len(filled) and all(a[1] < b[0] for a, b in itertools.pairwise(ranges)):
        return
    n_parts = sum(summary.n_people for summary in filled) // _KEYS_AT_A_TIME + 1
    for part in range(n_parts):
        keys = np.sort(
            np.concatenate(list(each_file(partial(_share_of_keys, recipe, part, n_parts))))
        )
        for key in keys[1:][keys[1:] == keys[:-1]][:1]:
            holders = [
                (person, recipe.name(path))
                for path in paths
                for ids in [recipe.people(path)[0]]
                for person in ids[label_keys(ids) == key]
            ]
            raise EarndynError(
                f"Person {holders[0][0]} is in both {holders[0][1]} and {holders[-1][1]}. To be "
                "streamed, all of a person's rows must be in one file: split the register by id. "
                "To read the files into memory, give a pattern such as 'folder/*.parquet'. If "
                "these are different people, give an id of several columns."
            )
