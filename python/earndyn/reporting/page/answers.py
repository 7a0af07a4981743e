"""The report's sections on counterfactuals, forecasts, lifetimes and income processes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from earndyn.projections.answer import Answer
from earndyn.projections.income import IncomeProcess, file_content
from earndyn.reporting.figures import charts_of
from earndyn.reporting.page.files import ReportFiles, slugs
from earndyn.reporting.page.frames import shown
from earndyn.reporting.page.gallery import gallery
from earndyn.reporting.page.sections import file_name
from earndyn.results.groups import Groups, named


def _section(
    title: str, slug: str, answer: Any, files: ReportFiles, formats: Sequence[str]
) -> dict[str, Any]:
    """Return the section on one answer, or on one for each group, and add its files."""
    members = named(answer, kinds=Answer)
    counts = [member.smallest_count for member in members.values()]
    smallest = min((count for count in counts if count is not None), default=None)
    is_grouped, tables = isinstance(answer, Groups), []
    for (label, member), ending in zip(members.items(), slugs(list(members))):
        stem = f"{slug}_{ending}" if is_grouped else slug
        for name, frame in member.tables.items():
            files.table(file_name(stem, name), frame, "estimates", smallest)
            tables.append(shown(f"{label}: {name}" if is_grouped else name, frame))
        for kind in formats if isinstance(member, IncomeProcess) else ():
            content = partial(file_content, member, kind)
            files.add(f"{stem}.{kind}", content, "an income process", smallest, None)
    sentences = dict.fromkeys(text for member in members.values() for text in member.assumptions)
    pictures = gallery(slug, charts_of(answer), files, lambda name: (smallest, None))
    return {"title": title, "text": " ".join(sentences), "tables": tables, "figures": pictures}


def answer_sections(
    answers: Mapping[str, Any], files: ReportFiles, formats: Sequence[str]
) -> list[dict[str, Any]]:
    """Return a section for each titled answer. Income processes are also saved in `formats`."""
    stems = (f"answer_{slug}" for slug in slugs(list(answers)))
    return [
        _section(title, stem, answer, files, formats)
        for (title, answer), stem in zip(answers.items(), stems)
    ]
