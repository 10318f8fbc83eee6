"""A system's parameters as `name=value` words, and back."""

import ast
from collections.abc import Iterable
from typing import Any


def parse_settings(words: Iterable[str]) -> dict[str, Any]:
    """`name=value` words. Values are numbers, fractions such as 1/3, lists, or plain text."""
    settings = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not (equals and name and text):
            raise ValueError(f"expected name=value, got {word!r}")
        if name in settings:
            raise ValueError(f"{name} is given twice")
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
    words = [f"{name}={value}".replace(" ", "") for name, value in settings.items()]
    return printable(" ".join([env_id, *words]))


def printable(text: str) -> str:
    """`text` with any undecodable bytes of a file name escaped, for pages and figures."""
    return text.encode(errors="backslashreplace").decode()
