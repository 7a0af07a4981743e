"""The report's figures: each as a picture on the page, and as files beside it."""

import base64
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from earndyn.reporting.arranging import UnlikeError
from earndyn.reporting.page.files import Content, ReportFiles
from earndyn.reporting.tables.delimited import csv_text
from earndyn.results.chart import Chart, Makers
from earndyn.support.errors import holding_warnings, warn
from earndyn.support.processes import Job

Counts = tuple[int | None, int | None]  # The smallest count, and the smallest head count.


class _Drawn(NamedTuple):
    """The image files of one figure, and whether it needs the page's full width.

    `narrow` is a PNG for phones, which is empty unless the figure leads the page.
    """

    png: bytes
    pdf: bytes
    narrow: bytes
    is_wide: bool
    warnings: tuple[str, ...]  # Another process may draw the figure, and cannot give them itself.


class Picture(NamedTuple):
    """A figure on the page, whose images are ready once the drawing processes have finished."""

    title: str
    job: Job[_Drawn]

    @property
    def png(self) -> str:
        """The PNG image in base 64, for embedding in the page."""
        return base64.b64encode(self.job.result().png).decode()

    @property
    def for_phones(self) -> str:
        """The narrow PNG image in base 64, which only the page's leading figure has."""
        return base64.b64encode(self.job.result().narrow).decode()

    @property
    def is_wide(self) -> bool:
        """Whether the figure needs the page's full width."""
        return self.job.result().is_wide


def _draw_files(chart: Chart, leads: bool) -> _Drawn:
    """Draw a chart as PNG and PDF, and also as a narrow PNG if it `leads` the page."""
    from earndyn.reporting.drawing import draw, laid_out, render

    with holding_warnings() as warnings:
        figure = laid_out(draw(chart))
        narrow = render(laid_out(draw(chart, True)), "png") if leads else b""
    files = render(figure, "png"), render(figure, "pdf")
    return _Drawn(*files, narrow, figure.get_figwidth() > 7, tuple(map(str, warnings[:1])))


def _png_with_warnings(job: Job[_Drawn], given: set[str]) -> bytes:
    """Return a figure's PNG file, and give those of its warnings that are not yet in `given`."""
    drawn = job.result()
    warn(*(text for text in drawn.warnings if text not in given))
    given.update(drawn.warnings)
    return drawn.png


def picture(chart: Chart, stem: str, files: ReportFiles, counts: Counts, leads: bool) -> Picture:
    """Start drawing a chart for the report, and return the picture that the page will embed.

    Its PNG, PDF and CSV files, named `stem`, are added to `files`. `counts` are the smallest counts
    of people behind it, for disclosure review. With `leads`, it is the figure at the top of the
    page, and is drawn a second time for a narrow screen.
    """
    job = files.processes.submit(partial(_draw_files, chart, leads))
    forms: dict[str, Content] = {
        "png": partial(_png_with_warnings, job, files.warned),
        "pdf": lambda: job.result().pdf,
        "csv": csv_text(chart.table),
    }
    for kind, content in forms.items():
        files.add(f"figures/{stem}.{kind}", content, chart.title.lower(), *counts)
    return Picture(chart.title, job)


def gallery(
    slug: str,
    charts: Makers,
    files: ReportFiles,
    counts_of: Callable[[str], Counts],
    lead: str = "",
) -> dict[str, Picture]:
    """Draw a set of charts for the report, and return the pictures by name.

    Their files are added to `files`, with names that start with `slug`. `counts_of` gives, from a
    figure's name, the smallest counts of people behind it, for disclosure review. `lead` names the
    figure at the top of the page. A figure whose results cannot be overlaid is skipped.
    """
    pictures = {}
    for name, make in charts.items():
        try:
            chart = make()
        except UnlikeError:  # Groups whose waves differ may have changes over other spans.
            continue
        pictures[name] = picture(chart, f"{slug}_{name}", files, counts_of(name), name == lead)
    return pictures
