"""The terms that a formula stands for, in the notation of R or of Stata.

Formulaic's own parser is not used, because it drops what it cannot express: age*age, a power of a
call, a term that is subtracted but absent.
"""

import ast
import re
from dataclasses import dataclass, field
from functools import partial

from earndyn.data.expressions.syntax import HasColumn, column_name, tree_of
from earndyn.data.expressions.tokens import NotAllowedError, Token, tokens_of, written
from earndyn.support.errors import EarndynError
from earndyn.support.limits import MAX_REGRESSORS, require_at_most

_PREFIXED = re.compile(r"(i|ibn|i?b\d+|c|i?\d+)\.(.+)")
_MOST_BRACKETS = 50


@dataclass(frozen=True, order=True)
class Factor:
    key: str
    tree: ast.expr = field(compare=False)

    @classmethod
    def of(cls, tree: ast.expr) -> "Factor":
        return cls(ast.dump(tree), tree)


Term = tuple[Factor, ...]  # A factor may be repeated. The intercept has none.


def _call(function: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), [argument], [])


def is_category(tree: ast.expr) -> bool:
    return isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "C"


def _distinct(terms: list[Term]) -> list[Term]:
    found: dict[Term, Term] = {}
    for term in terms:
        repeats = [i for i, f in enumerate(term) if is_category(f.tree) and f in term[:i]]
        term = tuple(factor for i, factor in enumerate(term) if i not in repeats)
        found.setdefault(tuple(sorted(term)), term)
    require_at_most(len(found), MAX_REGRESSORS, "first-stage terms", "Use a smaller formula.")
    return list(found.values())


