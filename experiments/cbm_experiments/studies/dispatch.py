"""Having jobs done and storing their runs, for `cbm bench` and `cbm scale` alike."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from cbm_experiments.studies.execution import Outcome, Work, attempt
from cbm_experiments.studies.folder import store_runs
from cbm_experiments.studies.jobs import Entry, Failure, Job
from cbm_experiments.studies.processes import Outcomes
from cbm_experiments.studies.rescoring import Gap

Runner = Callable[[Work, Sequence[Job]], Outcomes]


class Result(NamedTuple):
    job: Job
    outcome: Outcome


def dispatch(
    entries: Sequence[Entry], folder: Path, runner: Runner, work: Work = attempt
) -> list[Result]:
    """Store and announce each run as soon as it ends. Returns the results in the order given."""
    if not entries:
        return []
    jobs, outcomes = [entry.job for entry in entries], {}
    ladders = {job.name(): ladders for job, ladders in entries}
    with closing(runner(work, jobs)) as finished:
        for job, outcome in finished:
            name = job.name()
            if not isinstance(outcome, Failure):
                outcome = replace(outcome, ladders=ladders[name])
                store_runs(folder, [outcome])
            outcomes[name] = outcome
            print(f"[{len(outcomes)}/{len(jobs)}] {job.title}: {_news(outcome)}", flush=True)
    return [Result(job, outcomes[job.name()]) for job in jobs]


def _news(outcome: Outcome) -> str:
    if isinstance(outcome, Failure):
        return f"FAILED: {outcome.reason}"
    gaps = [f"{policy} {Gap.of(score, outcome)}" for policy, score in outcome.scores.items()]
    return f"{outcome.declined or ', '.join(gaps)} ({outcome.seconds:.0f} s)"
