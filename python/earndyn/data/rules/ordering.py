"""Reordering rules, so that rows dropped as top-coded do not count as gaps in a spell."""

from collections.abc import Sequence

from earndyn.data.readers.source import plain_name
from earndyn.data.rules.spells import DropEdges
from earndyn.data.rules.statements import Assign, Deflate, Rule, Where, Within, assigned_names
from earndyn.data.rules.top_codes import TopCodes
from earndyn.support.errors import EarndynError


def _judges_each_row_alone(rule: Rule) -> bool:
    """Return whether a rule treats each row without regard to any other row."""
    if isinstance(rule, Where):
        return not rule.condition.reads_other_rows
    if isinstance(rule, Assign):
        return not rule.expression.reads_other_rows
    return isinstance(rule, Within | Deflate)


def before_top_codes(edges: DropEdges, rules: Sequence[Rule]) -> list[Rule] | None:
    """Return the rules with `edges` added and the rule for top codes moved after it.

    A row that is dropped as top-coded must not count as a gap in a person's record. The result is
    None if `edges` can simply come last. An error is raised if a rule in between depends on other
    rows or replaces the column of codes, so that the move would change its result.
    """
    place = next((i for i, rule in enumerate(rules) if isinstance(rule, TopCodes)), None)
    if place is None:
        return None
    codes, between = rules[place], rules[place + 1 :]
    assert isinstance(codes, TopCodes)
    if codes.imputes and not all(isinstance(rule, Deflate) for rule in between):
        # Imputing leaves no gap, and its tail is fitted to the rows before those rules.
        return None
    is_reassigned = isinstance(codes.at, str) and plain_name(codes.at) in assigned_names(between)
    if is_reassigned or not all(map(_judges_each_row_alone, between)):
        raise EarndynError(
            "Rows that were dropped as top-coded would count as gaps. Call drop_edges before "
            "top_codes."
        )
    return [*rules[:place], *between, edges, codes]
