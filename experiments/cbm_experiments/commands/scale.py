"""`cbm scale`: run, or resume, the study that a TOML file describes."""

from argparse import Namespace
from pathlib import Path

from cbm_experiments.commands import Output
from cbm_experiments.studies.dispatch import choose_runner, dispatch
from cbm_experiments.studies.folder import former_series, record_series, require_folder, resume
from cbm_experiments.studies.jobs import Failure
from cbm_experiments.studies.processes import run_in_processes
from cbm_experiments.studies.study_file import read_study
from cbm_experiments.suites.suite import store_suite


def run(arguments: Namespace) -> Output:
    out = arguments.out or Path("runs") / arguments.study.stem
    require_folder(out)
    entries, suites = read_study(arguments.study)
    todo, total = resume(out, entries, former_series(out, arguments.study)), len(entries)
    print(f"{total - len(todo)} of {total} runs are already in {out}", flush=True)
    for suite in suites:
        store_suite(out, suite)
    try:
        results = dispatch(
            todo, out, choose_runner(arguments.scheduler, arguments.workers, run_in_processes)
        )
    finally:
        record_series(out, arguments.study, entries)
    failures = {job.title: found.reason for job, found in results if isinstance(found, Failure)}
    data = {"out": str(out), "runs": total, "ran": len(todo), "failed": failures}
    lines = [f"{total - len(failures)} of {total} runs are stored. Next: cbm report {out}"]
    lines += [f"failed, and will be tried again: {title}: {why}" for title, why in failures.items()]
    return Output("\n".join(lines), data, int(bool(failures)))
