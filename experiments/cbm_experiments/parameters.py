"""A system's parameters as `name=value` words, and back."""

import ast
import re
from collections.abc import Iterable
from typing import Any

MOST_LISTED = 100_000  # numbers in a range


def parse_settings(words: Iterable[str]) -> dict[str, Any]:
    """`name=value` words. Values are numbers, fractions such as 1/3, lists, ranges 0..9 or text."""
    settings: dict[str, Any] = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not (equals and name and text):
            raise ValueError(f"expected name=value, got {word!r}")
        if name in settings:
            raise ValueError(f"{name} is given twice")
        if ends := re.fullmatch(r"(\d{1,15})\.\.(\d{1,15})", text):
            if not 0 < len(numbers := range(int(ends[1]), int(ends[2]) + 1)) <= MOST_LISTED:
                raise ValueError(f"{word}: a range must have 1 to {MOST_LISTED:,} numbers")
            settings[name] = list(numbers)
            continue
        try:
            settings[name] = _value(ast.parse(text.strip(), mode="eval").body)
        except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError, MemoryError):
            settings[name] = text
    return settings


def _value(node: ast.expr) -> Any:
    match node:
        case ast.List(items) | ast.Tuple(items):
            return [_value(item) for item in items]
        case ast.BinOp(left, ast.Div(), right):
            return _value(left) / _value(right)
        case ast.Name(name) if name != "None":
            return float(name)  # nan and inf
    return ast.literal_eval(node)


def label(env_id: str, settings: dict[str, Any]) -> str:
    """An id with its parameters, as a command line would give them."""
    words = [f"{name}={_text(name, value)}" for name, value in settings.items()]
    return printable(" ".join([env_id, *words]))


def _text(name: str, value: Any) -> str:
    listed = name == "instances" and isinstance(value, list) and len(value) > 2
    if listed and all(isinstance(x, int) and x == value[0] + i for i, x in enumerate(value)):
        return f"{value[0]}..{value[-1]}"
    return f"{value}".replace(" ", "")


def printable(text: str) -> str:
    """`text` with any undecodable bytes of a file name escaped, for pages and figures."""
    return text.encode(errors="backslashreplace").decode()
