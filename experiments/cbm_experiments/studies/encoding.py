"""Runs as JSON, in the format `cbm-run`. Its keys are the fields of `Run`, but for `KEYS`.

Version 2 is a line of `runs.jsonl`. Version 1 is a file of its own, whose stem is the run's name,
and has null for an infinite gap. Version 2 spells that "inf".

Version 3 adds keys that change what a run means, such as its discount. A release that ignored them
would misread it. A run without any is still written as version 2.
"""

import dataclasses
import math
from decimal import Decimal
from typing import Any

from pydantic import TypeAdapter, ValidationError

from cbm_baselines import Score
from cbm_experiments.studies.jobs import Job
from cbm_experiments.studies.runs import Run
from cbm_experiments.tables import to_json

FORMAT, VERSION = "cbm-run", 3
COUNTS = ("n_states", "n_joint_states")  # stored as text, since they may exceed any float
RARE = ("model", "saved_as", "instances", "also")  # stored only if there is one
JOB_KEYS = ("env_id", "parameters", "agent", "seed", "steps", "curve", "scoring_steps")  # of 2
# The fields of `Run` that the format knows by another key.
KEYS = {"series_names": "ladders", "reference_bounds": "standard", "not_applicable": "declined"}
RUN_SCHEMA = TypeAdapter(Run)


class LaterVersionError(ValueError):
    """A run was stored by a later release."""


def encode(run: Run) -> dict[str, Any]:
    extras = run.job.extras()
    record: dict[str, Any] = {"format": FORMAT, "version": VERSION if extras else 2} | to_json(run)
    record["job"] = {key: record["job"][key] for key in (*JOB_KEYS, *extras)}
    record |= {key: str(Decimal(record[key])) for key in COUNTS}  # `str` alone limits the digits
    record["scores"] = [{"policy": policy} | score for policy, score in record["scores"].items()]
    return {KEYS.get(key, key): value for key, value in record.items() if value or key not in RARE}


def decode(record: Any, name: str | None = None) -> Run:
    """Raises a `ValueError` unless `record` is a whole run. Version 1 needs its `name`."""
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"its format is not {FORMAT}")
    try:
        if (version := record["version"]) not in range(1, VERSION + 1):
            raise LaterVersionError(f"version {version!r}; this release reads 1 to {VERSION}")
        fields = {"name": name} | record | {key: int(Decimal(record[key])) for key in COUNTS}
        fields |= {field: record[key] for field, key in KEYS.items() if key in record}
        fields["scores"] = {x["policy"]: x | {"gap": _gap(x["gap"])} for x in record["scores"]}
        fields["curve"] = [(steps, _gap(gap)) for steps, gap in record.get("curve", ())]
        run = RUN_SCHEMA.validate_python(fields)
        for kind, given in (
            (Run, record),
            (Job, record["job"]),
            *((Score, x) for x in record["scores"]),
        ):
            _check_keys(kind, given)
        if run.map:
            run.map.unpack()
        if run.job.agent and not isinstance(run.settings["steps"], int):
            raise TypeError("steps must be a whole number")
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(KEYS.get(key, key) for key in map(str, first["loc"]))
        raise ValueError(f"{where}: {first['msg']}") from None
    except (KeyError, TypeError, ArithmeticError) as error:
        raise ValueError(f"{type(error).__name__}: {error}") from None
    return run


def _gap(stored: Any) -> Any:
    return math.inf if stored is None else stored


def _check_keys(kind: Any, given: dict[str, Any]) -> None:
    """Refuse a key with one damaged byte, whose field would silently get its default.

    Other unknown keys are a later release's, and are ignored.
    """
    known = {KEYS.get(field.name, field.name) for field in dataclasses.fields(kind)}
    for key in given.keys() - known:
        for absent in known - given.keys():
            if len(key) == len(absent) and sum(map(str.__ne__, key, absent)) == 1:
                raise ValueError(f"the key {key!r} is damaged")
