"""The report's sections on one model, on the estimators that need no model, and on the data."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from earndyn.descriptives.description import Description, smallest_counts
from earndyn.reporting.description_charts import TABLE_OF
from earndyn.reporting.figures import charts_of, figure_data
from earndyn.reporting.page.files import ReportFiles, slugs
from earndyn.reporting.page.frames import Shown, as_html, shown
from earndyn.reporting.page.gallery import Counts, gallery
from earndyn.reporting.tables.content import Uncertainty
from earndyn.results.estimator_result import tables_of
from earndyn.results.groups import Groups, named
from earndyn.results.methods.draft import methods_sections
from earndyn.results.result import DecomposedResult, Result, contents_of, model_contents_of
from earndyn.storage.listing import disclosure_of
from earndyn.support import markup

Modelled = Result | Groups[Result]


class Extras(NamedTuple):
    """The tables, model-free results and settings that a study adds to its report."""

    tables: Mapping[str, Mapping[str, pd.DataFrame]]  # Further diagnostics, by result and title.
    checks: Mapping[str, Any]  # The result, or Groups, of each estimator that needs no model.
    since: int | None  # The wave from which figures of changes in gaps start.
    uncertainty: Uncertainty = "auto"  # What the tables show beneath the estimates, as in `table`.
    answers: Mapping[str, Any] = {}  # Counterfactuals and the like, or Groups of them, by title.
    formats: Sequence[str] = ("mat",)  # The files in which an income process is saved.


NO_EXTRAS = Extras({}, {}, None)
# These figures cover all outcomes, so they are not repeated for each.
_SHARED = ("fitted_moments", "fitted_cross_covariances")


def _other_outcomes(result: Result) -> list[str]:
    """Return the names of the model's outcomes other than the one that the result shows."""
    estimates = model_contents_of(result).estimates
    outcomes, shown = estimates.dated_model.calendar.outcomes, estimates.sample.outcome
    return [name for number, name in enumerate(outcomes) if number != shown]


def _decomposition_table(result: Result) -> pd.DataFrame:
    """Return a table by year of each component's variance, standard error and interval limits."""
    values = model_contents_of(result).estimates.decomposition()
    bands = figure_data(result, "decomposition").pivot(index="year", columns="component")
    limits = (
        bands[side][values.columns[:-1]].add_suffix(f"_{side}") for side in ("lower", "upper")
    )
    return pd.concat(
        [
            values,
            model_contents_of(result).decomposition_errors().add_suffix("_std_error"),
            *limits,
        ],
        axis=1,
    )


def file_name(slug: str, title: str) -> str:
    """Return a table's file name: `slug`, then the title in lower case with underscores."""
    return f"{slug}_{re.sub('[^a-z0-9]+', '_', title.lower())}"


def model_figures(
    slug: str, model: Modelled, files: ReportFiles, smallest: int, extra: Extras, leads: bool
) -> dict[str, Any]:
    """Add all of one model's figures to the report's files, and return the pictures by name.

    They cover each of its outcomes, and a model's groups are overlaid. `smallest` is the fewest
    people behind the estimates, for disclosure review. With `leads`, the model's variance
    decomposition is the figure at the top of the page.
    """
    members = named(model)
    checks = extra.checks.get("closed_forms")
    is_single = isinstance(model, Result)
    charts = charts_of(
        model, extra.since, checks if is_single and not isinstance(checks, Groups) else None
    )
    for outcome in _other_outcomes(next(iter(members.values()))):
        for_outcome = {label: result.for_outcome(outcome) for label, result in members.items()}
        others = charts_of(next(iter(for_outcome.values())) if is_single else for_outcome)
        charts |= {
            f"{outcome}_{name}": make for name, make in others.items() if name not in _SHARED
        }
    lead = "decomposition" if leads else ""
    return gallery(slug, charts, files, lambda name: (smallest, None), lead)


def result_details(
    name: str, slug: str, result: Result, files: ReportFiles, smallest: int, extra: Extras
) -> dict[str, Any]:
    """Return what the report shows in one result's details, and add its own files to `files`.

    The details are its variance decomposition by year, diagnostics, methods section and settings
    for replication, as variables for the HTML template. `slug` starts the files' names, and
    `smallest` is the fewest people behind the estimates, for disclosure review.
    """
    fit = model_contents_of(result).estimates
    decomposition = _decomposition_table(result)
    files.table(f"{slug}_parameters", model_contents_of(result).tidy(), "estimates", smallest)
    files.table(f"{slug}_decomposition", decomposition, "the decomposition", smallest)
    for outcome in _other_outcomes(result):
        assert isinstance(result, DecomposedResult)
        outcome_table = _decomposition_table(result.for_outcome(outcome))
        files.table(f"{slug}_{outcome}_decomposition", outcome_table, "the decomposition", smallest)
    diagnostics = fit.diagnostic_tables() | dict(extra.tables.get(name, {}))
    for title, frame in diagnostics.items():
        files.table(file_name(slug, title), frame, title.lower(), smallest)
    methods = methods_sections(model_contents_of(result), result.verdict)
    people = fit.sample.account[-1].people or None
    for suffix, form in {"md": markup.as_markdown, "tex": markup.as_latex}.items():
        files.add(f"{slug}_methods.{suffix}", form(methods), "a methods section", None, people)
    return {
        "name": name,
        "methods": markup.as_html(methods),
        "closing_notes": fit.closing_notes(),
        "decomposition": as_html(decomposition),
        "settings": model_contents_of(result).replication_settings(),
        "diagnostics": [shown(title, frame) for title, frame in diagnostics.items() if len(frame)],
    }


