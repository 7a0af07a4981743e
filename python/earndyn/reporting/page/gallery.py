"""The report's figures: each as a picture on the page, and as files beside it."""

import base64
from collections.abc import Callable
from typing import NamedTuple

from earndyn.reporting.arranging import UnlikeError
from earndyn.reporting.chart import Chart
from earndyn.reporting.figures import Makers
from earndyn.reporting.page.files import ReportFiles
from earndyn.reporting.tables.delimited import csv_text
from earndyn.support.runtime import progress_bar

Counts = tuple[int | None, int | None]  # The smallest count, and the smallest head count.


class Picture(NamedTuple):
    title: str
    png: str  # In base 64.
    is_wide: bool
    for_phones: str = ""


def picture(chart: Chart, stem: str, files: ReportFiles, counts: Counts, leads: bool) -> Picture:
    """One that leads the page is drawn again for a narrow screen."""
    from earndyn.reporting.drawing import draw, laid_out, render

    figure = laid_out(draw(chart))
    image = render(figure, "png")
    forms: dict[str, str | bytes] = {
        "png": image,
        "pdf": render(figure, "pdf"),
        "csv": csv_text(chart.table),
    }
    for kind, content in forms.items():
        files.add(f"figures/{stem}.{kind}", content, chart.title.lower(), *counts)
    narrow = render(laid_out(draw(chart, True)), "png") if leads else b""
    png, for_phones = (base64.b64encode(content).decode() for content in (image, narrow))
    return Picture(chart.title, png, figure.get_figwidth() > 7, for_phones)


def gallery(
    slug: str, charts: Makers, files: ReportFiles, behind: Callable[[str], Counts], lead: str = ""
) -> dict[str, Picture]:
    pictures = {}
    with progress_bar("Figures", len(charts)) as advance:
        for name, make in charts.items():
            try:
                chart = make()
            except UnlikeError:  # Groups whose waves differ may have changes over other spans.
                continue
            finally:
                advance(1)
            pictures[name] = picture(chart, f"{slug}_{name}", files, behind(name), name == lead)
    return pictures
