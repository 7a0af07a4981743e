"""The result of a test."""

from collections.abc import Collection
from dataclasses import dataclass

from earndyn.results.estimates import Estimates
from earndyn.support.categories import ConvergenceWarning, InferenceWarning
from earndyn.support.display import Summary
from earndyn.support.errors import warn
from earndyn.support.messages import Message
from earndyn.support.text import paragraph

# What to tell the reader of a test whose `distribution` contains each of these phrases.
_EXPLANATIONS = {
    "weighted chi-squared": (
        "Under the null, the statistic is a sum of independent chi-squared(1) variables (the "
        "terms), each times an estimated weight. The weights can be far below one, so a small "
        "statistic can have a tiny p-value. Read the p-value, and not the size of the statistic."
    ),
    "with normal shocks": (
        "The p-value with normal shocks is that of the usual likelihood-ratio test, which holds "
        "only if shocks are normal."
    ),
    "multiplier bootstrap": (
        "Each draw recomputes the statistic with a random sign on each person's or cluster's "
        "moment contribution. The p-value is about the share of draws that reach the statistic, "
        "and is never below 1 / (draws + 1)."
    ),
    " times ": "The factor on the chi-squared is a Bartlett correction for small groups.",
    "after scaling": (
        "The statistic is rescaled and compared with an F distribution (Hotelling's test), which "
        "allows for the number of clusters or resamples."
    ),
    "C(alpha)": (
        "C(alpha) marks Neyman's score test. It replaces the Wald test because some estimate, "
        "tested or not, is at a bound or has a wider interval than its standard error suggests."
    ),
    "one-sided": "Only a large positive statistic speaks against the null.",
}


def explanations_of(distributions: Collection[str]) -> list[str]:
    """Return sentences that explain whatever is unusual in the `distribution` of some tests."""
    return [
        explanation
        for phrase, explanation in _EXPLANATIONS.items()
        if any(phrase in distribution for distribution in distributions)
    ]


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The statistic and p-value of a hypothesis test, with its null and any caveats.

    Attributes
    ----------
    statistic, pvalue : float
        Large statistics speak against the null.
    null : str
        The null hypothesis, in words.
    distribution : str
        The distribution from which the p-value comes.
    notes : tuple of str
        Reasons to doubt the p-value, which were also given as warnings.
    """

    statistic: float
    pvalue: float
    null: str
    distribution: str
    notes: tuple[str, ...] = ()

    def summary(self) -> str:
        """Return the null, the statistic, the p-value, its distribution and the notes as text."""
        name = self.distribution.replace(", 1 terms", ", 1 term").replace(", 1 draws", ", 1 draw")
        lines = [
            paragraph("Null: ", self.null),
            f"Statistic {self.statistic:.4g}, p-value {self.pvalue:.3g}",
            paragraph("Distribution: ", " ".join([f"{name}.", *explanations_of([name])])),
            *(paragraph("Note: ", note) for note in self.notes),
        ]
        return Summary("\n".join(lines))

    __repr__ = summary


def build_test_result(
    statistic: float,
    pvalue: float,
    null: str,
    distribution: str,
    notes: list[str],
    *all_estimates: Estimates,
) -> HypothesisTest:
    """Build a `HypothesisTest`, and give each of its `notes` as a warning.

    A note is added if any of the tested estimates did not converge.
    """
    if not all(estimates.converged for estimates in all_estimates):
        text = "A fit did not converge, so the test is not to be trusted."
        notes = [Message.of(text, ConvergenceWarning), *notes]
    warn(*notes, category=InferenceWarning)
    return HypothesisTest(float(statistic), float(pvalue), null, distribution, tuple(notes))


def on_bound_note(names: str) -> str:
    """Return the note that a p-value is conservative, as the null puts `names` on a bound."""
    return (
        f"The null puts {names} on a bound, which the estimate cannot cross. The p-value is then "
        "conservative: with one such parameter and no other restriction, the right p-value is "
        "about half of the reported one."
    )