def _products(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct([a + b for a in left for b in right])


def _starts_comment(has_column: HasColumn, previous: Token | None, mark: Token, rest: str) -> bool:
    """Otherwise it is Stata's interaction."""
    word = re.split(r"[^\w.]", rest.lstrip())[0]
    if previous is None:
        return True
    if not mark.is_spaced or _PREFIXED.fullmatch(word):
        return False
    if word and has_column(word) and re.fullmatch(r"\s*[\w.]+\s*([-+#*:].*)?", rest):
        raise NotAllowedError(
            f"'{mark} {word}' could be a comment or an interaction. Write an interaction without "
            "spaces, or the comment on a line of its own"
        )
    return True


class TermParser:
    """From the loosest operator to the tightest: + -, then * /, then : and #, then powers."""

    def __init__(self, text: str, has_column: HasColumn) -> None:
        self.has_column = has_column
        self.tokens = tokens_of(text, partial(_starts_comment, has_column))
        self.position = int(bool(self.tokens) and self.tokens[0].is_mark("~"))
        self.has_intercept = True
        self.ratios: list[tuple[Factor, str]] = []  # a/b, where a may be a number.
        self.terms = self._sum(0) if self._ahead() else []
        if ahead := self._ahead():
            if ahead.is_mark("~"):
                raise EarndynError(
                    f"Give only the right-hand side of {text!r}: the panel knows its earnings."
                )
            raise NotAllowedError(
                f"it cannot be parsed at '{ahead}'. Arithmetic and comparisons go inside I(...)"
            )
        self.terms = [term for term in self.terms if term]

    def _ahead(self, offset: int = 0) -> Token | None:
        position = self.position + offset
        return self.tokens[position] if 0 <= position < len(self.tokens) else None

    def _is_at(self, *marks: str, offset: int = 0) -> bool:
        token = self._ahead(offset)
        return token is not None and token.is_mark(*marks)

    def _take(self, *marks: str) -> str | None:
        if not self._is_at(*marks):
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def _since(self, start: int) -> str:
        return written(self.tokens[start : self.position])

    def _sum(self, depth: int) -> list[Term]:
        """Stata's spaces add too."""
        if depth > _MOST_BRACKETS:
            raise NotAllowedError("it is nested too deeply")
        terms: list[Term] = []
        first = self.position
        while True:
            signs = list(iter(lambda: self._take("+", "-"), None))
            is_added = signs.count("-") % 2 == 0
            start = self.position
            ahead = self._ahead()
            is_alone = not self._is_at("*", ":", "/", "**", "^", offset=1)
            if ahead and ahead.kind == "number" and ahead.text in ("0", "1") and is_alone:
                self.position += 1
                self.has_intercept = is_added == (ahead.text == "1")
                terms += [()] * self.has_intercept
                if depth and not self.has_intercept:
                    raise self._arithmetic(first)
            elif is_added:
                terms = _distinct(terms + self._product(depth))
            else:
                removed = {tuple(sorted(term)) for term in self._product(depth)}
                rest = [term for term in terms if tuple(sorted(term)) not in removed]
                if len(rest) == len(terms):
                    raise NotAllowedError(
                        f"- {self._since(start)} takes out a term that is not there. For a "
                        "difference, write I(a - b)"
                    )
                terms = rest
            ahead = self._ahead()
            if ahead is None or (ahead.kind == "mark" and not ahead.is_mark("+", "-")):
                return terms

    def _arithmetic(self, start: int) -> NotAllowedError:
        return NotAllowedError(
            f"outside I(...), {self._since(start)} is not arithmetic, and a number is no term. "
            "Write it as in I(age - 40) or I(age / 10)"
        )

    def _product(self, depth: int) -> list[Term]:
        start = self.position
        terms = self._interaction(depth)
        while mark := self._take("*", "/", "%in%"):
            others = self._interaction(depth)
            if mark == "*":
                terms = _distinct(terms + others + _products(terms, others))
                continue
            outer, inner = (terms, others) if mark == "/" else (others, terms)
            every = tuple(dict.fromkeys(factor for term in outer for factor in term))
            if mark == "/" and len(every) == 1:
                self.ratios.append((every[0], self._since(start)))
            terms = _distinct(outer + _products([every], inner))
        return terms

    def _interaction(self, depth: int) -> list[Term]:
        terms = self._power(depth)
        while mark := self._take(":", "#", "##"):
            others = self._power(depth)
            products = _products(terms, others)
            terms = _distinct(terms + others + products) if mark == "##" else products
        return terms

    def _power(self, depth: int) -> list[Term]:
        start = self.position
        terms = self._atom(depth)
        base = self._since(start)
        if not self._take("**", "^"):
            return terms
        exponent = self._ahead()
        self.position += 1
        terms = [term for term in terms if term]
        if len(terms) < 2 or exponent is None or not re.fullmatch("[1-9][0-9]?", exponent.text):
            power = exponent or 2
            raise EarndynError(
                f"In a formula, {self._since(start)} is just {base}, not a power. "
                f"Write I({base}**{power}) or poly({base}, {power})."
            )
        # As in R, (a + b)**2 is a + b + a:b, with no squares.
        found = terms
        for _ in range(int(exponent.text) - 1):
            found = _distinct([tuple(dict.fromkeys(term)) for term in _products(found, terms)])
        return found

    def _enclosed(self, opening: str, closing: str) -> list[Token]:
        start = self.position
        depth = 0
        while token := self._ahead():
            self.position += 1
            depth += token.is_mark(opening) - token.is_mark(closing)
            if depth == 0:
                return self.tokens[start : self.position]
        raise NotAllowedError(f"a {opening} is not closed")

    def _atom(self, depth: int) -> list[Term]:
        start = self.position
        token = self._ahead()
        if self._take("("):
            terms = self._sum(depth + 1)
            if not self._take(")"):
                raise NotAllowedError("a ( is not closed. Comparisons go inside I(...)")
            return terms
        if self._is_at("{"):
            tree = _call("I", tree_of(self._enclosed("{", "}")[1:-1], self.has_column))
            return [(Factor.of(tree),)]
        if token is None or token.kind in ("mark", "text"):
            where = f"before {token}" if token else "at the end"
            raise NotAllowedError(f"a term is missing {where}")
        self.position += 1
        if token.kind == "number":
            if not self._is_at(":") and not self._is_at(":", offset=-2):
                raise self._arithmetic(max(start - 2, 0))
            tree = _call("I", tree_of([token], self.has_column))
        elif token.kind == "name" and self._is_at("("):
            if token.text.endswith("."):
                raise NotAllowedError(f"{token}(...) is not known. Give each name its prefix")
            tree = tree_of([token, *self._enclosed("(", ")")], self.has_column)
            if token.text == "cut":  # Bins are categories, as in R.
                tree = _call("C", tree)
        else:
            tree = self._variable(token)
        return [(Factor.of(tree),)]

    def _variable(self, token: Token) -> ast.expr:
        prefixed = token.kind == "name" and _PREFIXED.fullmatch(token.text)
        if prefixed and not self.has_column(token.text):
            prefix, name = prefixed[1], ast.Name(prefixed[2])
            if (level := prefix.removeprefix("i")).isdecimal():
                return _call("I", ast.Compare(name, [ast.Eq()], [ast.Constant(float(level))]))
            return name if prefix == "c" else _call("C", name)
        name = ast.Name(column_name(token, self.has_column))
        # Beside a #, Stata takes a name with no prefix for a category.
        is_crossed = self._is_at("#", "##") or self._is_at("#", "##", offset=-2)
        return _call("C", name) if is_crossed else name
