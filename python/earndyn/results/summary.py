"""A result as plain text, and for notebooks."""

import html
from collections.abc import Iterable, Mapping

import pandas as pd

from earndyn.solutions.replicates import Replicates
from earndyn.solutions.solution import Solution
from earndyn.support.display import Summary
from earndyn.support.text import aligned, number, paragraph
from earndyn.verdicts.verdict import Verdict, points_of


def beyond(verdict: Verdict, notes: Iterable[str]) -> list[str]:
    """The notes that the verdict has not given already."""
    return [note for note in dict.fromkeys(notes) if note not in verdict.warnings + verdict.notes]


def _unsaid(verdict: Verdict, notes: Iterable[str], said: Mapping[str, int]) -> list[list[str]]:
    """The verdict, and the other warnings. Those that were `said` go by their numbers."""
    points = points_of(verdict)
    notes = beyond(verdict, notes)
    numbers = sorted(
        {said[text] for text in (*verdict.warnings, *verdict.notes, *notes) if text in said}
    )
    reference = f"See warning{'s' * (len(numbers) > 1)} {', '.join(f'[{n}]' for n in numbers)}."
    return [
        [
            paragraph("", verdict.headline),
            *[reference] * bool(numbers),
            *(paragraph(f"{label}: ", text) for label, text in points if text not in said),
        ],
        [paragraph("Warning: ", text) for text in notes if text not in said],
    ]


def render_summary(
    contents: Solution | Replicates,
    verdict: Verdict,
    warnings: Iterable[str],
    said: Mapping[str, int],
) -> Summary:
    table = contents.tidy()[["estimate", "std_error", "lower", "upper", "note"]]
    rows = [[name, *map(number, values), note] for name, *values, note in table.itertuples()]
    header, *body = aligned(
        [["", "estimate", "std. error", "[95%", "interval]", ""], *rows], left=(0, 5)
    )
    judgement, others = _unsaid(verdict, warnings, said)
    blocks = [
        [contents.title, paragraph("", repr(contents.solution.model))],
        judgement,
        aligned(contents.facts().items(), left=(0, 1)),
        others,
        [header, "-" * len(header), *body],
        [paragraph("", remark) for remark in contents.remarks()],
    ]
    return Summary("\n\n".join("\n".join(block) for block in blocks if block))


def summary_html(
    title: str,
    verdict: Verdict,
    facts: Mapping[str, str],
    notes: Iterable[str],
    table: pd.DataFrame,
) -> str:
    line = html.escape("; ".join(f"{name}: {value}" for name, value in facts.items()))
    points = [f"{label}: {text}" for label, text in points_of(verdict)] + beyond(verdict, notes)
    items = "".join(f"<li>{html.escape(point)}</li>" for point in points)
    body = table.to_html(na_rep="", float_format=number)
    head = f"<p><b>{title}</b></p><p><b>{verdict.headline}</b></p>"
    return f"<div>{head}<ul>{items}</ul><p>{line}</p>{body}</div>"
