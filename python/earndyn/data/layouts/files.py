"""The files that a list, a pattern, a folder or a zip stands for, and what their names say."""

import fnmatch
import glob
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

from earndyn.data.readers.formats import DATA_SUFFIXES, PARQUET, R_FILES, bare_name, signed_format
from earndyn.data.readers.source import FOUR_DIGIT_YEAR, plain_name
from earndyn.data.readers.zips import Zip, starts_as_zip, zip_above
from earndyn.support.archives import is_archive
from earndyn.support.errors import EarndynError, listing, require_type
from earndyn.support.files import PathLike
from earndyn.support.messages import DataMessage
from earndyn.support.text import how_many

Paths = PathLike | Sequence[PathLike]
_HIDDEN = (".", "_", "~$")  # Arrow and Spark skip the first two, and ~$ marks Excel's lock files.
_NO_DATA = re.compile(r"(?i)read_?me|licen[cs]e|codebook|_(common_)?metadata$|\._|~\$")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Files:
    """The data files to be read, with any data warnings about files that were left out.

    A path may run through a zip, as in waves.zip/2001.dta.
    """

    paths: tuple[Path, ...]
    folder: Path | None = None  # Set if the user named one.
    are_parquet: bool = False
    warnings: tuple[DataMessage, ...] = ()

    @property
    def root(self) -> Path:
        """The folder that the user named, or else the deepest one that holds all the files."""
        return self.folder or Path(os.path.commonpath([path.parent for path in self.paths]))

    def name(self, path: Path) -> str:
        """Return a file's path relative to `root`, with forward slashes."""
        return path.relative_to(self.root).as_posix()


def _natural_sort_key(path: Path) -> list[tuple[int, str]]:
    """Return a sort key that orders the numbers in paths by size, so wave2 precedes wave10."""
    return [(len(run) * run.isdecimal(), run) for run in re.split(r"(\d+)", str(path))]


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield every file under a folder, following links but never in a circle.

    `above` holds the resolved folders that the walk is already inside.
    """
    if (real := folder.resolve()) in above:
        return
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise EarndynError(
            f"Cannot list {folder}: {error.strerror}. Check the folder's permissions."
        ) from error
    for path in entries:
        if path.is_dir():
            yield from _walk(path, above | {real})
        else:
            yield path


def _is_parquet(path: Path) -> bool:
    """Return whether a file is Parquet, by its extension or its first bytes."""
    if path.suffix.lower() in PARQUET:
        return True
    try:
        if not path.is_file():
            return False
        with open(path, "rb") as stream:
            return signed_format(stream.read(4)) == ".parquet"
    except OSError:
        return False


def _stray_r_files(paths: list[Path]) -> list[Path]:
    """Return the R files that stand among files of other formats, and are not further waves.

    A further wave has a name of its own, which differs from another file's only in its numbers. Any
    other R file is more likely a copy of the data or a saved result.
    """
    in_r = [path for path in paths if path.suffix.lower() in R_FILES]
    names = {bare_name(str(path)) for path in paths if path not in in_r}
    shapes = {re.sub(r"\d+", "0", name) for name in names}
    return [
        path
        for path in (in_r if names else [])
        if (name := bare_name(str(path))) in names or re.sub(r"\d+", "0", name) not in shapes
    ]


def _in_folder(folder: Path) -> Files:
    """Return the Parquet files under a folder, or if there are none, its other data files.

    Hidden data files, other data files beside Parquet ones, and stray R files are left out with a
    data warning.
    """
    root = folder.absolute()
    parquet: list[Path] = []
    others: list[Path] = []
    hidden: list[Path] = []
    for path in _walk(root):
        parts = path.relative_to(root).parts
        is_hidden = any(part.startswith(_HIDDEN) for part in parts)
        if not path.exists() and not is_hidden:
            raise EarndynError(f"{path} is a link that leads nowhere. Repair or remove the link.")
        is_parquet = _is_parquet(path)
        if is_parquet and not is_hidden:
            parquet.append(path)
        elif not _NO_DATA.match(path.name) and (is_parquet or path.suffix.lower() in DATA_SUFFIXES):
            (hidden if is_hidden else others).append(path)
    if not parquet and not others:
        raise EarndynError(
            f"The folder {folder} holds no Parquet files, and no other files with the extension "
            "of a data file. Name a file, or a pattern such as 'waves/*.out'."
        )
    strays = [] if parquet else _stray_r_files(others)
    others = [path for path in others if path not in strays]
    warnings = [
        DataMessage(
            f"{how_many(len(left), 'file')} in {root.name} {'was' if len(left) == 1 else 'were'} "
            f"left out, as {reason}: "
            f"{listing((path.relative_to(root).as_posix() for path in left), 4)}. {remedy}"
        )
        for left, reason, remedy in (
            (
                hidden,
                "such names mark hidden or unfinished files",
                "Rename any such file that holds data.",
            ),
            (
                others if parquet else [],
                "only Parquet files are read from this folder",
                "To read such files too, give a list of files.",
            ),
            (
                strays,
                "R files are read beside other formats only if they are named as further waves",
                "To read such files too, give a list of files.",
            ),
        )
        if left
    ]
    return Files(
        tuple(parquet or sorted(others, key=_natural_sort_key)),
        root,
        bool(parquet),
        tuple(warnings),
    )


def _unzipped(path: Path) -> list[Path]:
    """Return the members of a zip that holds several data files, or else just the path."""
    if not starts_as_zip(path) or is_archive(path):
        return [path]
    with Zip(path, path.name) as archive:
        names = [] if archive.is_workbook else archive.data_members()
    first_named: dict[str, str] = {}
    for name in names:
        if (twin := first_named.setdefault(bare_name(name), name)) != name:
            raise EarndynError(
                f"{path.name} holds {twin} and {name}, which seem to be the same data in two "
                f"formats. Choose one format, as in '{path.name}/*{Path(name).suffix}'."
            )
    members = sorted((path / name for name in names), key=_natural_sort_key)
    return members if len(members) > 1 else [path]


def _matching_members(zipped: Path, pattern: str) -> list[Path]:
    """Return the members of a zip that a name, a folder or a pattern stands for.

    A name that stands for none is returned as it is, for its reader to refuse.
    """
    with Zip(zipped, zipped.name) as archive:
        if pattern in archive.members:
            return [zipped / pattern]
        if any(name.startswith(f"{pattern}/") for name in archive.members):
            names = [name for name in archive.data_members() if name.startswith(f"{pattern}/")]
        else:  # Here * also runs through folders, so **/ adds nothing.
            names = fnmatch.filter(archive.visible, pattern.replace("**/", "*"))
    return sorted((zipped / name for name in names or [pattern]), key=_natural_sort_key)


def _matching(name: PathLike) -> list[Path]:
    """Return the files that a glob pattern matches, or just the path if it is no pattern."""
    require_type("path", name, (str, os.PathLike), "For a data frame, use Panel(frame, ...).")
    path = Path(os.path.expanduser(name))
    if zipped := zip_above(path):
        return _matching_members(zipped, path.relative_to(zipped).as_posix())
    if os.path.exists(path) or not re.search(r"[*?[]", str(path)):
        return [path]
    # A folder that exists is meant as it is, though its name may hold brackets.
    base = next((parent for parent in path.parents if os.path.isdir(parent)), Path())
    matches = glob.glob(str(path.relative_to(base)), root_dir=base, recursive=True)
    paths = [base / match for match in matches if (base / match).is_file()]
    if not (paths := [match for match in paths if not match.name.startswith("~$")]):
        raise EarndynError(f"No file matches {name}. Check the pattern.")
    return sorted(paths, key=_natural_sort_key)


def files_of(given: Paths) -> Files:
    """Return the files that a path, a folder, a zip, a pattern or a list of them names."""
    names = list(given) if isinstance(given, list | tuple | Iterator) else [given]
    paths = [path for name in names for path in _matching(name)]  # type: ignore[arg-type]
    if not paths:
        raise EarndynError("The list of files is empty. Name at least one.")
    if len(paths) == 1 and os.path.isdir(paths[0]):
        files = _in_folder(paths[0])
        if files.are_parquet:
            return files
        return replace(files, paths=tuple(file for path in files.paths for file in _unzipped(path)))
    paths = [file for path in paths for file in _unzipped(path)]
    if len(paths) == 1:
        return Files((paths[0],))
    paths = [Path(os.path.abspath(path)) for path in paths]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise EarndynError(f"{twice[0]} is listed twice. Name each file once.")
    return Files(tuple(paths))


def partition_of(name: str) -> dict[str, str]:
    """Return the columns and values that a path's folders give, as in country=AT/part-0.parquet."""
    pairs = (part.partition("=") for part in name.split("/")[:-1] if "=" in part)
    return {plain_name(key): unquote(value).replace(_HIVE_NULL, "") for key, _, value in pairs}


