"""Running jobs and storing their runs, for both `cbm bench` and `cbm scale`."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from cbm_envs.runtime.threads import n_cores
from cbm_experiments.studies.cluster import run_on_dask
from cbm_experiments.studies.execution import Outcome, Work, attempt
from cbm_experiments.studies.folder import store_runs
from cbm_experiments.studies.jobs import Entry, Failure, Job
from cbm_experiments.studies.processes import Outcomes
from cbm_experiments.studies.rescoring import Gap

Runner = Callable[[Work, Sequence[Job]], Outcomes]


def choose_runner(
    scheduler: str | None, workers: int | None, local: Callable[..., Outcomes]
) -> Runner:
    """A Dask cluster if there is a `scheduler`, or else `local` with one worker a core."""
    if scheduler:
        return partial(run_on_dask, address=scheduler)
    return partial(local, workers=workers or n_cores())


def dispatch(
    entries: Sequence[Entry], folder: Path, runner: Runner, work: Work = attempt
) -> list[tuple[Job, Outcome]]:
    """Store and announce each run as soon as it ends. Returns the results in the order given."""
    if not entries:
        return []
    jobs, outcomes = [entry.job for entry in entries], dict[str, Outcome]()
    series_names = {job.name(): series_names for job, series_names in entries}
    with closing(runner(work, _sharing_training(jobs))) as finished:
        for job, outcome in (pair for together in finished for pair in _apart(*together)):
            name = job.name()
            if not isinstance(outcome, Failure):
                outcome = replace(outcome, series_names=series_names[name])
                store_runs(folder, [outcome])
            outcomes[name] = outcome
            print(f"[{len(outcomes)}/{len(jobs)}] {job.title}: {_news(outcome)}", flush=True)
    return [(job, outcomes[job.name()]) for job in jobs]


def _sharing_training(jobs: list[Job]) -> list[Job]:
    """A job for each agent that is to be trained, which takes along the others that score it."""
    groups: dict[str, list[Job]] = {}
    for job in jobs:
        groups.setdefault(job.training_key(), []).append(job)
    return [first.taking_along(rest) for first, *rest in groups.values()]


def _apart(job: Job, outcome: Outcome) -> list[tuple[Job, Outcome]]:
    jobs = [job, *job.also]
    if isinstance(outcome, Failure):
        return [(each, outcome) for each in jobs]
    return list(zip(jobs, [replace(outcome, also=()), *outcome.also], strict=True))


def _news(outcome: Outcome) -> str:
    if isinstance(outcome, Failure):
        return f"FAILED: {outcome.reason}"
    gaps = [
        f"{policy} costs {x.cost_rate:.6g}"
        if x.reference == "none"
        else f"{policy} {Gap.of(x, outcome)}"
        for policy, x in outcome.scores.items()
    ]
    return f"{outcome.not_applicable or ', '.join(gaps)} ({outcome.seconds:.0f} s)"
