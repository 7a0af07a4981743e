"""write_report: one self-contained page, with its tables and figures beside it as files."""

import base64
import platform
import re
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from earndyn._version import build_line
from earndyn.analysis.description import Description, alongside, smallest_counts
from earndyn.analysis.descriptives import describe
from earndyn.data.intake.account import account_table
from earndyn.data.panel import is_describable
from earndyn.reporting.description_charts import TABLE_OF
from earndyn.reporting.figures import Drawable, charts_of, figure_data
from earndyn.reporting.report_files import ReportFiles, slugs
from earndyn.reporting.tables import FORMATS, Results, csv_text, named, table
from earndyn.results.result import Result, contents_of
from earndyn.results.summary import beyond
from earndyn.storage.listing import (
    Listed,
    min_count_of,
    release_of,
    smallest_together,
    warn_of_small_cells,
)
from earndyn.support.errors import EarndynError
from earndyn.support.files import PathLike, require_writable
from earndyn.support.runtime import progress_bar
from earndyn.support.text import number
from earndyn.verdicts.verdict import points_of

Counts = tuple[int | None, int | None]  # The smallest count, and the smallest head count.


class Extras(NamedTuple):
    """What a study adds to its report."""

    tables: Mapping[str, Mapping[str, pd.DataFrame]]  # By model and title.
    checks: Mapping[str, Any]  # Of the estimators that need no model.
    since: int | None


NO_EXTRAS = Extras({}, {}, None)
# The figures that one outcome shows for all.
_SHARED = ("fitted_moments", "fitted_cross_covariances")


def _html(frame: pd.DataFrame) -> str:
    frame = frame.reset_index() if any(frame.index.names) else frame
    whole = {
        name: "{:.0f}".format for name in ("year", "year2", "year3", "lag", "lag2") if name in frame
    }
    frame = frame.dropna(axis=1, how="all")
    return frame.to_html(
        index=False, na_rep="", float_format=number, formatters=whole, border=0, justify="unset"
    )


def _other_outcomes(result: Drawable) -> dict[str, Result]:
    if isinstance(result, Description):
        return {}
    shown = contents_of(result).solution.population.outcome
    return {name: result.for_outcome(name) for i, name in enumerate(result.outcomes) if i != shown}


def _figures(
    slug: str, result: Drawable, files: ReportFiles, behind: Callable[[str], Counts], extra: Extras
) -> list[dict[str, str]]:
    from earndyn.reporting.drawing import draw, render

    shown = []
    charts = charts_of(result, extra.since, extra.checks.get("closed_forms"))
    for outcome, own in _other_outcomes(result).items():
        charts |= {
            f"{outcome}_{name}": make
            for name, make in charts_of(own).items()
            if name not in _SHARED
        }
    with progress_bar("Figures", len(charts)) as advance:
        for name, make in charts.items():
            chart = make()
            figure = draw(chart)
            image = render(figure, "png")
            figure.set_layout_engine(None)  # The layout is found, and is half of the work.
            forms: dict[str, str | bytes] = {
                "png": image,
                "pdf": render(figure, "pdf"),
                "csv": csv_text(chart.table),
            }
            for kind, content in forms.items():
                files.add(
                    f"figures/{slug}_{name}.{kind}", content, chart.title.lower(), *behind(name)
                )
            shown.append(
                {
                    "title": chart.title,
                    "png": base64.b64encode(image).decode(),
                    "wide": "wide" if figure.get_figwidth() > 7 else "",
                }
            )
            advance(1)
    return shown


def _data_counts(description: Description, table: str) -> Counts:
    frame = description.tables[table]
    heads = frame if table == "coverage" else frame.filter(regex="^(count|people|.*_dropped)$")
    positive = [int(n) for n in heads.to_numpy(dtype=float).ravel() if n > 0]
    return smallest_counts(description).get(table), min(positive, default=None)


