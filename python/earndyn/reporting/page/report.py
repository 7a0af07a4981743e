"""`write_report`: one self-contained HTML page, with its tables and figures beside it as files."""

import platform
from collections.abc import Mapping, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import Any, TypeGuard

import pandas as pd

from earndyn.data.intake.account import account_table
from earndyn.data.levels import holds_levels
from earndyn.descriptives.describe import describe
from earndyn.descriptives.description import Description, alongside
from earndyn.projections.answer import Answer
from earndyn.reporting.page import sections
from earndyn.reporting.page.answers import answer_sections
from earndyn.reporting.page.files import ReportFiles, report_lock
from earndyn.reporting.page.frames import as_html
from earndyn.reporting.page.models import families_of, model_context
from earndyn.reporting.page.overview import page_warnings
from earndyn.reporting.page.sections import NO_EXTRAS, Extras, Modelled
from earndyn.results.contents import has_model
from earndyn.results.groups import Groups, Results, for_each, named
from earndyn.results.result import Result, contents_of, model_contents_of
from earndyn.storage.listing import (
    Listed,
    disclosure_of,
    shown_sums_of,
    smallest_together,
)
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import EarndynError, require_type
from earndyn.support.files import PathLike, require_writable
from earndyn.support.runtime import build_line

Described = Description | Groups[Description]


def _account(result: Result) -> pd.DataFrame:
    """Return a result's sample account: the rows and people left after each sample rule."""
    return account_table(model_contents_of(result).estimates.sample.account)


def _account_tables(accounts: Mapping[str, pd.DataFrame], files: ReportFiles) -> dict[str, str]:
    """Return HTML tables of the rows and people left after each rule of sample selection.

    `accounts` holds these counts for each result, and each distinct table is returned once. Its key
    lists the results that share it, and is "" if all do. The counts are also added to the report's
    `files` as a CSV file.
    """
    distinct: dict[str, list[str]] = {}
    for name, account in accounts.items():
        first = next(other for other in accounts if accounts[other].equals(account))
        distinct.setdefault(first, []).append(name)
    counts = (int(n) for a in accounts.values() for n in a.iloc[:, 1:].to_numpy().ravel() if n > 0)
    combined = pd.concat(accounts, names=["model", None]).droplevel(1)
    combined = combined if len(distinct) > 1 else next(iter(accounts.values()))
    files.table("sample_account", combined, "head counts", None, min(counts, default=None))
    return {
        "; ".join(names) if len(distinct) > 1 else "": as_html(accounts[first])
        for first, names in distinct.items()
    }


def _safe_beside_results(
    described: Described, results: Mapping[str, Result], min_count: int
) -> Any:
    """Return descriptive statistics that can be published beside the results without disclosure.

    Their tables are remade to allow for the sums over people that results from the same sample
    reveal, so that subtracting one from the other cannot single out fewer than `min_count` people.
    """
    if isinstance(described, Groups):
        return for_each(
            described, lambda description, _: _safe_beside_results(description, results, min_count)
        )
    # The sums that a result of another sample shows reveal nothing about this one.
    same_sample = [
        result for result in results.values() if _account(result).equals(described.account)
    ]
    return alongside(described, min_count, list(map(shown_sums_of, same_sample)))


def _versions() -> str:
    """Return one line with the versions of earndyn, Python and the numerical libraries."""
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
    """Write the HTML report of the models, with its tables and figures, and return its path.

    `described` holds any descriptive statistics, and `extra` any further tables, model-free
    estimates and settings. `beside` names the run's other files, for the list of files that goes to
    disclosure review. The caller holds the lock on the folder.
    """
    import jinja2

    results = named(models) if models else {}
    policies = [disclosure_of(result) for result in results.values()]
    min_count = min((policy.minimum for policy in policies), default=1)
    smallest = smallest_together(results, min_count) if results else 1
    context = model_context(models, files, smallest, extra) if models else {}
    accounts = {name: _account(result) for name, result in results.items()}
    other_warnings = {}
    if described is not None:
        descriptions = named(described, kinds=Description)
        policies = policies or [
            DisclosurePolicy(description.min_count) for description in descriptions.values()
        ]
        accounts = accounts or {
            name: description.account for name, description in descriptions.items()
        }
        is_grouped = isinstance(described, Groups)
        other_warnings = {
            name if is_grouped else "": description.warnings
            for name, description in descriptions.items()
        }
        described = _safe_beside_results(described, results, min_count)
        context["data"] = sections.data_section(described, files, extra.since, not models)
        context.setdefault(
            "lead", None if models else context["data"]["figures"].pop("variance_by_year", None)
        )
    for name, check in extra.checks.items():
        for label, member in named(check).items():
            group = f" ({label})" if isinstance(check, Groups) else ""
            estimates = contents_of(member).estimates
            texts = [diagnostic.text for diagnostic in estimates.diagnostics]
            if not models and described is None:  # Nothing else tells of the sample.
                texts = list(dict.fromkeys([*texts, *member.warnings]))
                accounts[name + group] = account_table(estimates.sample.account)
                policies.append(estimates.sample.disclosure)
            other_warnings[name.replace("_", " ") + group] = tuple(texts)
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(
        resources.files(__package__).joinpath("report.html").read_text("utf-8")
    )
    context["answers"] = answer_sections(extra.answers, files, extra.formats)
    context["checks"] = sections.check_sections(extra.checks, files)
    files.processes.finish("Figures")
    text = template.render(
        title=title,
        page_warnings=page_warnings(results, families_of(models), other_warnings),
        accounts=_account_tables(accounts, files),
        folder=files.folder,
        versions=_versions(),
        **context,
    )
    fewest = files.write(text, beside)
    is_mixed = min_count == 1 and any(policy.is_active for policy in policies)
    if is_mixed or not all(policy.is_stated for policy in policies):
        DisclosurePolicy().warn_of_small_cells(fewest)
    return files.page


