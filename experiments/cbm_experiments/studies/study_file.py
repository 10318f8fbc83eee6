"""Reading the TOML file that describes a study.

A study trains agents on suites and on scaling series. A scaling series is a list of systems, its
problem sizes, usually from small to large. A file may also call a series `series`, and its sizes
`sizes`.
"""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import Field

from cbm_envs.parameters import unknown
from cbm_envs.registry import SCALING_SERIES
from cbm_experiments import config_files
from cbm_experiments.studies.agent_files import check_agents
from cbm_experiments.studies.jobs import CURVE, Entry, Job, suite_job
from cbm_experiments.suites.suite import Suite, find_suite


class Study(NamedTuple):
    """Jobs are ordered by seed, so that a study which is cut short has covered all systems."""

    entries: list[Entry]
    suites: list[Suite]


class _Agents(config_files.Schema):
    agents: list[str] = Field(default=["ppo"])
    curve: Annotated[int, config_files.whole_number("curve", 0, 1000)] = CURVE

    def inheriting(self, outer: "_Training") -> Self:
        """This table, with the settings that it omits taken from the enclosing one."""
        omitted = type(self).model_fields.keys() - self.model_fields_set
        inherited = omitted & _Training.model_fields.keys()
        return self.model_copy(update={key: getattr(outer, key) for key in inherited})


class _Training(_Agents, config_files.ObjectiveTable):
    seeds: config_files.Seeds = (0, 1, 2)
    steps: dict[str, config_files.Steps] | config_files.Steps | None = None


class _SuiteTable(_Agents):
    name: str


class _SizeTable(_Training, config_files.ProblemTable):
    pass


class _SeriesTable(_Training):
    name: str
    sizes: list[_SizeTable] = Field(default=[], alias="rungs", min_length=1)


class _StudyFile(_Training):
    scaling_series: list[_SeriesTable] = Field(default=[], alias="ladder")
    suite: list[_SuiteTable] = Field(default=[])


def read_study(path: Path) -> Study:
    """The study's jobs, checked and without repeats."""
    with config_files.toml_file(path) as document:
        study = _StudyFile.parse(document)
        if not (study.scaling_series or study.suite):
            raise ValueError("it needs at least one [[scaling_series]] or [[suite]] table")
        suites = [find_suite(table.name, path.parent) for table in study.suite]
        parts = list(map(_suite_entries, suites, (x.inheriting(study) for x in study.suite)))
        with_budget: list[str] = []
        for series in study.scaling_series:
            for size in _sizes(series.inheriting(study)):
                parts.append(_size_entries(series.name, size))
                with_budget += size.steps if isinstance(size.steps, dict) else []
        entries = list(islice(chain(*parts), config_files.MOST_RUNS + 1))
        config_files.check_runs(len(entries))
        check_agents([*(job.agent for job, _ in entries if job.agent is not None), *with_budget])
        return Study(sorted(_merged(entries), key=lambda entry: entry.job.seed), suites)


def _merged(entries: list[Entry]) -> list[Entry]:
    """A job that is wanted in several places is done once, and scored as its suite says."""
    merged: dict[str, Entry] = {}
    for job, series_names in entries:
        first, earlier = merged.get(name := job.name(), Entry(job, ()))
        if job.scoring_steps not in (None, first.scoring_steps):
            raise ValueError(f"two suites have {job.system} with different scoring_steps")
        kept = first if first.scoring_steps else job
        merged[name] = Entry(kept, tuple(dict.fromkeys(earlier + series_names)))
    return list(merged.values())


def _suite_entries(suite: Suite, table: _SuiteTable) -> Iterator[Entry]:
    for task in suite.tasks:
        yield Entry(suite_job(suite, task), ())
        for agent in table.agents:
            for seed in suite.seeds:
                yield Entry(suite_job(suite, task, agent, seed, table.curve), ())


def _sizes(series: _SeriesTable) -> list[_SizeTable]:
    """The problem sizes that it lists, or else those of the built-in series of its name."""
    if not series.sizes and series.name not in SCALING_SERIES:
        message = unknown("scaling series", series.name, SCALING_SERIES)
        raise ValueError(f"{message} Or list its sizes.")
    sizes = series.sizes or [_SizeTable(id=env_id) for env_id in SCALING_SERIES[series.name]]
    return [size.inheriting(series) for size in sizes]


def _size_entries(series: str, size: _SizeTable) -> Iterator[Entry]:
    for problem in size.problems():
        yield Entry(Job.of(problem), (series,))
        for agent in size.agents:
            steps = size.steps.get(agent) if isinstance(size.steps, dict) else size.steps
            for seed in size.seeds:
                job = Job.of(problem, agent, seed=seed, steps=steps, curve=size.curve)
                yield Entry(job, (series,))
