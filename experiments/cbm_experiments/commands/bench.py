"""`cbm bench`: score the optimum, the heuristics and trained agents on one id, or on a suite."""

import importlib.util
import json
from argparse import Namespace
from functools import partial
from pathlib import Path

from cbm_baselines.dp.objective import Objective
from cbm_envs.runtime.files import write_text
from cbm_experiments.commands import Output
from cbm_experiments.commands.bench_suite import run_suite
from cbm_experiments.config_files import check_runs, read_seeds
from cbm_experiments.parameters import parse_settings
from cbm_experiments.problems import find_problems
from cbm_experiments.reports import bench_report
from cbm_experiments.reports.notes import notes
from cbm_experiments.reports.rows import Row, rows_of
from cbm_experiments.studies.agent_files import check_agents
from cbm_experiments.studies.dispatch import Runner, choose_runner, dispatch
from cbm_experiments.studies.execution import attempt
from cbm_experiments.studies.folder import BENCH, require_folder
from cbm_experiments.studies.jobs import Entry, Failure, Job
from cbm_experiments.studies.processes import run_baselines_first
from cbm_experiments.studies.runs import Run

DEFAULT_ID, PLOT = "cbm/LoadSharing-v0", "bench.png"


def run(arguments: Namespace) -> Output:
    runner = choose_runner(arguments.scheduler, arguments.workers, run_baselines_first)
    if arguments.suite is None:
        return _on_id(arguments, runner)
    return run_suite(arguments, _agents(arguments), runner)


def _agents(arguments: Namespace) -> list[str]:
    """The agents that were asked for, without repeats."""
    names = dict.fromkeys(",".join(arguments.agent or ["ppo"]).split(","))
    return [name for name in names if name != "none"]


def _on_id(arguments: Namespace, runner: Runner) -> Output:
    out: Path = arguments.out or Path("runs/bench")
    require_folder(out, BENCH, PLOT)
    entries = [Entry(job, ("bench",)) for job in _jobs(arguments)]
    work = attempt if arguments.scheduler else partial(attempt, save_in=out, progress=None)
    runs, status, unscored = [], 0, []
    outcomes = dispatch(entries, out, runner, work)
    scored = {job.training_key() for job, x in outcomes if isinstance(x, Run) and x.scores}
    for job, outcome in outcomes:
        if isinstance(outcome, Run) and outcome.not_applicable and job.training_key() in scored:
            unscored.append(f"Not scored on {job.system}: {outcome.not_applicable}")
        elif problem := outcome.reason if isinstance(outcome, Failure) else outcome.not_applicable:
            print(f"cbm: error: {job.title}: {problem}")
            status = 2
        elif not isinstance(outcome, Failure):
            runs.append(outcome)
    if not runs:
        return Output("", [], status)
    rows, remarks = [row for run in runs for row in rows_of(run)], notes(runs)
    data = [row.as_json() for row in rows]
    write_text(out / BENCH, json.dumps(data, indent=1) + "\n")
    closing_line = _plot_and_list_files(out, runs, rows, remarks)
    lines = [bench_report.tables(rows), *dict.fromkeys(unscored), *remarks, closing_line]
    return Output("\n".join(lines), data, status)


def _plot_and_list_files(out: Path, runs: list[Run], rows: list[Row], remarks: list[str]) -> str:
    """Draw the plot, and return a sentence on what the folder has received."""
    kept, advice = ["Results"], ""
    if importlib.util.find_spec("matplotlib"):
        from cbm_experiments.reports.drawing import save
        from cbm_experiments.reports.figures import bench_figure

        save(bench_figure(rows, remarks), out / PLOT)
        kept.append("plot")
    else:
        advice = '. For a plot, run: pip install ".[plots]"'
    trained = list({run.job.training_key(): run for run in runs if run.job.agent}.values())
    if n_saved := sum(run.saved_as is not None for run in trained):
        kept.append("agents" if n_saved == len(trained) else f"{n_saved} of {len(trained)} agents")
    return f"{' and '.join(filter(None, [', '.join(kept[:-1]), kept[-1]]))} are in {out}{advice}"


def _jobs(arguments: Namespace) -> list[Job]:
    """All that was asked for, checked: system by system, with the baselines first."""
    env_id, words = arguments.id, arguments.settings
    if env_id and "=" in env_id:
        env_id, words = None, [env_id, *words]
    cases = [parse_settings(words)]
    if env_id is None and "n_components" not in cases[0]:
        cases = [{"n_components": n} | cases[0] for n in (2, 3, 4)]
    scored_on = [parse_settings(text.split()) for text in arguments.scored_on or ()]
    asked = scored_on, Objective(arguments.discount, arguments.horizon)
    problems = [x for case in cases for x in find_problems(env_id or DEFAULT_ID, case, *asked)]
    jobs, agents, seeds = [], _agents(arguments), read_seeds(arguments.seeds or 1)
    check_runs(len(problems) * len(agents) * len(seeds))
    check_agents(agents)
    for problem in problems:
        jobs.append(Job.of(problem))
        jobs += [Job.of(problem, a, seed=x, steps=arguments.steps) for a in agents for x in seeds]
    return list({job.name(): job for job in jobs}.values())  # problems may share their baselines
