"""Sample moments in a saved file. The keys here are the format: never rename one."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from earndyn.data.intake.account import Entry
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.design import Design
from earndyn.moments.mix import AgeMix
from earndyn.moments.moments import Moments, Published
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.messages import DataMessage

_MIX = ("order", "start", "birth", "years", "share", "differences")
_SECTION = ("births", "waves", "has_ages", "count", "weight", "square", "cube")
_IF_TRUE = ("stratified", "weighted_by_year")  # A file lacks these where they are false.
_MOMENTS = (
    "group",
    "count",
    "weight",
    "sample",
    "weighted",
    "clustered",
    "corrected",
    "covariance",
)


def _require_shape(content: dict[str, Any], names: Iterable[str], shape: tuple[int, ...]) -> None:
    """Raise ValueError if a named array in `content` is not None and has another shape."""
    for name in names:
        if content[name] is not None and content[name].shape != shape:
            raise ValueError(f"its {name} has the wrong size")


def write_section(section: CrossSection) -> dict[str, Any]:
    """Return a cross-section, with those of any other outcomes, as a dictionary to save."""
    content = {name: getattr(section, name) for name in _SECTION}
    return content | {
        "outcomes": section.outcomes,
        "others": list(map(write_section, section.others)),
    }


def read_section(content: dict[str, Any], outcome: int = 0) -> CrossSection:
    """Rebuild a cross-section from the dictionary of `write_section`, checking its shapes."""
    shape = (*content["births"].shape, *content["waves"].shape)
    _require_shape(content, ("count", "weight", "square", "cube"), shape)
    return CrossSection(
        **{name: content[name] for name in _SECTION},
        outcomes=tuple(content.get("outcomes", ())),
        outcome=outcome,
        others=tuple(
            read_section(other, i) for i, other in enumerate(content.get("others", ()), 1)
        ),
    )


def read_account(rows: Iterable[list[Any]]) -> tuple[Entry, ...]:
    """Rebuild the saved account of the rows and people left after each sample rule."""
    return tuple(Entry(*row) for row in rows)


def write_moments(moments: Moments) -> dict[str, Any]:
    """Return sample moments as a dictionary to save.

    The cohorts' yearly moments (the cross-section) are saved as disclosure control allows them to
    be shown.
    """
    return {
        "design": dataclasses.asdict(moments.design),
        "age_mix": {name: getattr(moments.mix, name) for name in (*_MIX, "outcomes")},
        "published": moments.published,
        "cross_section": write_section(moments.shown_sums.shown_section),
        "account": moments.account,
        "warnings": moments.warnings,
        "min_count": moments.disclosure.min_count,
        "smallest_count": moments.smallest_count(),
        "allowed_rules": moments.allowed_rules,
        "covariance_for_weights": moments.covariance_for_weights,
        **{name: getattr(moments, name) for name in _MOMENTS},
        "presence": moments.inclusion,
        **{name: True for name in _IF_TRUE if getattr(moments, name)},
    }


def read_moments(content: dict[str, Any]) -> Moments:
    """Rebuild sample moments from the dictionary of `write_moments`, checking its shapes."""
    mix = content["age_mix"]
    cells, entries = len(mix["order"]), int(mix["start"][-1])
    _require_shape(mix, ("start",), (cells + 1,))
    _require_shape(mix, ("birth", "share"), (entries,))
    _require_shape(mix, ("years",), (3, entries))
    _require_shape(mix, mix.keys() & {"outcomes"}, (2, entries))
    _require_shape(content, ("group", "count", "weight", "sample"), (cells,))
    _require_shape(
        content, content.keys() & {"covariance", "covariance_for_weights"}, (cells, cells)
    )
    _require_shape(content, ("presence",), (cells, 2 * cells))
    return Moments(
        design=Design(**content["design"]),
        mix=AgeMix(**{name: mix[name] for name in _MIX}, outcomes=mix.get("outcomes")),
        published=content.get("published") and Published(*content["published"]),
        cross_section=read_section(content["cross_section"]),
        account=read_account(content["account"]),
        warnings=tuple(map(DataMessage, content["warnings"])),  # They were screened on saving.
        disclosure=DisclosurePolicy(content["min_count"]),
        saved_smallest=content.get("smallest_count"),  # Version 1 has none, nor the next two.
        allowed_rules=tuple(content.get("allowed_rules", ())),
        covariance_for_weights=content.get("covariance_for_weights"),
        **{name: content[name] for name in _MOMENTS},
        inclusion=content["presence"],
        **{name: content.get(name, False) for name in _IF_TRUE},
    )