def _stacked_by_group(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack the groups' tables into one, whose index "sample group" names each row's group."""
    has_labels = any(next(iter(tables.values())).index.names)
    frames = {label: t.reset_index(drop=not has_labels) for label, t in tables.items()}
    return pd.concat(frames, names=["sample group", None]).droplevel(1)


def _check_section(name: str, slug: str, check: Any, files: ReportFiles) -> dict[str, Any]:
    """Return the section on one result that has no Model, or on one for each group."""
    members = named(check)
    by_group = {label: tables_of(member) for label, member in members.items()}
    tables = next(iter(by_group.values()))
    if isinstance(check, Groups):
        tables = {
            t: _stacked_by_group({k: each[t] for k, each in by_group.items()}) for t in tables
        }
    tables = {title: frame for title, frame in tables.items() if len(frame)}
    for member in members.values():
        disclosure_of(member).require_savable(member.smallest_count)
    smallest = min((member.smallest_count or 0 for member in members.values()), default=0) or None
    for title, frame in tables.items():
        files.table(file_name(slug, title), frame, "estimates", smallest)
    first = contents_of(next(iter(members.values())))
    charts = charts_of(check) if first.estimates.charts(first.tidy()) else {}
    title = name.replace("_", " ")
    return {
        "title": title[:1].upper() + title[1:],
        "verdicts": {
            label if isinstance(check, Groups) else "": member.verdict
            for label, member in members.items()
            if member.verdict.is_judged
        },
        "tables": [shown(title, frame) for title, frame in tables.items()],
        "figures": gallery(slug, charts, files, lambda name: (smallest, None)),
    }


def check_sections(checks: Mapping[str, Any], files: ReportFiles) -> list[dict[str, Any]]:
    """Return a titled section of the report for each estimator that has no Model.

    `checks` holds their results by name. Their tables and figures are also added to `files`.
    """
    return [
        _check_section(name, file_name("data", slug), check, files)
        for (name, check), slug in zip(checks.items(), slugs(list(checks)))
    ]


def _data_counts(descriptions: Mapping[str, Description], table: str) -> Counts:
    """Return the smallest counts of people in a descriptive table, for disclosure review.

    They are the fewest people behind a statistic of earnings, and the smallest positive head count,
    over the table of that name in all `descriptions`. Either is None if it has no such entry.
    """
    people_counts, head_counts = [], []
    for description in descriptions.values():
        frame = description.tables[table]
        counts = frame if table == "coverage" else frame.filter(regex="^(count|people|.*_dropped)$")
        head_counts += [int(n) for n in counts.to_numpy(dtype=float).ravel() if n > 0]
        people_counts.append(smallest_counts(description).get(table))
    return min((n for n in people_counts if n is not None), default=None), min(
        head_counts, default=None
    )


def data_section(
    described: Description | Groups[Description], files: ReportFiles, since: int | None, leads: bool
) -> dict[str, Any]:
    """Return the content of the report's descriptive section, and add its files to `files`.

    The files are tables and figures. The content, as variables for the HTML template, is the
    pictures and the first-stage regression's formula and tables. Changes in the gaps between
    quantiles start from the wave `since`. With `leads`, the variance by year is the figure at the
    top of the page.
    """
    members = named(described, kinds=Description)
    first = next(iter(members.values()))
    tables = first.tables
    if isinstance(described, Groups):
        tables = {
            name: _stacked_by_group({k: d.tables[name] for k, d in members.items()})
            for name in tables
        }
    for name, frame in tables.items():
        holds = "head counts" if name in ("account", "coverage") else "descriptives"
        files.table(f"data_{name}", frame, holds, *_data_counts(members, name))
    pictures = gallery(
        "data",
        charts_of(described, since),
        files,
        lambda name: _data_counts(members, TABLE_OF[name]),
        "variance_by_year" if leads else "",
    )
    stage = []
    if first.first_stage is not None:
        coefficients = as_html(tables["first_stage_coefficients"], is_worded=False)
        stage = [shown("Fit", tables["first_stage"]), Shown("Coefficients", "", coefficients)]
    return {
        "figures": pictures,
        "formula": first.first_stage and first.first_stage.formula,
        "first_stage": stage,
    }
