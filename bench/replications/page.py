"""The page that sets our numbers beside the papers', with each table also as a CSV file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from bench.replications.claims import DIFFERS, INCONCLUSIVE, REPRODUCES
from earndyn.reporting.drawing import render
from earndyn.support.files import atomic_file, write_text

_CELL_STYLES = {REPRODUCES: "yes", INCONCLUSIVE: "maybe", DIFFERS: "no"}


@dataclass(frozen=True, eq=False)
class Table:
    """Formatted cells. A long table is folded away on the page."""

    name: str  # Of its file.
    caption: str
    cells: pd.DataFrame
    note: str = ""
    is_long: bool = False


@dataclass(frozen=True, eq=False)
class Pictures:
    """Our versions of one of a paper's figures, by file name, under what the paper shows."""

    caption: str
    description: str
    figures: dict[str, Figure]


@dataclass(frozen=True)
class Section:
    """`results` are computed sentences. They are printed, and are listed at the top of the page."""

    title: str
    introduction: str
    results: Sequence[str]
    tables: Sequence[Table] = ()
    pictures: Sequence[Pictures] = ()
    reports: dict[str, str] = field(default_factory=dict)  # Links, by their text.


def write_figure(figure: Figure, path: Path) -> None:
    with atomic_file(path) as stream:
        stream.write(render(figure, "png"))


def write_page(sections: Sequence[Section], folder: Path) -> Path:
    """Write comparison.html with its tables and figures, and return its path."""
    for section in sections:
        for table in section.tables:
            text = table.cells.to_csv(index=False, lineterminator="\n")
            write_text(folder / "tables" / f"{table.name}.csv", text)
        for pictures in section.pictures:
            for name, figure in pictures.figures.items():
                write_figure(figure, folder / "figures" / f"{name}.png")
    template = jinja2.Template(
        Path(__file__).with_name("comparison.html").read_text("utf-8"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = folder / "comparison.html"
    write_text(page, template.render(sections=sections, cell_styles=_CELL_STYLES))
    return page