def _decomposition(result: Result) -> pd.DataFrame:
    """By year: each variance, then their errors, then their bands."""
    values = contents_of(result).solution.decomposition()
    bands = figure_data(result, "decomposition").pivot(index="year", columns="component")
    ends = (bands[end][values.columns[:-1]].add_suffix(f"_{end}") for end in ("lower", "upper"))
    return pd.concat(
        [values, result.decomposition_errors().add_suffix("_std_error"), *ends], axis=1
    )


def _file_name(slug: str, title: str) -> str:
    return f"{slug}_{re.sub('[^a-z0-9]+', '_', title.lower())}"


def _check_sections(checks: Mapping[str, Any], files: ReportFiles) -> list[dict[str, Any]]:
    sections = []
    for name, check in checks.items():
        tables = {title: frame for title, frame in check.tables.items() if len(frame)}
        for title, frame in tables.items():
            files.table(_file_name(f"data_{name}", title), frame, "estimates", check.smallest_count)
        sections.append(
            {
                "title": name.replace("_", " ").capitalize(),
                "notes": check.notes,
                "tables": {title: _html(frame) for title, frame in tables.items()},
            }
        )
    return sections


def _model_section(
    name: str,
    slug: str,
    result: Result,
    files: ReportFiles,
    smallest: int,
    extra: Extras,
) -> dict[str, Any]:
    fit = contents_of(result).solution
    decomposition = _decomposition(result)
    files.table(f"{slug}_parameters", contents_of(result).tidy(), "estimates", smallest)
    files.table(f"{slug}_decomposition", decomposition, "the decomposition", smallest)
    for outcome, own in _other_outcomes(result).items():
        files.table(
            f"{slug}_{outcome}_decomposition", _decomposition(own), "the decomposition", smallest
        )
    diagnostics = fit.diagnostic_tables() | dict(extra.tables.get(name, {}))
    for title, frame in diagnostics.items():
        files.table(_file_name(slug, title), frame, title.lower(), smallest)
    return {
        "name": name,
        "slug": slug,
        "verdict": result.verdict,
        "verdict_points": points_of(result.verdict),
        "figures": _figures(slug, result, files, lambda name: (smallest, None), extra),
        "remarks": fit.remarks(),
        "decomposition": _html(decomposition),
        "settings": contents_of(result).replication_settings(),
        "diagnostics": {title: _html(frame) for title, frame in diagnostics.items() if len(frame)},
    }


def _warnings(
    results: Mapping[str, Result], description: Description | None
) -> dict[str, list[str]]:
    """Each warning that no verdict holds, once, with the models that gave it unless all did."""
    found: dict[str, list[str]] = {}
    for name, result in results.items():
        for note in beyond(result.verdict, result.warnings):
            found.setdefault(note, []).append(name)
    shared = {note: [] if len(names) == len(results) else names for note, names in found.items()}
    return shared | {
        note: [] for note in (description.warnings if description else ()) if note not in shared
    }


def _account(result: Result) -> pd.DataFrame:
    return account_table(contents_of(result).solution.population.account)


def _described(description: Description, files: ReportFiles, extra: Extras) -> list[dict[str, str]]:
    for name, frame in description.tables.items():
        holds = "head counts" if name in ("account", "coverage") else "descriptives"
        files.table(f"data_{name}", frame, holds, *_data_counts(description, name))
    return _figures(
        "data", description, files, lambda name: _data_counts(description, TABLE_OF[name]), extra
    )


