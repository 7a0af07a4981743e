"""A condition on rows, as in where="male == 1"."""

import ast
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np

from earndyn.data.expressions import evaluation
from earndyn.data.expressions.evaluation import Columns, Evaluation
from earndyn.data.expressions.syntax import (
    HasColumn,
    NotAllowedError,
    Token,
    tokens_of,
    tree_of,
    written,
)
from earndyn.data.readers.cells import Reading
from earndyn.data.readers.source import plain_name
from earndyn.support.arrays import Flags
from earndyn.support.errors import EarndynError, require_type
from earndyn.support.remarks import Remark, counted

HIDDEN = "..."
_FUNCTIONS = (*evaluation.FUNCTIONS, *evaluation.MEMBERSHIP, *evaluation.MISSINGNESS)


def _starts_comment(previous: Token | None, mark: Token, rest: str) -> bool:
    if previous and previous.kind == "name" and not mark.is_spaced and re.match(r"\w", rest):
        raise NotAllowedError(
            f"the # after {previous} would start a comment. Put a space before a comment, and a "
            "name with # in `backticks`"
        )
    return True


class Condition:
    """True, false or unknown for each row: a comparison with a missing value is unknown."""

    def __init__(self, text: str, has_column: HasColumn, ids: Collection[str]) -> None:
        require_type("where=", text, str, 'Write a condition such as "male == 1".')
        self.text = text
        with self._explained():
            tokens = tokens_of(text, _starts_comment)
            self.tree = tree_of(tokens, has_column)
            evaluation.require_known_calls(self.tree, _FUNCTIONS)
        self.readings = evaluation.readings_of([self.tree])
        self.shown = self._shown(tokens, ids)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except NotAllowedError as error:
            raise EarndynError(
                f"Cannot use where={self.text!r}: {error}. A condition may hold columns, numbers, "
                "quoted text, arithmetic, comparisons (== for equality), in [...], and, or, not, "
                f"and the functions {', '.join(_FUNCTIONS)}."
            ) from error

    def holds(self, columns: Columns, n_rows: int) -> tuple[Flags, list[Remark]]:
        """Where it is true, and what is to be said of that."""
        with self._explained():
            truth = Evaluation(columns, n_rows).truth(self.tree)
        fate = f" rows were dropped because a missing value leaves '{self.shown}' undecided."
        return truth.to_numpy(dtype=bool, na_value=False), [
            counted("", truth.isna().sum(), fate),
            evaluation.unmatched_text([self.tree], columns, self.shown),
        ]

    def _shown(self, tokens: list[Token], ids: Collection[str]) -> str:
        """A condition that picks people or clusters by id goes into reports without its values."""
        if set(map(plain_name, ids)).isdisjoint(map(plain_name, self.readings)):
            return self.text
        hidden = ("number", "text")
        return written([t._replace(text=HIDDEN) if t.kind in hidden else t for t in tokens])

    @property
    def numbers(self) -> list[float]:
        """Those that it holds, and that the user therefore knows of."""
        nodes = list(ast.walk(self.tree))
        signed = [node for node in nodes if isinstance(node, ast.UnaryOp)]
        negated = {id(node.operand) for node in signed if isinstance(node.op, ast.USub)}
        return [
            -node.value if id(node) in negated else node.value
            for node in nodes
            if isinstance(node, ast.Constant) and isinstance(node.value, int | float)
        ]


class Equals:
    """The condition that a column has one value, which need not have a form in text."""

    def __init__(self, name: str, value: float | str) -> None:
        self.name = name
        self.value = value
        self.readings = {name: Reading.TEXT if isinstance(value, str) else Reading.VALUES}
        self.numbers = [] if isinstance(value, str) else [value]
        self.shown = f"{name} == {value!r}"

    def holds(self, columns: Columns, n_rows: int) -> tuple[Flags, list[Remark]]:
        return (columns[self.name] == self.value).to_numpy(dtype=bool, na_value=False), []
