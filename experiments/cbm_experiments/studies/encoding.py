"""Runs as JSON, in the format `cbm-run`. The fields are those of the records, by their types.

Version 2 is a line of `runs.jsonl`. Version 1 is a file of its own, whose stem is the run's name,
and has null for an infinite gap. Version 2 spells that "inf".
"""

import dataclasses
import math
from decimal import Decimal
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from cbm_experiments.studies.runs import Run

FORMAT, VERSION = "cbm-run", 2
COUNTS = ("n_states", "n_joint_states")  # stored as text, since they may exceed any float
RARE = ("model", "saved_as")  # stored only if there is one


class LaterVersionError(ValueError):
    """A run was stored by a later release."""


def encode(run: Run) -> dict[str, Any]:
    record: dict[str, Any] = {"format": FORMAT, "version": VERSION} | plain(run)
    record |= {key: str(Decimal(record[key])) for key in COUNTS}  # `str` alone limits the digits
    record = {key: value for key, value in record.items() if value or key not in RARE}
    scores = [{"policy": policy} | score for policy, score in record["scores"].items()]
    return record | {"scores": scores}


def decode(record: Any, name: str | None = None) -> Run:
    """Raises a `ValueError` unless `record` is a whole run. Version 1 needs its `name`."""
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"its format is not {FORMAT}")
    try:
        if (version := record["version"]) not in range(1, VERSION + 1):
            raise LaterVersionError(f"version {version!r}; this release reads 1 to {VERSION}")
        counts = {key: int(Decimal(record[key])) for key in COUNTS}
        scores = {score["policy"]: score for score in record["scores"]}
        run: Run = typed(Run, {"name": name} | record | counts | {"scores": scores})
        if run.map:
            run.map.unpack()
        if run.job.agent and not isinstance(run.settings["steps"], int):
            raise TypeError("steps must be a whole number")
    except (KeyError, TypeError, ArithmeticError) as error:
        raise ValueError(f"{type(error).__name__}: {error}") from None
    return run


def plain(value: Any, *, null: bool = False) -> Any:
    """`value` as strict JSON holds it. A number that is not finite becomes text, or else `null`."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "tolist"):  # NumPy's
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item, null=null) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, null=null) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if null else str(value)
    return value


_field_types = cache(get_type_hints)


def typed(kind: Any, value: Any) -> Any:
    """The inverse of `plain`, for a value of type `kind`. Raises a `TypeError` if it is not one."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):  # a type, or None
        (only,) = set(parts) - {NoneType}
        return None if value is None else typed(only, value)
    if origin is Literal:
        return _checked(type(parts[0]), value)
    if origin is dict:
        return {key: typed(parts[1], item) for key, item in _checked(dict, value).items()}
    if origin is list or parts[1:] == (...,):
        return origin(typed(parts[0], item) for item in _checked(list, value))
    if origin is tuple:
        return tuple(typed(*pair) for pair in zip(parts, _checked(list, value), strict=True))
    if hasattr(kind, "_fields"):  # a named tuple
        return kind(*map(typed, _field_types(kind).values(), _checked(list, value)))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        given, types = _checked(dict, value), _field_types(kind)
        names = [x.name for x in dataclasses.fields(kind) if x.init and x.name in given]
        for key in given.keys() - types.keys():  # a later release's, or one of ours with a bad byte
            if any(_one_letter_apart(key, name) for name in types.keys() - given.keys()):
                raise TypeError(f"the key {key!r} is damaged")
        return kind(**{name: typed(types[name], given[name]) for name in names})
    if kind is float:
        return math.inf if value is None else float(value)
    return value if kind is Any else _checked(kind, value)


def _one_letter_apart(first: str, second: str) -> bool:
    return len(first) == len(second) and sum(map(str.__ne__, first, second)) == 1


def _checked(kind: type, value: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"expected {kind.__name__}, got {value!r:.40}")
    return value