def render_report(
    results: Mapping[str, Result],
    description: Description | None,
    files: ReportFiles,
    title: str,
    extra: Extras = NO_EXTRAS,
    beside: Sequence[Listed] = (),
) -> Path:
    import jinja2

    settings = [min_count_of(result) for result in results.values()]
    min_count = min((setting or 1 for setting in settings), default=1)
    smallest = smallest_together(dict(results), min_count) if results else 1
    if description is not None:
        settings = settings or [description.min_count]
        # Of another sample, the cells say nothing.
        same = [r for r in results.values() if _account(r).equals(description.account)]
        description = alongside(description, min_count, list(map(release_of, same)))
    context = {}
    accounts = {name: _account(result) for name, result in results.items()}
    if description is not None and not accounts:
        accounts = {"": description.account}
    if all(account.equals(next(iter(accounts.values()))) for account in accounts.values()):
        accounts = {"": next(iter(accounts.values()))}
    files.table(
        "sample_account",
        pd.concat(accounts, names=["model", None]).droplevel(1)
        if "" not in accounts
        else accounts[""],
        "head counts",
        None,
        min(
            (int(n) for a in accounts.values() for n in a.iloc[:, 1:].to_numpy().ravel() if n > 0),
            default=None,
        ),
    )
    if results:
        estimates = table(results)
        for suffix, form in FORMATS.items():
            files.add(
                f"tables/estimates{suffix}", getattr(estimates, form)(), "estimates", smallest
            )
        names = estimates.to_frame().index
        main = [n for n in names if not re.search(r"\d{4}\]$", n)]
        context["estimates"] = estimates.to_html()
        if main and len(main) < len(names) > 25:
            context |= {
                "estimates": table(results, parameters=main).to_html(),
                "all_estimates": estimates.to_html(),
            }
    figures = _described(description, files, extra) if description else []
    template = jinja2.Environment(autoescape=True).from_string(
        resources.files(__package__).joinpath("report.html").read_text("utf-8")
    )
    libraries = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pandas", "formulaic")
    )
    text = template.render(
        title=title,
        warnings=_warnings(results, description),
        accounts={name: _html(account) for name, account in accounts.items()},
        models=[
            _model_section(name, slug, results[name], files, smallest, extra)
            for name, slug in zip(results, slugs(list(results)))
        ],
        checks=_check_sections(extra.checks, files),
        descriptives=figures,
        first_stage=description and description.first_stage,
        stage_tables=[
            _html(description.tables[name])
            for name in ("first_stage", "first_stage_coefficients")
            if name in description.tables
        ]
        if description
        else [],
        folder=files.folder,
        versions=(
            f"{build_line()}; Python {platform.python_version()} on {platform.system()}; "
            f"{libraries}"
        ),
        **context,
    )
    fewest = files.write(text, beside)
    if None in settings or (min_count == 1 and set(settings) != {1}):
        warn_of_small_cells(fewest)
    return files.page


def write_report(
    results: Results | Description,
    path: PathLike,
    *,
    title: str = "Earnings dynamics",
    descriptives: bool | Description = True,
) -> Path:
    """Write one self-contained page, with its tables and figures in a folder beside it.

    They replace those of an earlier report there. A listing gives an output checker each file, and
    the fewest people behind it.

    Parameters
    ----------
    results : result, list, dict or Description
        Fits, posteriors or bootstraps, or a description alone. A dict names them.
    path : str or path
        An .html file, or a folder to put report.html in.
    title : str
        Of the page.
    descriptives : bool or Description
        Adds figures of the data: those of the first fit's panel if it is in memory, or your own.

    Returns
    -------
    pathlib.Path
        The page.

    Raises
    ------
    EarndynError
        If the files cannot be written, or the models' cells differ by under `min_count` people.

    Examples
    --------
    >>> ed.write_report(fit, "report", descriptives=False).name
    'report.html'
    """
    page = Path(path).expanduser()
    page = page if page.suffix.lower() in (".html", ".htm") else page / "report.html"
    require_writable(page)
    if isinstance(results, Description):
        return render_report({}, results, ReportFiles(page), title)
    chosen = named(results)
    panel = contents_of(next(iter(chosen.values()))).solution.population.panel
    if not isinstance(descriptives, bool | Description):
        raise EarndynError("descriptives must be True, False or the result of describe(panel).")
    description = descriptives if isinstance(descriptives, Description) else None
    if descriptives is True and panel is not None and is_describable(panel):
        description = describe(panel)
    return render_report(chosen, description, ReportFiles(page), title)
