"""Reading the TOML file that describes a study."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from cbm_envs.parameters import check_number, unknown
from cbm_envs.registry import SCALING_SERIES
from cbm_experiments.plans import (
    MOST_RUNS,
    check_runs,
    check_system,
    id_table,
    only,
    plan_file,
    read_seeds,
    read_steps,
)
from cbm_experiments.studies.agent_files import check_agents
from cbm_experiments.studies.jobs import CURVE, Entry, Job, suite_job
from cbm_experiments.suites.suite import Suite, find_suite

COMMON = ("agents", "seeds", "steps", "curve")


class Study(NamedTuple):
    """Its jobs go seed by seed, so that a study which is cut short has covered everything alike."""

    entries: list[Entry]
    suites: list[Suite]


def read_study(path: Path) -> Study:
    """All jobs, checked and each once."""
    with plan_file(path) as study:
        only(study, (*COMMON, "ladder", "suite"))
        ladders, tables = (_tables(study, key) for key in ("ladder", "suite"))
        if not (ladders or tables):
            raise ValueError("it needs at least one [[ladder]] or [[suite]] table")
        suites, parts, named = [], [], list[str]()
        for table in tables:
            only(table, ("name", "agents", "curve"))  # its seeds and budget are its own
            suites.append(find_suite(table["name"], path.parent))
            parts.append(_suite(suites[-1], study | table))
        for ladder in ladders:
            for rung in _rungs(study | ladder):
                parts.append(_rung(rung))
                named += rung["steps"] if isinstance(rung.get("steps"), dict) else []
        entries = list(islice(chain(*parts), MOST_RUNS + 1))
        check_runs(len(entries))
        check_agents([*(job.agent for job, _ in entries if job.agent is not None), *named])
        return Study(sorted(_merged(entries), key=lambda entry: entry.job.seed), suites)


def _tables(study: dict[str, Any], key: str) -> list[dict[str, Any]]:
    tables = study.pop(key, [])
    if not (isinstance(tables, list) and all(type(x) is dict for x in tables)):
        raise ValueError(f"each {key} is a [[{key}]] table")
    if not all(isinstance(table.get("name"), str) for table in tables):
        raise ValueError(f"every [[{key}]] needs a name")
    return tables


def _merged(entries: list[Entry]) -> list[Entry]:
    """A job that is wanted in several places is done once, and scored as its suite says."""
    merged: dict[str, Entry] = {}
    for job, ladders in entries:
        first, earlier = merged.get(name := job.name(), Entry(job, ()))
        if job.scoring_steps not in (None, first.scoring_steps):
            raise ValueError(f"two suites have {job.system} with different scoring_steps")
        kept = first if first.scoring_steps else job
        merged[name] = Entry(kept, tuple(dict.fromkeys(earlier + ladders)))
    return list(merged.values())


def _suite(suite: Suite, table: dict[str, Any]) -> Iterator[Entry]:
    agents, curve = _agents(table), _curve(table)
    for task in suite.tasks:
        yield Entry(suite_job(suite, task), ())
        for agent in agents:
            yield from (Entry(suite_job(suite, task, agent, x, curve), ()) for x in suite.seeds)


def _rungs(table: dict[str, Any]) -> list[dict[str, Any]]:
    """Of a ladder, each with all that applies to it."""
    only(table, (*COMMON, "name", "rungs"))
    name = table["name"]
    if "rungs" not in table and name not in SCALING_SERIES:
        raise ValueError(unknown("ladder", name, SCALING_SERIES) + " Or give its rungs.")
    rungs = table.get("rungs", SCALING_SERIES.get(name))
    if not isinstance(rungs, list) or not rungs:
        raise ValueError(f"rungs of ladder {name!r} must be a list of ids or tables")
    return [table | id_table("rung", rung, COMMON) for rung in rungs]


def _rung(rung: dict[str, Any]) -> Iterator[Entry]:
    env_id, parameters, ladders = rung["id"], rung["parameters"], (rung["name"],)
    check_system(env_id, parameters)
    seeds, curve, budget = read_seeds(rung.get("seeds", 3)), _curve(rung), rung.get("steps")
    yield Entry(Job(env_id, parameters), ladders)
    for agent in _agents(rung):
        steps = budget.get(agent) if isinstance(budget, dict) else budget
        steps = None if steps is None else read_steps("steps", steps)
        yield from (Entry(Job(env_id, parameters, agent, x, steps, curve), ladders) for x in seeds)


def _agents(table: dict[str, Any]) -> list[str]:
    agents = table.get("agents", ["ppo"])
    if not (isinstance(agents, list) and all(isinstance(agent, str) for agent in agents)):
        raise ValueError(f"agents must be a list of names, got {agents!r}")
    return agents


def _curve(table: dict[str, Any]) -> int:
    return int(check_number("curve", table.get("curve", CURVE), at_most=1000, whole=True))
