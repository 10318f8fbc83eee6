"""`cbm bench`."""

import importlib.util
import json
from argparse import Namespace
from functools import partial
from pathlib import Path

from cbm_envs.machine.files import require_writable, write_text
from cbm_envs.machine.threads import n_cores
from cbm_envs.registry import make_system
from cbm_experiments.commands import Output
from cbm_experiments.commands.bench_suite import run_suite
from cbm_experiments.parameters import parse_settings
from cbm_experiments.reports import bench_report
from cbm_experiments.reports.notes import notes
from cbm_experiments.reports.rows import rows_of
from cbm_experiments.studies.cluster import run_on_dask
from cbm_experiments.studies.dispatch import Runner, dispatch
from cbm_experiments.studies.execution import attempt
from cbm_experiments.studies.folder import BENCH
from cbm_experiments.studies.jobs import Entry, Failure, Job
from cbm_experiments.studies.processes import run_baselines_first
from cbm_experiments.studies.watch import declaration_of

DEFAULT_ID = "cbm/LoadSharing-v0"


def run(arguments: Namespace) -> Output:
    if arguments.suite is None:
        return _on_id(arguments)
    return run_suite(arguments, _agents(arguments), _runner(arguments))


def _agents(arguments: Namespace) -> list[str]:
    """Each once, and checked."""
    names = dict.fromkeys(",".join(arguments.agent or ["ppo"]).split(","))
    agents = [name for name in names if name != "none"]
    for agent in agents:
        declaration_of(agent)
    return agents


def _runner(arguments: Namespace) -> Runner:
    if arguments.scheduler:
        return partial(run_on_dask, address=arguments.scheduler)
    return partial(run_baselines_first, workers=arguments.workers or n_cores())


def _on_id(arguments: Namespace) -> Output:
    out: Path = arguments.out or Path("runs/bench")
    require_writable(out, folder=True)
    entries = [Entry(job, ("bench",)) for job in _jobs(arguments)]
    work = attempt if arguments.scheduler else partial(attempt, save_in=out, progress=None)
    runs, status = [], 0
    for job, outcome in dispatch(entries, out, _runner(arguments), work):
        if problem := outcome.reason if isinstance(outcome, Failure) else outcome.declined:
            print(f"cbm: error: {job.title}: {problem}")
            status = 2
        elif not isinstance(outcome, Failure):
            runs.append(outcome)
    if not runs:
        return Output("", [], status)
    rows, remarks = [row for run in runs for row in rows_of(run)], notes(runs)
    data = [row.as_json() for row in rows]
    write_text(out / BENCH, json.dumps(data, indent=1) + "\n")
    closing_line = f'Results are in {out}. For a plot, run: pip install ".[plots]"'
    if importlib.util.find_spec("matplotlib"):
        from cbm_experiments.reports.drawing import save
        from cbm_experiments.reports.figures import bench_figure

        save(bench_figure(rows, remarks), out / "bench.png")
        kept = "Results and plot" if arguments.scheduler else "Results, plot and agents"
        closing_line = f"{kept} are in {out}"
    return Output("\n".join([bench_report.tables(rows), *remarks, closing_line]), data, status)


def _jobs(arguments: Namespace) -> list[Job]:
    """All that was asked for, checked: system by system, with the baselines first."""
    env_id, words = arguments.id, arguments.settings
    if env_id and "=" in env_id:
        env_id, words = None, [env_id, *words]
    cases = [parse_settings(words)]
    if env_id is None and "n_components" not in cases[0]:
        cases = [{"n_components": n} | cases[0] for n in (2, 3, 4)]
    env_id = env_id or DEFAULT_ID
    for case in cases:
        make_system(env_id, case)
    jobs, agents, seeds = [], _agents(arguments), range(arguments.seeds or 1)
    for case in cases:
        jobs.append(Job(env_id, case))
        jobs += [Job(env_id, case, a, seed, arguments.steps) for a in agents for seed in seeds]
    return jobs
