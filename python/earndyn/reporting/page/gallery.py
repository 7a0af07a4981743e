"""The report's figures: each as a picture on the page, and as files beside it."""

import base64
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from earndyn.reporting.arranging import UnlikeError
from earndyn.reporting.chart import Chart
from earndyn.reporting.figures import Makers
from earndyn.reporting.page.files import Content, ReportFiles
from earndyn.reporting.tables.delimited import csv_text
from earndyn.support.processes import Job

Counts = tuple[int | None, int | None]  # The smallest count, and the smallest head count.


class _Drawn(NamedTuple):
    png: bytes
    pdf: bytes
    narrow: bytes
    is_wide: bool


class Picture(NamedTuple):
    """Images are in base 64, and ready once the report's processes have finished."""

    title: str
    job: Job[_Drawn]

    @property
    def png(self) -> str:
        return base64.b64encode(self.job.result().png).decode()

    @property
    def for_phones(self) -> str:
        return base64.b64encode(self.job.result().narrow).decode()

    @property
    def is_wide(self) -> bool:
        return self.job.result().is_wide


def _drawn(chart: Chart, leads: bool) -> _Drawn:
    from earndyn.reporting.drawing import draw, laid_out, render

    figure = laid_out(draw(chart))
    narrow = render(laid_out(draw(chart, True)), "png") if leads else b""
    return _Drawn(render(figure, "png"), render(figure, "pdf"), narrow, figure.get_figwidth() > 7)


def picture(chart: Chart, stem: str, files: ReportFiles, counts: Counts, leads: bool) -> Picture:
    """One that leads the page is drawn again for a narrow screen."""
    job = files.processes.submit(partial(_drawn, chart, leads))
    forms: dict[str, Content] = {
        "png": lambda: job.result().png,
        "pdf": lambda: job.result().pdf,
        "csv": csv_text(chart.table),
    }
    for kind, content in forms.items():
        files.add(f"figures/{stem}.{kind}", content, chart.title.lower(), *counts)
    return Picture(chart.title, job)


def gallery(
    slug: str, charts: Makers, files: ReportFiles, behind: Callable[[str], Counts], lead: str = ""
) -> dict[str, Picture]:
    pictures = {}
    for name, make in charts.items():
        try:
            chart = make()
        except UnlikeError:  # Groups whose waves differ may have changes over other spans.
            continue
        pictures[name] = picture(chart, f"{slug}_{name}", files, behind(name), name == lead)
    return pictures
