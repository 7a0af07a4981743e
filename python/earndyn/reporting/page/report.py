"""write_report: one self-contained page, with its tables and figures beside it as files."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import pandas as pd

from earndyn._version import build_line
from earndyn.analysis.description import Description, alongside
from earndyn.analysis.descriptives import describe
from earndyn.data.intake.account import account_table
from earndyn.data.panel import is_describable
from earndyn.inference.equality import equality_table, with_footnotes
from earndyn.reporting.arranging import UnlikeError, overlay
from earndyn.reporting.chart import RESULT, Chart
from earndyn.reporting.figures import charts_of
from earndyn.reporting.page import sections
from earndyn.reporting.page.files import ReportFiles, slugs
from earndyn.reporting.page.frames import as_html
from earndyn.reporting.page.gallery import picture
from earndyn.reporting.page.overview import notices, overview
from earndyn.reporting.page.sections import NO_EXTRAS, Extras, Modelled
from earndyn.reporting.tables.naming import phrase
from earndyn.reporting.tables.table import FORMATS, table
from earndyn.results.groups import Groups, Results, for_each, named
from earndyn.results.result import Result, contents_of
from earndyn.storage.listing import (
    Listed,
    min_count_of,
    release_of,
    smallest_together,
    warn_of_small_cells,
)
from earndyn.support.errors import EarndynError
from earndyn.support.files import PathLike, require_writable

Described = Description | Groups[Description]


def families_of(models: Mapping[str, Modelled]) -> dict[str, list[str]]:
    """The names that each model's results have in the report."""
    names = iter(named(models) if models else ())
    return {name: [next(names) for _ in named(model)] for name, model in models.items()}


def _account(result: Result) -> pd.DataFrame:
    return account_table(contents_of(result).solution.population.account)


def _accounts(accounts: Mapping[str, pd.DataFrame], files: ReportFiles) -> dict[str, str]:
    """Each different one once, under the names that share it."""
    distinct: dict[str, list[str]] = {}
    for name, account in accounts.items():
        distinct.setdefault(next(k for k, a in accounts.items() if a.equals(account)), []).append(
            name
        )
    counts = (int(n) for a in accounts.values() for n in a.iloc[:, 1:].to_numpy().ravel() if n > 0)
    whole = pd.concat(accounts, names=["model", None]).droplevel(1)
    whole = whole if len(distinct) > 1 else next(iter(accounts.values()))
    files.table("sample_account", whole, "head counts", None, min(counts, default=None))
    return {
        "; ".join(names) * (len(distinct) > 1): as_html(accounts[first])
        for first, names in distinct.items()
    }


def _beside(described: Described, results: Mapping[str, Result], min_count: int) -> Described:
    if isinstance(described, Groups):
        return for_each(described, lambda own, _: _beside(own, results, min_count))  # type: ignore[arg-type, return-value]
    # Of another sample, the cells say nothing.
    same = [result for result in results.values() if _account(result).equals(described.account)]
    return alongside(described, min_count, list(map(release_of, same)))


def _estimates(models: Mapping[str, Modelled], files: ReportFiles, smallest: int) -> dict[str, Any]:
    """Each table of the page, folded and year by year. A model by group has its own."""
    parts: dict[str, tuple[str, Any]] = {"": ("estimates", models)}
    if len(models) > 1 and any(isinstance(model, Groups) for model in models.values()):
        for name, slug in zip(models, slugs(list(models))):
            parts[name] = f"{slug}_estimates", {name: models[name]}
    shown = {}
    for name, (stem, own) in parts.items():
        folded, whole = table(own), table(own, yearly=True)
        for suffix, form in FORMATS.items():
            files.add(f"tables/{stem}{suffix}", form(folded), "estimates", smallest)
        if has_years := folded.to_html() != whole.to_html():
            files.add(f"tables/{stem}_by_year.tex", whole.to_latex(), "estimates", smallest)
        shown[name] = folded.to_html(), whole.to_html() * has_years
    return {name: pair for name, pair in shown.items() if name or len(shown) == 1}


def _worded(tests: pd.DataFrame, groups: Groups[Result]) -> tuple[str, list[str]]:
    model = contents_of(next(iter(groups.values()))).solution.bound.model
    words = (phrase(name, model) for name in tests.index)
    names = pd.Index([text[0].upper() + text[1:] for text in words], name="parameter")
    marked, footnotes = with_footnotes(tests.set_axis(names))
    return as_html(marked), footnotes


def _comparison(models: Mapping[str, Modelled]) -> Chart | None:
    """Where all have the same groups, each group is a row of panels."""
    labels = {tuple(named(m)) if isinstance(m, Groups) else () for m in models.values()}
    try:
        if len(labels) > 1 or not any(labels):
            return charts_of(models)["decomposition"]()
        each = {name: charts_of(model)["decomposition"]() for name, model in models.items()}
        return overlay(
            {
                name: replace(c, frame=c.frame.rename(columns={RESULT: "group"}), facet="group")
                for name, c in each.items()
            }
        )
    except UnlikeError:  # They are of different outcomes.
        return None


