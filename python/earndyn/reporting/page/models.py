"""The report's sections on all models together: estimates, tests and the leading figure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from earndyn.inference.equality import equality_table, with_footnotes
from earndyn.reporting.arranging import UnlikeError, overlay
from earndyn.reporting.figures import charts_of
from earndyn.reporting.page import sections
from earndyn.reporting.page.files import ReportFiles, slugs
from earndyn.reporting.page.frames import as_html
from earndyn.reporting.page.gallery import picture
from earndyn.reporting.page.overview import overview
from earndyn.reporting.page.sections import Extras, Modelled
from earndyn.reporting.tables.content import Uncertainty
from earndyn.reporting.tables.naming import phrase
from earndyn.reporting.tables.table import FORMATS, table
from earndyn.results.chart import RESULT, Chart
from earndyn.results.groups import Groups, named
from earndyn.results.result import model_contents_of

# An overlay of more models than this is too crowded to open the report with.
_MOST_OVERLAID = 4


def families_of(models: Mapping[str, Modelled]) -> dict[str, list[str]]:
    """Return, for each model, the names that its results (one per group) have in the report."""
    names = iter(named(models) if models else ())
    return {name: [next(names) for _ in named(model)] for name, model in models.items()}


def _estimate_tables(
    models: Mapping[str, Modelled], files: ReportFiles, smallest: int, uncertainty: Uncertainty
) -> dict[str, Any]:
    """Queue the table of estimates in every format, and return the page's tables by heading.

    Each is a pair of HTML strings: the table with yearly parameters folded into their means, and
    the table year by year ("" if that is the same). If there are several models and any is by
    group, each model has its own table. `smallest` is the fewest people behind the estimates.
    """
    parts: dict[str, tuple[str, Any]] = {"": ("estimates", models)}
    if len(models) > 1 and any(isinstance(model, Groups) for model in models.values()):
        for name, slug in zip(models, slugs(list(models))):
            parts[name] = f"{slug}_estimates", {name: models[name]}
    shown = {}
    for name, (stem, table_models) in parts.items():
        folded, by_year = (
            table(table_models, yearly=y, uncertainty=uncertainty) for y in (None, True)
        )
        for suffix, form in FORMATS.items():
            files.add(f"tables/{stem}{suffix}", form(folded), "estimates", smallest)
        if has_years := folded.to_html() != by_year.to_html():
            files.add(f"tables/{stem}_by_year.tex", by_year.to_latex(), "estimates", smallest)
        shown[name] = folded.to_html(), by_year.to_html() if has_years else ""
    return {name: pair for name, pair in shown.items() if name or len(shown) == 1}


def _equality_tests_html(tests: pd.DataFrame, groups: Modelled) -> tuple[str, list[str]]:
    """Return the tests of equality across groups as an HTML table, and the table's footnotes."""
    model = model_contents_of(next(iter(named(groups).values()))).estimates.dated_model.model
    words = (phrase(name, model) for name in tests.index)
    names = pd.Index([text[0].upper() + text[1:] for text in words], name="parameter")
    marked, footnotes = with_footnotes(tests.set_axis(names))
    return as_html(marked), footnotes


def _comparison_chart(models: Mapping[str, Modelled]) -> Chart | None:
    """Return a chart that overlays the models' variance decompositions, or None if they are unlike.

    Where all models have the same groups, each group is a row of panels.
    """
    labels = {tuple(named(m)) if isinstance(m, Groups) else () for m in models.values()}
    try:
        if len(labels) > 1 or not any(labels):
            return charts_of(models)["decomposition"]()
        charts = {name: charts_of(model)["decomposition"]() for name, model in models.items()}
        return overlay(
            {
                name: replace(c, frame=c.frame.rename(columns={RESULT: "group"}), facet="group")
                for name, c in charts.items()
            }
        )
    except UnlikeError:  # They are of different outcomes.
        return None


def model_context(
    models: Mapping[str, Modelled], files: ReportFiles, smallest: int, extra: Extras
) -> dict[str, Any]:
    """Return what the report shows of the fitted models, as variables for its HTML template.

    This is the overview, estimates, figures, tests of equality across groups, and each result's
    details. The tables and figures are also added to `files` to be saved, with `smallest`, the
    fewest people behind any estimate, recorded for disclosure review.
    """
    results = named(models)
    model_slugs = dict(zip(models, slugs(list(models))))
    tests = {
        n: equality_table(m) for n, m in models.items() if isinstance(m, Groups) and len(m) > 1
    }
    for name, frame in tests.items():
        files.table(f"{model_slugs[name]}_equality_tests", frame, "tests", smallest)
    first = next(iter(models))
    chart = _comparison_chart(models) if len(models) > 1 else None
    first_leads = chart is None or isinstance(models[first], Groups) or len(models) > _MOST_OVERLAID
    figures = {
        name: sections.model_figures(
            model_slugs[name], model, files, smallest, extra, first_leads and name == first
        )
        for name, model in models.items()
    }
    comparison = chart and picture(chart, "comparison", files, (smallest, None), not first_leads)
    return {
        **overview(models, results, families_of(models), tests),
        "estimates": _estimate_tables(models, files, smallest, extra.uncertainty),
        "lead": figures[first].pop("decomposition") if first_leads else comparison,
        "comparison": comparison if first_leads else None,
        "figures": figures,
        "tests": {n: _equality_tests_html(t, models[n]) for n, t in tests.items() if len(t)},
        "details": [
            sections.result_details(name, slug, result, files, smallest, extra)
            for (name, result), slug in zip(results.items(), slugs(list(results)))
        ],
    }
