"""Linear equations among named parameters, read from text. Nothing in it is run."""

import ast
import re
from collections.abc import Sequence

import numpy as np

from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError, suggestion

_NAME = re.compile(r"[^\W\d]\w*\.[^\W\d]\w*(?:\s*\[[^\]]*\])?")
_RANGE = re.compile(r"(.*[\[,])(\d*):(\d*)\]")
_EXAMPLE = 'Write one as "permanent.var[1980] = permanent.var[1981]".'


class _Reader:
    """An expression is a row for each parameter that it stands for: weights, then a constant."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text = text
        self.names = names
        self.found: list[Floats] = []

    def refusal(self, reason: str) -> EarndynError:
        return EarndynError(f"The restriction {self.text!r} {reason}")

    def _members(self, name: str) -> list[int]:
        if name in self.names:
            return [self.names.index(name)]
        if not (match := _RANGE.fullmatch(name)):
            starts = f"{name[:-1]}," if name.endswith("]") else f"{name}["
            return [i for i, other in enumerate(self.names) if other.startswith(starts)]
        pattern = re.compile(re.escape(match[1]) + r"(\d+)\]")
        return [
            i
            for i, other in enumerate(self.names)
            if (label := pattern.fullmatch(other))
            and float(match[2] or 0) <= float(label[1]) <= float(match[3] or "inf")
        ]

    def _placeholder(self, match: re.Match[str]) -> str:
        name = re.sub(r"\s*([\[\],:])\s*", r"\1", match[0])
        if not (members := self._members(name)):
            hint = suggestion(name, self.names)
            raise self.refusal(f"names {name}, and the model has no such parameter. {hint}")
        self.found.append(np.eye(len(self.names) + 1)[members])
        return f" _{len(self.found) - 1} "

    def paired(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        if len(a) != len(b) and min(len(a), len(b)) > 1:
            raise self.refusal(
                f"pairs {len(a)} parameters with {len(b)}. Give as many on each side, or one."
            )
        return a, b

    def _value(self, node: ast.expr) -> Floats:
        match node:
            case ast.Name(name) if name[1:].isdecimal() and int(name[1:]) < len(self.found):
                return self.found[int(name[1:])]
            case ast.Constant(int() | float() as number):
                return np.append(np.zeros(len(self.names)), float(number))[None]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.Call(ast.Name("mean" | "sum" as how), [_, *_] as items, []):
                rows = np.vstack([self._value(item) for item in items])
                return rows.sum(axis=0, keepdims=True) / (len(rows) if how == "mean" else 1)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                a, b = self.paired(self._value(left), self._value(right))
                return a - b if isinstance(sign, ast.Sub) else a + b
            case ast.BinOp(left, ast.Mult() | ast.Div() as how, right):
                a, b = self._value(left), self._value(right)
                if not b[:, :-1].any():
                    return a * b[0, -1] if isinstance(how, ast.Mult) else a / b[0, -1]
                if not a[:, :-1].any() and isinstance(how, ast.Mult):
                    return b * a[0, -1]
                raise self.refusal("is not linear. Multiply and divide only by numbers.")
        raise self.refusal(f"may hold only parameters, numbers, + - * /, mean and sum. {_EXAMPLE}")

    def sides(self) -> list[Floats]:
        sides = re.split("==?", _NAME.sub(self._placeholder, self.text))
        try:
            with np.errstate(all="ignore"):
                return [self._value(ast.parse(side.strip(), mode="eval").body) for side in sides]
        except EarndynError:
            raise
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
            raise self.refusal(f"cannot be read. {_EXAMPLE}") from error


def equations_in(text: str, names: Sequence[str]) -> Floats:
    """Rows of weights and a constant, each of which sums to zero."""
    reader = _Reader(text, names)
    first, *others = reader.sides()
    rows = [np.subtract(*reader.paired(side, first)) for side in others] or [first[1:] - first[0]]
    found = np.vstack(rows)
    if not np.isfinite(found).all():
        raise reader.refusal("has a number that is not finite. Check its divisions.")
    if not found[:, :-1].any():
        raise reader.refusal(f"restricts nothing. {_EXAMPLE}")
    return found
