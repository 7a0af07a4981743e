"""Parsers that turn the text of a command-line flag into its value.

When a parser raises ValueError, argparse quotes the parser's name to the user.
"""

import argparse
import re
import tomllib
from typing import Any


def literal(text: str) -> Any:
    """Parse a flag's text as a number, true, false, none, a list with commas, or else a string."""
    text = text.strip()
    if "," in text or text.startswith("["):
        return [literal(part) for part in text.strip("[]").split(",") if part.strip()]
    try:
        return (
            tomllib.loads(f"value = {text.lower()}")["value"]
            if not text.startswith(("'", '"'))
            else text.strip("'\"")
        )
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return None if text.lower() == "none" else text


def span(text: str) -> list[int]:
    """Parse a range such as "30-59" into [30, 59]. A lone number is both of its limits."""
    if not (match := re.fullmatch(r"\s*(\d+)\s*(?:[-:\u2013]\s*(\d+)\s*)?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range such as 30-59")
    return [int(match[1]), int(match[2] or match[1])]


def spans(text: str) -> list[list[int]]:
    """Parse ranges separated by commas, such as "30-39,40-49", into [[30, 39], [40, 49]]."""
    return [span(part) for part in text.split(",")]


def assignment(text: str) -> tuple[str, Any]:
    """Parse "NAME=VALUE" into the name and the value, which is read by `literal`."""
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), literal(value)


def named_expression(text: str) -> tuple[str, str]:
    """Split "NAME=EXPRESSION" into the name and the text of the expression."""
    if not (match := re.fullmatch(r"(?s)\s*([^=<>!~]*[^=<>!~\s])\s*=(?!=)\s*(\S.*)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=EXPRESSION")
    return match[1], match[2]


def _name_value_pairs(text: str) -> list[tuple[str, str]]:
    """Split "NAME=VALUE,NAME=VALUE" into pairs of a name and the text of its value."""
    pairs = [part.partition("=") for part in text.split(",")]
    if not all(name.strip() and equals for name, equals, _ in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE,NAME=VALUE")
    return [(name.strip(), value) for name, _, value in pairs]


def numbers_by_name(text: str) -> list[Any]:
    """Parse "1=1999,2=2001" into (name, number) pairs, or "1999,2001" into plain numbers."""
    if "=" in text:
        return [(name, literal(value)) for name, value in _name_value_pairs(text)]
    return [literal(part) for part in text.split(",")]


def places(text: str) -> list[tuple[str, list[int]]]:
    """Parse "id=1-5,year=6-9" into each column's name and its positions in a fixed-width line."""
    return [(name, span(value)) for name, value in _name_value_pairs(text)]


def named_columns(text: str) -> tuple[str, list[str] | dict[str, str]]:
    """Parse "NAME=2001:A,2003:B" into a name and its column by year, or "NAME=A,B" into stubs."""
    name, listed = named_expression(text)
    pairs = [word.partition(":") for word in words(listed)]
    if not any(colon for _, colon, _ in pairs):
        return name, words(listed)
    by_year = {year.strip(): column.strip() for year, _, column in pairs}
    if len(by_year) < len(pairs) or not all(by_year.values()):
        raise argparse.ArgumentTypeError(f"{text!r} does not give one column for each year")
    return name, by_year


def grouping(text: str) -> str | dict[str, str]:
    """Parse --groups: a column's name as it is, or "A: CONDITION; B: CONDITION" into a dict."""
    parts = [part.partition(":") for part in text.split(";") if part.strip()]
    if len(parts) < 2:
        return text
    named = {name.strip(): condition.strip() for name, _, condition in parts}
    if len(named) < len(parts) or not all(named.values()):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not of the form 'A: CONDITION; B: CONDITION'"
        )
    return named


def words(text: str) -> list[str]:
    """Split text at its commas into a list of names, without the spaces around them."""
    return [word.strip() for word in text.split(",")]