def _differing(sequences: list[list[str]]) -> list[list[str]]:
    """Return the sequences without the leading and trailing items that they all share."""
    for _ in range(2):
        agreeing = itertools.takewhile(lambda items: len(set(items)) == 1, zip(*sequences))
        shared = len(list(agreeing))
        sequences = [items[shared:][::-1] for items in sequences]
    return sequences


def waves_in_names(names: Sequence[str]) -> list[str] | None:
    """Return the wave that each file name gives, or None if the names do not tell waves apart.

    The wave is the year in the name, or else the number or letters in which the names differ.
    """
    stems = list(map(bare_name, names))
    years = [FOUR_DIGIT_YEAR.findall(stem) for stem in stems]
    if all(years):
        shared = set.intersection(*map(set, years))
        years = [
            [year for year in in_name if year not in shared] or in_name[-1:] for in_name in years
        ]
        # A fiscal year such as 1998-1999 counts as its first year.
        if all(int(max(in_name)) - int(min(in_name)) <= 1 for in_name in years):
            everywhere = [FOUR_DIGIT_YEAR.findall(stem) for stem in stems]
            are_fiscal = all(int(max(in_name)) - int(min(in_name)) == 1 for in_name in everywhere)
            waves = [min(in_name) for in_name in (everywhere if are_fiscal else years)]
            return waves if len(set(waves)) > 1 else None
        return None
    runs = _differing([re.findall(r"[0-9]+|[^\W\d_]+", stem) for stem in stems])
    numbers = [{run for run in in_name if run.isdecimal()} for in_name in runs]
    if all(len(in_name) == 1 for in_name in numbers) and len(set.union(*numbers)) == len(names):
        return [in_name.pop() for in_name in numbers]
    letters = [
        "".join(in_name) for in_name in _differing([list("".join(in_name)) for in_name in runs])
    ]
    return letters if all(letters) and len(set(letters)) == len(names) else None