def _model_context(
    models: Mapping[str, Modelled], files: ReportFiles, smallest: int, extra: Extras
) -> dict[str, Any]:
    results = named(models)
    model_slugs = dict(zip(models, slugs(list(models))))
    tests = {
        n: equality_table(m) for n, m in models.items() if isinstance(m, Groups) and len(m) > 1
    }
    for name, frame in tests.items():
        files.table(f"{model_slugs[name]}_equality_tests", frame, "tests", smallest)
    first = next(iter(models))
    chart = _comparison(models) if len(models) > 1 else None
    first_leads = chart is None or isinstance(models[first], Groups)
    figures = {
        name: sections.model_figures(
            model_slugs[name], model, files, smallest, extra, first_leads and name == first
        )
        for name, model in models.items()
    }
    comparison = chart and picture(chart, "comparison", files, (smallest, None), not first_leads)
    return {
        **overview(models, results, families_of(models), tests),
        "estimates": _estimates(models, files, smallest),
        "lead": figures[first].pop("decomposition") if first_leads else comparison,
        "comparison": comparison if first_leads else None,
        "figures": figures,
        "tests": {n: _worded(t, models[n]) for n, t in tests.items() if len(t)},  # type: ignore[arg-type]
        "details": [
            sections.result_details(name, slug, result, files, smallest, extra)
            for (name, result), slug in zip(results.items(), slugs(list(results)))
        ],
    }


def _versions() -> str:
    libraries = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pandas", "formulaic")
    )
    return f"{build_line()}; Python {platform.python_version()} on {platform.system()}; {libraries}"


def render_report(
    models: Mapping[str, Modelled],
    described: Described | None,
    files: ReportFiles,
    title: str,
    extra: Extras = NO_EXTRAS,
    beside: Sequence[Listed] = (),
) -> Path:
    import jinja2

    results = named(models) if models else {}
    settings = [min_count_of(result) for result in results.values()]
    min_count = min((setting or 1 for setting in settings), default=1)
    smallest = smallest_together(results, min_count) if results else 1
    context = _model_context(models, files, smallest, extra) if models else {}
    accounts = {name: _account(result) for name, result in results.items()}
    others = {}
    if described is not None:
        descriptions = named(described, kinds=Description)
        settings = settings or [own.min_count for own in descriptions.values()]
        accounts = accounts or {name: own.account for name, own in descriptions.items()}
        is_grouped = isinstance(described, Groups)
        others = {name * is_grouped: own.warnings for name, own in descriptions.items()}
        described = _beside(described, results, min_count)
        context["data"] = sections.data_section(described, files, extra.since, not models)
        context.setdefault(
            "lead", None if models else context["data"]["figures"].pop("variance_by_year", None)
        )
    for name, check in extra.checks.items():
        for label, own in named(check, kinds=object).items():
            others[name.replace("_", " ") + f" ({label})" * isinstance(check, Groups)] = own.notes
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(
        resources.files(__package__).joinpath("report.html").read_text("utf-8")
    )
    text = template.render(
        title=title,
        notices=notices(results, families_of(models), others),
        accounts=_accounts(accounts, files),
        checks=sections.check_sections(extra.checks, files),
        folder=files.folder,
        versions=_versions(),
        **context,
    )
    fewest = files.write(text, beside)
    if None in settings or (min_count == 1 and set(settings) != {1}):
        warn_of_small_cells(fewest)
    return files.page


def _is_described(item: object) -> bool:
    members = item.values() if isinstance(item, Groups) else [item]
    return all(isinstance(member, Description) for member in members)


def _own_description(model: Modelled) -> Described | None:
    def of(result: Result, label: str = "") -> Any:
        panel = contents_of(result).solution.population.panel
        return describe(panel) if panel is not None and is_describable(panel) else None

    if isinstance(model, Result):
        return of(model)
    described = for_each(model, of)
    return described if _is_described(described) else None


def _models(results: Results) -> dict[str, Modelled]:
    named(results)  # Refuses what is no result, and names that clash.
    if isinstance(results, Groups | Result):
        return {"(1)": results}
    if isinstance(results, Mapping):
        return {" ".join(str(name).split()): model for name, model in results.items()}
    return {f"({number + 1})": model for number, model in enumerate(results)}


def write_report(
    results: Results | Description,
    path: PathLike,
    *,
    title: str = "Earnings dynamics",
    descriptives: bool | Described = True,
) -> Path:
    """Write one self-contained page, with its tables and figures in a folder beside it.

    They replace those of an earlier report there. A listing gives an output checker each file, and
    the fewest people behind it.

    Parameters
    ----------
    results : result, Groups, list, dict or Description
        Fits, posteriors or bootstraps, or a description alone. A dict names the models, each of
        which may be by group.
    path : str or path
        An .html file, or a folder to put report.html in.
    title : str
        Of the page.
    descriptives : bool, Description or Groups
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
    if _is_described(results):
        return render_report({}, results, ReportFiles(page), title)  # type: ignore[arg-type]
    models = _models(results)  # type: ignore[arg-type]
    if isinstance(descriptives, bool):
        described = _own_description(next(iter(models.values()))) if descriptives else None
    elif _is_described(descriptives):
        described = descriptives
    else:
        raise EarndynError("descriptives must be True, False or the result of describe(panel).")
    return render_report(models, described, ReportFiles(page), title)
