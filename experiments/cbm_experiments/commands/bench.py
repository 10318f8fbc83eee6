"""`cbm bench`."""

import importlib.util
import json
from argparse import Namespace
from functools import partial
from pathlib import Path

from cbm_agents.training import find_agent
from cbm_envs.machine.files import require_writable, write_text
from cbm_envs.machine.threads import n_cores
from cbm_envs.registry import make_system
from cbm_experiments.commands import Output
from cbm_experiments.parameters import parse_settings
from cbm_experiments.reports import bench_report
from cbm_experiments.reports.rows import Row, rows_of
from cbm_experiments.studies.dispatch import dispatch
from cbm_experiments.studies.execution import attempt
from cbm_experiments.studies.folder import BENCH
from cbm_experiments.studies.jobs import Entry, Failure, Job
from cbm_experiments.studies.processes import run_baselines_first

DEFAULT_ID = "cbm/LoadSharing-v0"


def run(arguments: Namespace) -> Output:
    out: Path = arguments.out
    require_writable(out, folder=True)
    entries = [Entry(job, ("bench",)) for job in _jobs(arguments)]
    runner = partial(run_baselines_first, workers=arguments.workers or n_cores())
    work = partial(attempt, save_in=out, progress=None)
    rows, status = list[Row](), 0
    for job, outcome in dispatch(entries, out, runner, work):
        if not isinstance(outcome, Failure):
            rows += rows_of(outcome)
        if problem := outcome.reason if isinstance(outcome, Failure) else outcome.declined:
            print(f"cbm: error: {job.title}: {problem}")
            status = 2
    if not rows:
        return Output("", [], status)
    data = [row.as_json() for row in rows]
    write_text(out / BENCH, json.dumps(data, indent=1) + "\n")
    notes = bench_report.notes(rows)
    closing_line = f'Results are in {out}. For a plot, run: pip install ".[plots]"'
    if importlib.util.find_spec("matplotlib"):
        from cbm_experiments.reports.drawing import save
        from cbm_experiments.reports.figures import bench_figure

        save(bench_figure(rows, notes), out / "bench.png")
        closing_line = f"Results, plot and agents are in {out}"
    return Output("\n".join([bench_report.tables(rows), *notes, closing_line]), data, status)


def _jobs(arguments: Namespace) -> list[Job]:
    """All that was asked for, checked: system by system, with the baselines first."""
    env_id, words = arguments.id, arguments.settings
    if env_id and "=" in env_id:
        env_id, words = None, [env_id, *words]
    cases = [parse_settings(words)]
    if env_id is None and "n_components" not in cases[0]:
        cases = [{"n_components": n} | cases[0] for n in (2, 3, 4)]
    env_id = env_id or DEFAULT_ID
    names = dict.fromkeys(",".join(arguments.agent or ["ppo"]).split(","))
    agents = [name for name in names if name != "none"]
    for case in cases:
        make_system(env_id, case)
    for agent in agents:
        find_agent(agent)
    jobs, seeds = [], range(arguments.seeds)
    for case in cases:
        jobs.append(Job(env_id, case))
        jobs += [Job(env_id, case, a, seed, arguments.steps) for a in agents for seed in seeds]
    return jobs
