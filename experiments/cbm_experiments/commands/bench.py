"""`cbm bench`."""

import importlib.util
import json
from argparse import Namespace
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from cbm_agents.training import find_agent
from cbm_envs.machine.files import write_text
from cbm_envs.machine.threads import n_cores
from cbm_envs.registry import make_system
from cbm_experiments.studies.jobs import Job, execute
from cbm_experiments.studies.runners import attempt, run_locally
from cbm_experiments.studies.study import write_run
from cbm_experiments.text import Output, label, parse_settings, percent, table

DEFAULT_ID = "cbm/LoadSharing-v0"
PRIVILEGE = (
    "structured is told the effect and price of actions and may restart the simulator anywhere; "
    "ppo and dqn are model-free."
)


def run(arguments: Namespace) -> Output:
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
    out: Path = arguments.out
    out.mkdir(parents=True, exist_ok=True)

    jobs = []
    for case in cases:
        jobs.append(Job(env_id, case))
        seeds = range(arguments.seeds)
        jobs += [Job(env_id, case, a, seed, arguments.steps) for a in agents for seed in seeds]
    records, status = _run(jobs, out, arguments.workers or n_cores()), 0
    notes: dict[str, None] = {}
    rows = []
    for job in jobs:
        record = records[job.title]
        problem = record if isinstance(record, str) else record.get("declined")
        if problem:
            print(f"cbm: error: {job.title}: {problem}")
            status = 2
            continue
        notes[record["caveat"]] = notes[PRIVILEGE if job.agent == "structured" else ""] = None
        about = {
            "system": label(env_id, job.parameters),
            "seed": job.seed if job.agent else None,
            "steps": record["settings"].get("steps"),
            "train_seconds": record.get("train_seconds"),
        }
        rows += [score | about for score in record["scores"]]
    if not rows:
        return Output("", [], status)
    write_text(out / "bench.json", json.dumps(rows, indent=1) + "\n")
    closing_line = f'Results are in {out}. For a plot, run: pip install ".[plots]"'
    if importlib.util.find_spec("matplotlib"):
        from cbm_experiments.reports.figures import bench_figure, save

        save(bench_figure(rows, list(filter(None, notes))), out / "bench.png")
        closing_line = f"Results, plot and agents are in {out}"
    return Output("\n".join([_tables(rows), *filter(None, notes), closing_line]), rows, status)


def _run(jobs: list[Job], out: Path, workers: int) -> dict[str, Any]:
    work = partial(execute, save_in=out, progress=True)
    training = [job for job in jobs if job.agent]
    # Baselines come first and run here, where a long solve has every core and fills the cache.
    elsewhere = training if workers > 1 and len(training) > 1 else []
    here = ((job, attempt(work, job)) for job in jobs if job not in elsewhere)
    records = {}
    for results in (here, run_locally(work, elsewhere, workers)):
        with closing(results):  # type: ignore[type-var]
            for job, record in results:
                records[job.title] = record
                if not isinstance(record, str):
                    write_run(out / f"{job.name()}.json", record | {"ladders": ["bench"]})
    return records


def _tables(rows: list[dict[str, Any]]) -> str:
    def cells(row: dict[str, Any]) -> list[str]:
        half = (row["interval"][1] - row["interval"][0]) / 2
        trained = row["seed"] is not None
        return [
            row["policy"] + (f" (seed {row['seed']})" if trained else ""),
            f"{row['cost_rate']:.7g}",
            percent(row["gap"]),
            f"{row['excess']:.4g}",
            "exact" if row["exact"] else f"{row['method']}, +-{half:.2g}",
            row["reference"],
            f"{row['steps']:,} steps, {row['train_seconds']:.0f} s" if trained else "",
        ]

    header = ["policy", "cost rate", "gap", "excess", "score", "against", "training"]
    return "\n".join(
        f"{system}\n{table(header, [cells(row) for row in rows if row['system'] == system])}\n"
        for system in dict.fromkeys(row["system"] for row in rows)
    )
