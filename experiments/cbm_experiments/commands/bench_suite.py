"""`cbm bench --suite`: train agents on a suite, and rank them beside the shipped results."""

import json
import textwrap
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from cbm_baselines.dp.objective import Objective
from cbm_envs.registry import make_system
from cbm_envs.runtime.files import write_text
from cbm_experiments.commands import Output
from cbm_experiments.config_files import check_runs, read_seeds
from cbm_experiments.reports import suite_report
from cbm_experiments.reports.notes import notes
from cbm_experiments.reports.rows import UNDECLARED
from cbm_experiments.reports.standings import Standing, ranked, shipped_standings, standing_of
from cbm_experiments.studies.agent_files import AgentFile, check_agents, source_now
from cbm_experiments.studies.dispatch import Runner, dispatch
from cbm_experiments.studies.execution import attempt
from cbm_experiments.studies.folder import BENCH, read_runs, require_folder, resume
from cbm_experiments.studies.jobs import Entry, Failure, suite_job
from cbm_experiments.studies.rescoring import up_to_date
from cbm_experiments.suites.suite import Suite, Task, find_suite, store_suite
from cbm_experiments.tables import table


def run_suite(arguments: Namespace, agents: list[str], runner: Runner) -> Output:
    if arguments.id or arguments.settings or arguments.scored_on:
        raise ValueError("--suite has its own tasks, so it takes no id, parameters or --scored-on")
    whole = find_suite(arguments.suite)
    suite, out = _as_asked(whole, arguments), arguments.out or Path("runs") / whole.name
    require_folder(out, BENCH)
    check_runs(len(agents) * suite.size)
    files = check_agents(agents)
    # Task by task, since a worker remembers what it worked out for scoring the last one.
    jobs = [
        suite_job(suite, x, a, seed) for x in suite.tasks for a in agents for seed in suite.seeds
    ]
    todo = resume(out, [Entry(job, ()) for job in jobs])
    if jobs:
        print(f"{len(jobs) - len(todo)} of {len(jobs)} runs are already in {out}", flush=True)
        store_suite(out, suite)
    results = dispatch(
        todo, out, runner, attempt if arguments.scheduler else partial(attempt, progress=None)
    )
    failures = {job.title: found.reason for job, found in results if isinstance(found, Failure)}

    names = {job.name() for job in jobs}
    runs = up_to_date(run for run in read_runs(out).values() if run.job_name in names)
    own = [standing_of(suite, agent, runs) for agent in agents]
    # Under another objective, gaps are to other optima.
    comparable = [x.objective for x in suite.tasks] == [x.objective for x in whole.tasks]
    found = [*own, *ranked(shipped_standings(whole) if comparable else [])]
    data = {"suite": suite.name, "steps": suite.steps, "seeds": suite.seeds, "ran": len(todo)}
    data |= {"failed": failures, "agents": [suite_report.as_json(x, found) for x in found]}
    remarks = [
        *notes([run for x in found for run in x.runs]),
        *(y for x in own for y in _advice(x, files.get(x.agent))),
    ]
    if suite != whole:
        remarks.append(
            f"This is a trial, not a result on {whole.name}. {suite_report.terms(whole)}"
        )
    remarks += [f"Failed, and will be tried again: {job}: {why}" for job, why in failures.items()]
    if jobs:
        write_text(out / BENCH, json.dumps(data, indent=1) + "\n")
        remarks.append(f"For performance profiles and gap against steps: cbm report {out}")
    return Output(_text(suite, found, remarks), data, int(bool(failures)))


def _as_asked(suite: Suite, arguments: Namespace) -> Suite:
    """The suite under the command's options. If they change it, it is renamed `NAME-trial`."""
    seeds = read_seeds(arguments.seeds) if arguments.seeds else suite.seeds
    tasks = tuple(_task_as_asked(task, arguments) for task in suite.tasks)
    asked = replace(suite, steps=arguments.steps or suite.steps, seeds=seeds, tasks=tasks)
    return suite if asked == suite else replace(asked, name=f"{suite.name}-trial")


def _task_as_asked(task: Task, arguments: Namespace) -> Task:
    if (objective := Objective(arguments.discount, arguments.horizon)).is_long_run:
        objective = task.objective
    else:
        try:
            objective = Objective.checked(make_system(task.env_id, task.parameters), *objective)
        except ValueError as error:
            raise ValueError(f"{task.title}: {error}") from None
    return replace(task, steps=None if arguments.steps else task.steps, **objective._asdict())


def _advice(standing: Standing, file: AgentFile | None) -> Iterator[str]:
    agent, runs = standing.agent, standing.runs
    for task, cell in zip(standing.suite.tasks, standing.cells, strict=True):
        if cell.not_applicable:
            yield f"{agent} on {task.title}: {cell.not_applicable}"
    if runs and standing.kind == UNDECLARED:
        name = agent.partition(":")[2]
        yield f"To declare its kind, set {name}.model_free = True or False in the file of {agent}."
    source = source_now(file.path) if file else None
    if stale := sum(run.source != source for run in runs):
        yield (
            f"The file of {agent} has changed since {stale} of these runs were made. "
            "To train afresh, give another --out."
        )


def _text(suite: Suite, found: list[Standing], remarks: list[str]) -> str:
    parts = [f"Suite {suite.name}. {suite_report.terms(suite)}"]
    if found:
        tables = suite_report.by_task(found), *suite_report.summaries(ranked(found))
        parts += [table(*x) for x in tables]
        remarks = [*suite_report.explanations(suite), *remarks]
    else:
        parts.append("\n".join(task.title for task in suite.tasks))
    wrap = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False)
    return "\n\n".join([*parts, "\n".join(map(wrap.fill, remarks))]).rstrip()
