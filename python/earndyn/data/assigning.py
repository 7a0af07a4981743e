"""Turning a name and an expression given to Panel.assign into the rule that adds the column."""

from earndyn.data.expressions.condition import Expression
from earndyn.data.intake.columns import Roles
from earndyn.data.readers.source import plain_name
from earndyn.data.rules.statements import Assign, derived_from
from earndyn.data.stores.store import Store
from earndyn.support.errors import EarndynError


def _reserved_names(roles: Roles) -> set[str]:
    """Return the columns that the panel was made from, and the names it gives them in a frame."""
    names = [*roles.labels, roles.year, *roles.measures, "id", "year", "residual"]
    is_used = {
        "log_earnings": roles.residual is None,
        "age": roles.age or roles.birth_year,
        "weight": roles.weight,
        "cluster": roles.clusters,
    }
    return {*map(plain_name, names), *filter(is_used.get, is_used)}


def assignment(store: Store, name: str, text: str) -> Assign:
    """Parse the expression `text`, and return the rule that adds it as the column `name`.

    The name must not be empty, nor one that the panel uses for its ids, years, earnings or the
    like.
    """
    roles = store.roles
    if not plain_name(name):
        raise EarndynError(f"The column for {text!r} has no name. Give it one.")
    if plain_name(name) in _reserved_names(roles):
        raise EarndynError(
            f"Cannot assign to {name!r}. The panel has already taken its ids, years, ages, "
            "earnings and weights from the file, and an assignment would not change them. Give "
            "the new column another name."
        )
    private = derived_from([*roles.ids, *roles.clusters], store.rules)
    expression = Expression(text, store.has_column, private, name)
    return Assign(name, expression, expression.column_types)
