"""A report's files, which are gathered first and then written in place of the last run's.

The *listing* is a CSV file for an output checker, with the fewest people behind each file.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import pandas as pd

from earndyn.reporting.tables.delimited import csv_text
from earndyn.storage.folder import Manifest
from earndyn.storage.listing import UNCHECKED, Listed, listing_text
from earndyn.support.errors import listing, warn
from earndyn.support.locks import exclusive_use
from earndyn.support.processes import Processes

# Names that the report's own files start with, and those that Windows keeps for devices.
_TAKEN = re.compile(r"|data|con|prn|aux|nul|(com|lpt)\d")
BOOTSTRAP = "-bootstrap"
Content = str | bytes | Callable[[], bytes]


def slugs(names: list[str]) -> list[str]:
    """Return a safe and distinct file name (a slug) for each model's name.

    If any would clash or is a reserved name, all become "model-1", "model-2" and so on.
    """
    plain = [re.sub(r"[^a-z0-9]+", "-", name.casefold()).strip("-")[:60] for name in names]
    numbered = [f"model-{i + 1}" for i in range(len(names))]
    chosen = [number if slug.isdigit() else slug for number, slug in zip(numbered, plain)]
    files = {slug + end for slug in chosen for end in ("", BOOTSTRAP)}
    clash = len(files) < 2 * len(chosen) or len(set(plain)) < len(plain)
    return numbered if clash or any(map(_TAKEN.fullmatch, chosen)) else chosen


def report_lock(page: Path) -> AbstractContextManager[None]:
    """Return a context manager that locks the report at `page` against other runs.

    It keeps them from writing this report, or the results beside it, at the same time.
    """
    return exclusive_use(page.with_name(f".{page.stem}.lock"), f"The folder {page.parent}")


class ReportFiles:
    """The tables and figures of one report, held until `write` saves them with the page."""

    def __init__(self, page: Path, n_processes: int = 0) -> None:
        """Prepare to write the report at `page`, and start `n_processes` to draw its figures.

        A script uses none, since other processes would not see its own matplotlib settings.
        """
        self.processes = Processes(n_processes, "earndyn.reporting.drawing")
        self.page = page
        self.folder = f"{page.stem}_files"
        self.listing = f"{page.stem}_listing.csv"
        self.manifest = Manifest(page.parent, page.parent / self.folder / ".written")
        self.files: list[tuple[Listed, Content]] = []
        self.warned: set[str] = set()  # Many figures may have the same warning to give.

    def add(self, name: str, content: Content, holds: str, *counts: int | None) -> None:
        """Add a file to those that will be written in the report's folder.

        Its content may be a function to call later. The other arguments go in the list of files for
        disclosure review: `holds` says what the file contains, and `counts` are the fewest people
        behind any statistic of earnings in it, and then the smallest head count that it shows.
        """
        self.files.append((Listed(f"{self.folder}/{name}", holds, *counts), content))

    def table(self, name: str, frame: pd.DataFrame, holds: str, *counts: int | None) -> None:
        """Add a data frame to the report's files, to be written later as tables/NAME.csv.

        For disclosure review, `holds` says what the table contains, and `counts` are the fewest
        people behind any statistic of earnings in it, and then the smallest head count that it
        shows.
        """
        self.add(f"tables/{name}.csv", csv_text(frame), holds, *counts)

    def write(self, text: str, beside: Sequence[Listed]) -> int | None:
        """Write the report's page, tables and figures to disk, in place of the last run's.

        A list of the files is written too, for disclosure review. `text` is the page's HTML, and
        `beside` gives the run's other files for that list. Returns the fewest people behind any
        statistic of earnings on the page, or None if it has none.
        """
        rows = [row for row, _ in self.files]
        counts = [
            min((n for n in column if n is not None), default=None)
            for column in ([r.smallest_count for r in rows], [r.smallest_head_count for r in rows])
        ]
        page = Listed(self.page.name, "the report", *counts)
        self.manifest.clear()
        for row, content in (*self.files, (page, text)):
            data = content() if callable(content) else content
            self.manifest.write(
                row.file, data.encode(errors="replace") if isinstance(data, str) else data
            )
        root = self.page.parent
        present = (p for p in sorted((root / self.folder).rglob("[!.]*")) if p.is_file())
        names = (path.relative_to(root).as_posix() for path in present)
        written = {row.file for row in rows}
        if others := [name for name in names if name not in written]:
            warn(
                f"Files that this run did not write, or that were edited since an earlier one, "
                f"were left in place: {listing(others, 4)}. Remove any that are out of date."
            )
        everything = [page, *beside, *rows, *(Listed(name, UNCHECKED) for name in others)]
        self.manifest.write(self.listing, listing_text(everything).encode(errors="replace"))
        return page.smallest_count
