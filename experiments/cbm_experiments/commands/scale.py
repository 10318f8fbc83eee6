"""`cbm scale`."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from cbm_envs.runtime.threads import n_cores
from cbm_experiments.commands import Output
from cbm_experiments.studies.cluster import run_on_dask
from cbm_experiments.studies.dispatch import Runner, dispatch
from cbm_experiments.studies.folder import former_ladders, record_ladders, require_folder, resume
from cbm_experiments.studies.jobs import Failure
from cbm_experiments.studies.processes import run_in_processes
from cbm_experiments.studies.study_file import read_study
from cbm_experiments.suites.suite import store_suite


def run(arguments: Namespace) -> Output:
    out = arguments.out or Path("runs") / arguments.study.stem
    require_folder(out)
    entries, suites = read_study(arguments.study)
    todo, total = resume(out, entries, former_ladders(out, arguments.study)), len(entries)
    print(f"{total - len(todo)} of {total} runs are already in {out}", flush=True)
    for suite in suites:
        store_suite(out, suite)
    try:
        results = dispatch(todo, out, _runner(arguments))
    finally:
        record_ladders(out, arguments.study, entries)
    failures = {job.title: found.reason for job, found in results if isinstance(found, Failure)}
    data = {"out": str(out), "runs": total, "ran": len(todo), "failed": failures}
    lines = [f"{total - len(failures)} of {total} runs are stored. Next: cbm report {out}"]
    lines += [f"failed, and will be tried again: {title}: {why}" for title, why in failures.items()]
    return Output("\n".join(lines), data, int(bool(failures)))


def _runner(arguments: Namespace) -> Runner:
    if arguments.scheduler:
        return partial(run_on_dask, address=arguments.scheduler)
    return partial(run_in_processes, workers=arguments.workers or n_cores())
