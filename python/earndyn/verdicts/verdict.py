"""The verdict on a fit, as users see it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from earndyn.support.display import Summary
from earndyn.support.findings import Finding
from earndyn.support.text import paragraph

_HEADLINES = {
    "sound": "If the model is right, the data determine it and its intervals hold.",
    "weak": "Quote the intervals, and build nothing on what is listed as weak.",
    "doubtful": "Do not quote these estimates before you have dealt with the warnings.",
}


@dataclass(frozen=True, repr=False)
class Verdict:
    """What a fit determines well, what it does not, and what to do.

    Attributes
    ----------
    well_determined, weak : tuple of str
        Families of parameters, the split of the variance, and the fit to the data.
    warnings : tuple of str
        What puts estimates or their intervals in doubt, each with its remedy.
    notes : tuple of str
        What else a reader should know.
    """

    well_determined: tuple[str, ...]
    weak: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def level(self) -> str:
        """Either "sound", "weak" or, with any warning, "doubtful"."""
        return "doubtful" if self.warnings else "weak" if self.weak else "sound"

    @property
    def headline(self) -> str:
        """The level, with what it means."""
        return f"Verdict: {self.level}. {_HEADLINES[self.level]}"

    def to_dict(self) -> dict[str, Any]:
        """All of it as plain data, as `--json` prints it."""
        lists = {name: list(texts) for name, texts in vars(self).items()}
        return {"level": self.level, "headline": self.headline, **lists}

    def summary(self) -> str:
        """All of it as text."""
        points = (paragraph(f"{label}: ", text) for label, text in points_of(self))
        return Summary("\n".join([paragraph("", self.headline), *points]))

    __repr__ = summary


def extended(verdict: Verdict, findings: Iterable[Finding]) -> Verdict:
    findings = list(dict.fromkeys(findings))
    return replace(
        verdict,
        warnings=(*verdict.warnings, *(text for text, warns in findings if warns)),
        notes=(*verdict.notes, *(text for text, warns in findings if not warns)),
    )


def points_of(verdict: Verdict) -> list[tuple[str, str]]:
    """Labels and texts, in the order in which they are shown."""
    precise = "Narrow intervals" if verdict.warnings else "Well determined"
    lists = [(precise, verdict.well_determined), ("Weak", verdict.weak)]
    return [
        *(("Warning", text) for text in verdict.warnings),
        *((label, ", ".join(names) + ".") for label, names in lists if names),
        *(("Note", text) for text in verdict.notes),
    ]
