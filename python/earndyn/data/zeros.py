"""A panel with its years of no earnings put back, for moments that count them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise

from earndyn.data.intake.account import Entry
from earndyn.data.intake.checks import ABOVE_ZERO, NO_FILLER
from earndyn.data.panel import Panel, panel_over, require_one_outcome, store_of
from earndyn.data.resampling import DRAWN
from earndyn.data.rules.spells import DropEdges
from earndyn.data.rules.statements import Rescale, Residualize, Rule, Trim
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.register import Register
from earndyn.support.errors import EarndynError

# These rules remove the very years that nonemployment and large changes consist of, or the levels.
_SKIPPED = Trim | DropEdges | Residualize | Rescale


def _has_lost_zeros(account: tuple[Entry, ...]) -> bool:
    """Return whether reading dropped any row for having no earnings."""
    return any(
        after.rows < before.rows and after.rule.endswith((ABOVE_ZERO, NO_FILLER))
        for before, after in pairwise(account)
    )


def with_zeros(panel: Panel, purpose: str) -> tuple[Panel, Sequence[Rule]]:
    """Return the panel of earnings in levels with its zeros, and the rules that it leaves out.

    The source is read again, and a zero gets the log earnings `LOG_OF_ZERO`. `purpose` names the
    analysis in error messages.
    """
    require_one_outcome(panel, purpose)
    store = store_of(panel)
    assert isinstance(store, Sample | Register)
    roles = store.roles
    if store.differences or roles.residual or roles.weeks or roles.hours:
        raise EarndynError(
            f"{purpose} needs levels of earnings, and not residuals, changes or rates of pay. Make "
            "the panel with earnings= and no weeks= or hours=, and do not call changes()."
        )
    # Rules in memory hold what they found, such as top codes, so zeros do not move those.
    found = store.rules if isinstance(store, Sample) else store.settled().recipe.fixed
    rules = [
        rule for rule in (*found, *store.rules[len(found) :]) if not isinstance(rule, _SKIPPED)
    ]
    skipped = [r for r in store.rules if isinstance(r, _SKIPPED) and not isinstance(r, Rescale)]
    schema = store.covariates.schema if isinstance(store, Sample) else store.recipe.schema
    if schema.keeps_zeros or not _has_lost_zeros(store.account):
        later = [rule for rule in store.later if not isinstance(rule, _SKIPPED)]
        return panel_over(store.with_later(later) if skipped else store), skipped
    if any(entry.rule == DRAWN for entry in store.account):
        raise EarndynError(
            f"This resample has lost its zero earnings. Pass the result of {purpose} to bootstrap."
        )
    schema = replace(schema, keeps_zeros=True)
    if isinstance(store, Register):
        recipe = replace(store.recipe, schema=schema)
        return panel_over(replace(store, recipe=recipe, rules=tuple(rules))), skipped
    as_read = replace(store.covariates, schema=schema, assigned={}, assigned_labels={})
    return panel_over(reduce(Sample.with_rule, rules, Sample.read(as_read))), skipped
