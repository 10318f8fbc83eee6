"""`cbm scale`."""

from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

from cbm_envs.machine.threads import n_cores
from cbm_experiments.studies.jobs import execute
from cbm_experiments.studies.runners import run_locally, run_on_dask
from cbm_experiments.studies.study import read_run, read_study, write_run
from cbm_experiments.text import Output, percent


def run(arguments: Namespace) -> Output:
    out = arguments.out or Path("runs") / arguments.study.stem
    jobs, ladders = {}, dict[str, list[str]]()
    for ladder, job in read_study(arguments.study):
        jobs[name := job.name()] = job
        ladders[name] = list(dict.fromkeys([*ladders.get(name, []), ladder]))
    out.mkdir(parents=True, exist_ok=True)
    todo = []
    for name, job in jobs.items():
        stored = read_run(out / f"{name}.json")
        if stored is None:
            todo.append(job)
        elif stored["ladders"] != ladders[name]:
            write_run(out / f"{name}.json", stored | {"ladders": ladders[name]})
    print(f"{len(jobs) - len(todo)} of {len(jobs)} runs are already in {out}", flush=True)
    results: Any = run_locally(execute, todo, arguments.workers or n_cores())
    if arguments.scheduler and todo:
        results = run_on_dask(execute, todo, arguments.scheduler)
    failures = {}
    with closing(results):
        for done, (job, record) in enumerate(results, 1):
            if isinstance(record, str):
                failures[job.title] = record
                news = f"FAILED: {record}"
            else:
                name = job.name()
                write_run(out / f"{name}.json", record | {"ladders": ladders[name]})
                gaps = [f"{row['policy']} {percent(row['gap'])}" for row in record["scores"]]
                news = f"{record.get('declined') or ', '.join(gaps)} ({record['seconds']:.0f} s)"
            print(f"[{done}/{len(todo)}] {job.title}: {news}", flush=True)
    data = {"out": str(out), "runs": len(jobs), "ran": len(todo), "failed": failures}
    lines = [f"{len(jobs) - len(failures)} of {len(jobs)} runs are stored. Next: cbm report {out}"]
    lines += [f"failed, and will be tried again: {title}: {why}" for title, why in failures.items()]
    return Output("\n".join(lines), data, int(bool(failures)))
