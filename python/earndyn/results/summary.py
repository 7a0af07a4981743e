"""A result as plain text, and for notebooks."""

import html
from collections.abc import Iterable, Mapping

import pandas as pd

from earndyn.results.contents import Contents
from earndyn.results.verdict.verdict import Verdict, precision_points, short_form
from earndyn.support.display import Summary
from earndyn.support.text import aligned, number, paragraph


def notes_not_in_verdict(verdict: Verdict, notes: Iterable[str]) -> list[str]:
    """Return the distinct `notes` that are not already among the verdict's warnings or notes."""
    return [note for note in dict.fromkeys(notes) if note not in verdict.warnings + verdict.notes]


def _warning_reference(numbers: set[int]) -> str:
    """Refer to warnings by their numbers, as in "warnings [1], [3]"."""
    listed = ", ".join(f"[{number}]" for number in sorted(numbers))
    return f"warning{'s' if len(numbers) > 1 else ''} {listed}"


def _around_the_table(
    verdict: Verdict, warnings: Iterable[str], printed_numbers: Mapping[str, int]
) -> list[list[str]]:
    """Return the paragraphs that a summary prints around its table of estimates.

    They are the short verdict on the fit, the warnings that it leaves out, and the notes that it
    leaves out. `printed_numbers` maps each warning that was already printed on stderr to its number
    there. Such a warning is given by its number alone.
    """
    warnings = (*verdict.warnings, *notes_not_in_verdict(verdict, warnings))
    of_verdict = {printed_numbers[text] for text in verdict.warnings if text in printed_numbers}
    others = {
        printed_numbers[text] for text in (*warnings, *verdict.notes) if text in printed_numbers
    } - of_verdict
    reference = f"See {_warning_reference(of_verdict)} for the cause. " if of_verdict else ""
    reference += (
        f"See {'also ' if of_verdict else ''}{_warning_reference(others)}. " if others else ""
    )
    short, given = short_form(
        verdict, f"{reference}More details follow the table.", printed_numbers
    )
    given |= set(printed_numbers)
    return [
        short,
        [paragraph("Warning: ", text) for text in warnings if text not in given],
        [
            *(paragraph(f"{label}: ", text) for label, text in precision_points(verdict)),
            *(paragraph("Note: ", text) for text in verdict.notes if text not in given),
        ],
    ]


def render_summary(
    contents: Contents,
    verdict: Verdict,
    warnings: Iterable[str],
    printed_numbers: Mapping[str, int],
) -> Summary:
    """Lay out a result's title, verdict, facts, warnings and table of estimates as plain text.

    `printed_numbers` maps each warning that was already printed on stderr to its number there, by
    which the summary refers to it.
    """
    columns = ["estimate", "std_error", "lower", "upper", "note"]
    table = contents.tidy().loc[contents.estimates.main_names, columns]
    rows = [[name, *map(number, values), note] for name, *values, note in table.itertuples()]
    header, *body = aligned(
        [["", "estimate", "std. error", "[95%", "interval]", ""], *rows], left=(0, 5)
    )
    subtitle = contents.estimates.subtitle
    judgement, others, details = _around_the_table(verdict, warnings, printed_numbers)
    blocks = [
        [contents.title, *([paragraph("", subtitle)] if subtitle else [])],
        judgement,
        aligned(contents.facts().items(), left=(0, 1)),
        others,
        [header, "-" * len(header), *body],
        details,
        [paragraph("", closing_note) for closing_note in contents.closing_notes()],
    ]
    return Summary("\n\n".join("\n".join(block) for block in blocks if block))


def summary_html(
    title: str,
    verdict: Verdict,
    facts: Mapping[str, str],
    warnings: Iterable[str],
    closing_notes: Iterable[str],
    table: pd.DataFrame,
) -> str:
    """Lay out a result's verdict, facts and table of estimates as HTML, for a notebook.

    The full warnings and notes are folded away under "Details".
    """
    line = html.escape("; ".join(f"{name}: {value}" for name, value in facts.items()))
    headline, *short = short_form(verdict, "")[0][:-1]
    rest = [
        *(
            f"Warning: {text}"
            for text in (*verdict.warnings, *notes_not_in_verdict(verdict, warnings))
        ),
        *(f"{label}: {text}" for label, text in precision_points(verdict)),
        *(f"Note: {text}" for text in (*verdict.notes, *closing_notes)),
    ]
    top, more = (
        "".join(f"<li>{html.escape(' '.join(text.split()))}</li>" for text in texts)
        for texts in (short, rest)
    )
    body = table.to_html(na_rep="", float_format=number)
    head = f"<p><b>{title}</b></p><p><b>{headline}</b></p><ul>{top}</ul>"
    details = f"<details><summary>Details</summary><ul>{more}</ul></details>"
    return f"<div>{head}{details}<p>{line}</p>{body}</div>"
