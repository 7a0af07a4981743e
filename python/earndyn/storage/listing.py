"""The listing for a disclosure review: each output file, and the fewest people behind it."""

import csv
import io
from collections.abc import Iterable
from typing import NamedTuple

from earndyn.data.panel import store_of
from earndyn.moments.sample import SampleMoments, moments_of
from earndyn.moments.shown_sums import ShownSums, smallest_piece
from earndyn.results.contents import has_model
from earndyn.results.result import Result, contents_of, model_contents_of
from earndyn.support.categories import DisclosureWarning
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import EarndynError, listing, warn

UNCHECKED = "not written by this run, and not checked"


class Listed(NamedTuple):
    """One row of the listing: a file, what it holds, and the fewest people behind its numbers.

    `smallest_count` is for sums of earnings, and `smallest_head_count` for counts of people.
    """

    file: str
    holds: str
    smallest_count: int | None = None  # None where it holds no earnings.
    smallest_head_count: int | None = None


def listing_text(rows: Iterable[Listed]) -> str:
    """Return the list of output files for a disclosure review as CSV text, with a header.

    Each row says what a file holds, and the fewest people behind its numbers.
    """
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([Listed._fields, *rows])
    return text.getvalue()


def disclosure_of(result: SampleMoments | Result) -> DisclosurePolicy:
    """Return the disclosure policy under which a result was made."""
    if isinstance(result, SampleMoments):
        return moments_of(result).disclosure
    return contents_of(result).estimates.sample.disclosure


def shown_sums_of(result: SampleMoments | Result) -> ShownSums:
    """Return the sums over people that sample moments or a model's result reveal."""
    if isinstance(result, SampleMoments):
        return moments_of(result).shown_sums
    return model_contents_of(result).estimates.shown_sums


def listed_result(name: str, result: SampleMoments | Result) -> Listed:
    """Describe a result saved in the file `name`, as a row of the list for a disclosure review.

    The row says what the file holds, and the fewest people behind its sums and its head counts.
    """
    if isinstance(result, Result) and not has_model(contents := contents_of(result)):
        return Listed(name, contents.title.lower(), result.smallest_count)
    heads = max(round(shown_sums_of(result).entries["count"].min()), 1)
    holds = "sample moments" if isinstance(result, SampleMoments) else contents_of(result).title
    return Listed(name, f"{holds.lower()}, and head counts by cohort", result.smallest_count, heads)


def require_no_differencing(
    all_shown_sums: dict[str, ShownSums], min_count: int, is_binding: bool
) -> int:
    """Check that subtracting one model's moments from another's discloses no small group.

    Return the fewest people that several models of one sample single out in that way. Fewer than
    `min_count` is an error if `is_binding`, which means that the minimum was set for the panel and
    so for all that is made of it. Otherwise it gives a warning.
    """
    smallest = smallest_piece(list(all_shown_sums.values()))
    if smallest < min_count:
        message = (
            f"The cells of {listing(map(repr, all_shown_sums))} differ by fewer than {min_count} "
            "people, whose earnings would follow by subtraction. Give the models the same age "
            "groups and by=, or leave out the ages or cohorts that have few people."
        )
        if is_binding:
            raise EarndynError(message)
        warn(message, category=DisclosureWarning)
    return smallest


def smallest_together(results: dict[str, Result], min_count: int) -> int:
    """Return the fewest people that the results single out when they are shown together.

    This is a check of confidentiality: subtracting one result's sums from another's can reveal a
    few people's earnings. Results of the same sample are checked against each other by
    `require_no_differencing`. With a `min_count` of one, each result is counted alone.
    """
    samples: dict[object, dict[str, ShownSums]] = {}
    for name, result in results.items():
        estimates = model_contents_of(result).estimates
        samples.setdefault(estimates.sample.sample_key, {})[name] = estimates.shown_sums
    panels = [contents_of(r).estimates.sample.panel for r in results.values()]
    is_binding = any(panel and store_of(panel).disclosure.is_active for panel in panels)
    if min_count == 1:
        return min(
            smallest_piece([r])
            for all_shown_sums in samples.values()
            for r in all_shown_sums.values()
        )
    return min(
        require_no_differencing(of_sample, min_count, is_binding) for of_sample in samples.values()
    )
