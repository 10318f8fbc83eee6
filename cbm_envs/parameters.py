"""Declaring and checking a system's parameters."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np


def parameter(
    default: Any,
    *,
    at_least: float | None = 0,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    whole: bool = False,
    per: str | None = None,
    choices: Sequence[Any] | None = None,
    added: bool = False,
) -> Any:
    """Declare a field of a `System`: by default a finite number that is not negative.

    Args:
        default: Its default; or a function that is given the system, with the earlier fields
            checked, and returns the default.
        at_least: The least value allowed, or None for no such limit.
        above: It must be greater than this.
        at_most: The greatest value allowed.
        below: It must be less than this.
        whole: Whether it must be a whole number, which is stored as an `int`.
        per: The name of a count, such as "n_components". The field then takes one number or that
            many, and is stored as a tuple of that length.
        choices: Strings, of which the value is one, in place of a number.
        added: Set it if the system was in use without this parameter. Left at its default, the
            parameter then does not change the name under which solutions are stored.

    Returns:
        A dataclass field. A value that breaks these rules raises a `ValueError` that names it.

    Example:
        >>> from dataclasses import dataclass
        >>> from cbm_envs import parameter
        >>> from cbm_envs.systems.load_sharing import LoadSharing
        >>> @dataclass(frozen=True, kw_only=True)
        ... class Insured(LoadSharing):
        ...     premium: tuple = parameter(1.5, per="n_components")
        >>> Insured(n_components=3).premium
        (1.5, 1.5, 1.5)
    """
    limits = {"at_least": at_least, "above": above, "at_most": at_most, "below": below}

    def check(name: str, value: Any, system: Any) -> Any:
        if value is None and callable(default):
            value = default(system)
        if choices is not None:
            if not isinstance(value, str) or value not in choices:
                raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}")
            return value
        if per is None:
            return check_number(name, value, whole=whole, **limits)
        return per_item(name, value, system, per, whole=whole, **limits)

    return custom(None if callable(default) else default, check, added=added)


def optional(**rules: Any) -> Any:
    """Declare a field that was added with the default None, and is else as for `parameter`."""
    check = parameter(None, **rules).metadata["check"]

    def check_if_given(name: str, value: Any, system: Any) -> Any:
        return None if value is None else check(name, value, system)

    return custom(None, check_if_given, added=True)


def custom(default: Any, check: Callable[[str, Any, Any], Any], *, added: bool = False) -> Any:
    """Declare a field whose stored value is `check(name, value, system)`."""
    return dataclasses.field(default=default, metadata={"check": check, "added": added})


def added_parameters(system: Any) -> dict[str, bool]:
    """The parameters of `system` that are marked as `added`, and whether each is at its default."""
    found = {}
    for field in dataclasses.fields(system):
        if field.metadata.get("added"):
            default = field.metadata["check"](field.name, field.default, system)
            found[field.name] = repr(getattr(system, field.name)) == repr(default)
    return found


def per_item(name: str, value: Any, system: Any, per: str, **limits: Any) -> tuple[Any, ...]:
    """Check one number, or as many as the system's `per` says; return a tuple of that length."""
    length: int = getattr(system, per)
    if not is_list(value):
        return (check_number(name, value, **limits),) * length
    if len(value) != length:
        raise ValueError(f"{name} takes one number or {length} ({per}={length}), got {len(value)}")
    return tuple(check_number(name, item, **limits) for item in value)


def is_list(value: Any) -> bool:
    """Whether `value` is a list, tuple, range or array with at least one axis."""
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def check_number(
    name: str,
    value: Any,
    *,
    at_least: float | None = 0,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    whole: bool = False,
) -> Any:
    """Return `value` as a float, or an int if `whole`; raise a `ValueError` that names it."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be a number, got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value}")
    if whole and number != int(number):
        raise ValueError(f"{name} must be a whole number, got {value}")
    for words, limit, broken in (
        ("above", above, above is not None and number <= above),
        ("at least", at_least, at_least is not None and number < at_least),
        ("at most", at_most, at_most is not None and number > at_most),
        ("below", below, below is not None and number >= below),
    ):
        if broken:
            raise ValueError(f"{name} must be {words} {limit}, got {value}")
    return int(number) if whole else number


def check_list(name: str, value: Any, **limits: Any) -> tuple[Any, ...]:
    """Check a list of one or more numbers; a single number counts as a list of one."""
    items = value if is_list(value) else [value]
    if len(items) == 0:
        raise ValueError(f"{name} must not be empty")
    return tuple(check_number(name, item, **limits) for item in items)


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """The message for a misspelt name."""
    names = list(known)
    close = difflib.get_close_matches(name, names, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(names)}."
    return f"unknown {kind} {name!r}. {hint}"


def alternating(per: str, *values: Any) -> Callable[[Any], list[Any]]:
    """A default that takes `values` in turn, as many times as the system's `per` says."""
    return lambda system: [values[i % len(values)] for i in range(getattr(system, per))]
