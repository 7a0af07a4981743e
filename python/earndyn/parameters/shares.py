"""Variances that are fixed as a share of the data's variance, as measurement error often is."""

import re
from collections.abc import Mapping
from typing import Any

from earndyn.data.panel import Panel, store_of
from earndyn.model.model import Model
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.design import Design
from earndyn.moments.sample import SampleMoments, moments_of, take_moments
from earndyn.support.errors import EarndynError

_SHARE = re.compile(r"\s*(\d{1,2}(\.\d*)?)\s*%\s*")


def _levels(data: Panel | SampleMoments, name: str) -> CrossSection:
    """Return the sums of squares of the outcomes' levels, or refuse data that hold only changes."""
    if isinstance(data, Panel) and not store_of(data).differences:
        return take_moments(data, Design(max_lag=0)).cross_section
    if isinstance(data, SampleMoments) and not data.design.differences:
        return moments_of(data).cross_section
    raise EarndynError(
        f"{name} is fixed as a share of the variance of levels, and these data hold only changes. "
        "Fix it at a number, or fit a panel of levels with Design(differences=...)."
    )


def with_shares_as_numbers(fix: Any, model: Model, data: Panel | SampleMoments) -> Any:
    """Return `fix` with each share, such as "13%", replaced by that share of a variance.

    The variance is that of the residuals of the parameter's outcome, over all people and years.
    """
    items = fix.items() if isinstance(fix, Mapping) and isinstance(model, Model) else ()
    shares = {k: m for k, v in items if isinstance(v, str) and (m := _SHARE.fullmatch(v))}
    for name, value in items:
        if isinstance(value, str) and "%" in value and name not in shares:
            raise EarndynError(f'{name} is {value!r}. Give a share under 100%, such as "15%".')
    if not shares:
        return fix
    section, numbers = _levels(data, next(iter(shares))), {}
    for name, share in shares.items():
        component, _, what = str(name).partition(".")
        if component not in model.components or what.partition("[")[0] != "var":
            raise EarndynError(
                f"Only a component's `var` can be fixed as a share, and {name!r} is none. Check "
                "the name, or give a number."
            )
        outcome = model.components[component].outcome
        place = section.outcomes.index(outcome) if outcome in section.outcomes else 0
        numbers[name] = float(share[1]) / 100 * section.each[place].variance
    return {**fix, **numbers}