def _is_described(item: object) -> TypeGuard[Described]:
    """Return whether the item is a `Description`, or `Groups` of nothing but descriptions."""
    members = item.values() if isinstance(item, Groups) else [item]
    return all(isinstance(member, Description) for member in members)


def _default_description(model: Modelled) -> Described | None:
    """Describe the panel that a model was fitted to, or each group's, or return None if unable.

    The panel must be in memory and hold the levels of one outcome.
    """

    def describe_panel(result: Result, label: str = "") -> Any:
        panel = model_contents_of(result).estimates.sample.panel
        return describe(panel) if panel is not None and holds_levels(panel) else None

    if isinstance(model, Result):
        return describe_panel(model)
    described = for_each(model, describe_panel)
    return described if _is_described(described) else None


def _named_models(results: Any) -> tuple[dict[str, Modelled], dict[str, Modelled]]:
    """Return by name the results that have a Model, and the others, for `write_report`.

    A model with no name gets a number, and any other result gets its estimator's title.
    """
    # `named` refuses what is no result, and names that clash.
    for item in named(results, kinds=(Result, Answer)).values():
        require_type("A result", item, Result, "Pass it as answers=, beside the fits.")
    has_names = isinstance(results, Mapping) and not isinstance(results, Groups)
    listed = [results] if isinstance(results, Groups | Result) else results
    models, others = {}, {}
    for key, result in results.items() if has_names else enumerate(listed, 1):
        name = " ".join(str(key).split()) if has_names else f"({key})"
        if has_model(contents := contents_of(next(iter(named(result).values())))):
            models[name] = result
        else:
            title = contents.estimates.title
            others[name if has_names else f"{title} {name}" if title in others else title] = result
    return models, others


def _titled_answers(answers: Any) -> dict[str, Answer]:
    """Return the answers given to `write_report` by title, numbering any of the same kind."""
    is_named = isinstance(answers, Mapping)
    listed = (
        [*answers.values()]
        if is_named
        else answers
        if isinstance(answers, list | tuple)
        else [answers]
    )
    for answer in listed:
        require_type("An item of answers", answer, Answer, "Pass what counterfactual() returns.")
    titles = [answer.title for answer in listed]
    numbered = (
        t if titles.count(t) == 1 else f"{t} {titles[:i].count(t) + 1}"
        for i, t in enumerate(titles)
    )
    return dict(zip(map(str, answers) if is_named else numbered, listed))


def write_report(
    results: Results | Description,
    path: PathLike,
    *,
    title: str = "Earnings dynamics",
    descriptives: bool | Described = True,
    answers: Answer | Sequence[Answer] | Mapping[str, Answer] = (),
) -> Path:
    """Write one self-contained page, with its tables and figures in a folder beside it.

    They replace those of an earlier report there. A listing gives an output checker each file, and
    the fewest people behind it.

    Parameters
    ----------
    results : result, Groups, list, dict or Description
        Results of any estimator or their bootstraps, or a description alone. A dict names the
        results, each of which may be by group.
    path : str or path
        An .html file, or a folder to put report.html in.
    title : str
        The page's title.
    descriptives : bool, Description or Groups
        Adds figures of the data: those of the first fit's panel if it is in memory, or your own.
    answers : list or dict
        Results of `counterfactual`, `forecast`, `lifetime_inequality` and `income_process`, each of
        which gets a section. A dict gives their titles.

    Returns
    -------
    pathlib.Path
        The path of the page.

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
    extra = NO_EXTRAS._replace(answers=_titled_answers(answers))
    if _is_described(results):
        with report_lock(page):
            return render_report({}, results, ReportFiles(page), title, extra)
    models, others = _named_models(results)
    extra = extra._replace(checks=others)
    if isinstance(descriptives, bool):
        is_wanted = descriptives and models
        described = _default_description(next(iter(models.values()))) if is_wanted else None
    elif _is_described(descriptives):
        described = descriptives
    else:
        raise EarndynError("descriptives must be True, False or the result of describe(panel).")
    with report_lock(page):
        return render_report(models, described, ReportFiles(page), title, extra)
