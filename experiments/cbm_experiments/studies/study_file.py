"""Reading the TOML file that describes a study."""

import tomllib
import warnings
from pathlib import Path
from typing import Any

from cbm_agents.training import find_agent
from cbm_envs.parameters import check_number, unknown
from cbm_envs.registry import LADDERS, make_system
from cbm_experiments.reading import read_text
from cbm_experiments.studies.jobs import Entry, Job

COMMON = ("agents", "seeds", "steps", "curve")


class AssumedEncodingWarning(UserWarning):
    """A study file does not say how it is encoded."""


def read_study(path: Path) -> list[Entry]:
    """All jobs, checked and each once, rung by rung with the baselines first."""
    text, assumed = read_text(path, 10**6)
    if assumed:
        message = f"{path} is not Unicode, so it was read as Windows-1252"
        warnings.warn(message, AssumedEncodingWarning, stacklevel=2)
    try:
        study = tomllib.loads(text)
        _only(study, (*COMMON, "ladder"))
        ladders = study.pop("ladder", None)
        if not (isinstance(ladders, list) and ladders and all(type(x) is dict for x in ladders)):
            raise ValueError("it needs at least one [[ladder]] table")
        return _merged([entry for ladder in ladders for entry in _ladder(study | ladder)])
    except (ValueError, TypeError, ImportError) as error:
        hint = ". Write paths with / or in single quotes" if "\\" in str(error) else ""
        raise ValueError(f"{path}: {error}{hint}") from None


def _merged(entries: list[Entry]) -> list[Entry]:
    """A job that stands on several ladders is done once."""
    merged: dict[str, Entry] = {}
    for job, ladders in entries:
        earlier = merged[name].ladders if (name := job.name()) in merged else ()
        merged[name] = Entry(job, tuple(dict.fromkeys(earlier + ladders)))
    return list(merged.values())


def _only(table: dict[str, Any], known: tuple[str, ...]) -> None:
    for key in table.keys() - known:
        raise ValueError(unknown("key", key, known))


def _ladder(table: dict[str, Any]) -> list[Entry]:
    _only(table, (*COMMON, "name", "rungs"))
    name = table.get("name")
    if not isinstance(name, str):
        raise ValueError("every [[ladder]] needs a name")
    if "rungs" not in table and name not in LADDERS:
        raise ValueError(unknown("ladder", name, LADDERS) + " Or give its rungs.")
    rungs = table.get("rungs", LADDERS.get(name))
    if not isinstance(rungs, list) or not rungs:
        raise ValueError(f"rungs of ladder {name!r} must be a list of ids or tables")
    common = {key: table[key] for key in COMMON if key in table}
    return [Entry(job, (name,)) for rung in rungs for job in _rung(common, rung)]


def _rung(common: dict[str, Any], given: Any) -> list[Job]:
    rung = common | (given if isinstance(given, dict) else {"id": given})
    _only(rung, (*COMMON, "id", "parameters"))
    env_id, parameters = rung.get("id"), rung.get("parameters", {})
    if not (isinstance(env_id, str) and isinstance(parameters, dict)):
        raise ValueError(f"a rung is an id, or a table of id and parameters; got {given!r}")
    make_system(env_id, parameters)
    agents, seeds = rung.get("agents", ["ppo"]), rung.get("seeds", [0, 1, 2])
    if not (isinstance(agents, list) and all(isinstance(agent, str) for agent in agents)):
        raise ValueError(f"agents must be a list of names, got {agents!r}")
    if not isinstance(seeds, list):
        seeds = range(check_number("seeds", seeds, at_least=1, at_most=10_000, whole=True))
    seeds = [check_number("seeds", seed, below=2**32, whole=True) for seed in seeds]
    curve = check_number("curve", rung.get("curve", 4), at_most=1000, whole=True)
    budget = rung.get("steps")
    for agent in [*agents, *(budget if isinstance(budget, dict) else ())]:
        find_agent(agent)
    jobs = [Job(env_id, parameters)]
    for agent in agents:
        steps = budget.get(agent) if isinstance(budget, dict) else budget
        steps = None if steps is None else check_number("steps", steps, at_least=1, whole=True)
        jobs += [Job(env_id, parameters, agent, seed, steps, curve) for seed in seeds]
    return jobs
