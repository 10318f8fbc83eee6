"""Doing one job: solving, training and scoring."""

import contextlib
import json
import math
import os
import platform
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache, partial
from importlib import metadata
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium as gym

from cbm_agents import Agent, UnsuitableError, train
from cbm_agents.training import AGENTS
from cbm_baselines import Score, heuristics, solve
from cbm_baselines.evaluation.score import ReferenceBounds, compare
from cbm_baselines.evaluation.scoring import reference_bounds
from cbm_envs import __version__
from cbm_envs.interface import system_of
from cbm_experiments.reading import model_digest
from cbm_experiments.studies.agent_files import declaration_of, import_agent
from cbm_experiments.studies.audit import TrainingAudit
from cbm_experiments.studies.curves import LearningCurve
from cbm_experiments.studies.jobs import Failure, Job
from cbm_experiments.studies.rescoring import best_known_gap
from cbm_experiments.studies.runs import CurvePoint, InstanceGaps, Run, SolverEffort
from cbm_experiments.studies.scorer import Scorer, affordable_optimum, listed_states, mean_score

BEST_OF_EACH = "best on each instance"  # of the heuristics
Outcome = Run | Failure
Work = Callable[[Job], Outcome]  # `attempt`, with its options


class UnsavedAgentWarning(UserWarning):
    """A trained agent could not be written. Its run is kept."""


def attempt(job: Job, save_in: Path | None = None, progress: bool | None = False) -> Outcome:
    """Do a job and its `also`. An agent is saved in `save_in`; `progress` is as for `train`."""
    try:
        with contextlib.chdir(os.getcwd()):  # for the next job, wherever this one's agent goes
            return _execute(job, save_in and save_in.absolute(), progress)
    except (Exception, SystemExit) as error:
        if os.environ.get("CBM_DEBUG"):
            raise
        return Failure.of(error)


def versions() -> dict[str, str]:
    found = {"cbm-envs": __version__, "python": platform.python_version()}
    for name in ("gymnasium", "numpy", "numba", "scipy", "torch", "stable-baselines3"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _execute(job: Job, save_in: Path | None, progress: bool | None) -> Run:
    began, jobs = time.perf_counter(), [job.taking_along([]), *job.also]
    # First, since the system may be in the same module.
    source = import_agent(job.agent).source if job.agent and job.agent not in AGENTS else None
    envs = _make(job.env_id, json.dumps([each.env_parameters() for each in jobs]))
    scorers = list(map(Scorer, envs, jobs))
    runs = [_without_scores(scorer, source) for scorer in scorers]
    if job.agent:
        runs = _with_agent(runs, job.agent, scorers, save_in, progress)
    else:
        runs = [_with_baselines(runs[0], scorers[0], progress)]
    seconds = round(time.perf_counter() - began, 3)
    finished = datetime.now(UTC).isoformat(timespec="seconds")
    first, *others = (replace(run, seconds=seconds, finished=finished) for run in runs)
    return replace(first, also=tuple(others))


@lru_cache(maxsize=1)  # an env remembers its optimum, which the next job may well need
def _make(env_id: str, keywords_of_each: str) -> list[Any]:
    return [gym.make(env_id, **keywords) for keywords in json.loads(keywords_of_each)]


def _without_scores(scorer: Scorer, source: str | None) -> Run:
    job, system = scorer.job, scorer.system
    return Run(
        name=job.name(),
        series_names=(),
        job=job,
        settings=job.settings(),
        n_states=listed_states(system),
        n_joint_states=system.cached_model.n_states,
        caveat=system.caveat,
        scores={},
        offset=system.offset,
        source=source,
        model=model_digest(job.model_files),
        versions=versions(),
    )


def _with_scores(
    run: Run, scorer: Scorer, score_all: Callable[[], dict[str, Score]], entry: Any = None
) -> Run:
    """The run with what `score_all` gives on its one system, or on each of its instances."""
    found, best_known = [], []
    for system in scorer.each_system(entry):
        found.append(score_all())
        bounds = reference_bounds(system, run.job.objective)
        best_known.append(best_known_gap(bounds, system.offset))
    run = replace(run, drifting=tuple(scorer.drifting))
    if not scorer.numbers:
        return replace(run, scores=found[0], reference_bounds=bounds)
    # A heuristic that only some instances have counts only towards the best on each.
    shared = [name for name in found[0] if all(name in own for own in found)]
    scores = {name: [own[name] for own in found] for name in shared}
    gaps = {name: [score.gap for score in each] for name, each in scores.items()}
    return replace(
        run,
        scores={name: mean_score(each) for name, each in scores.items()},
        instances=InstanceGaps(scorer.numbers, gaps, fmean(best_known)),
    )


def _with_baselines(run: Run, scorer: Scorer, progress: bool | None) -> Run:
    """The run with the scores of the optimal policy and of each heuristic."""
    system, objective = scorer.system, run.job.objective
    if not scorer.numbers and (best := affordable_optimum(system, objective)):
        if best.sweeps == 1 or (best.seconds > 0.1 and best.n_states < 300_000):
            # Time a solve that neither starts from stored values nor loads compiled code.
            best = solve(replace(system), **objective._asdict(), cache=False, progress=progress)
        effort = SolverEffort(best.method, best.sweeps, best.seconds, best.exact)
        run = replace(run, solver=effort, map=scorer.map(best.policy))
    return _with_scores(run, scorer, partial(_baseline_scores, scorer))


def _baseline_scores(scorer: Scorer) -> dict[str, Score]:
    system, objective, scores = scorer.system, scorer.job.objective, {}
    if (bounds := reference_bounds(system, objective)).exact:
        scores["optimal"] = _optimal_score(bounds, scorer)
    elif best := affordable_optimum(system, objective):
        scores["grid optimal"] = scorer.score("grid optimal", best.policy)
    rules = {name: scorer.score(name, policy) for name, policy in heuristics(system).items()}
    if scorer.numbers:
        rules[BEST_OF_EACH] = min(rules.values(), key=lambda score: score.cost_rate)
    return scores | rules


def _optimal_score(bounds: ReferenceBounds, scorer: Scorer) -> Score:
    ends, rate, objective = (bounds.lower, bounds.upper), bounds.against[1], scorer.job.objective
    score = compare(rate, ends, "exact", bounds, scorer.system.offset)
    if objective.is_long_run:
        return score
    value, low, high = (objective.length * x for x in (rate, *ends))
    return replace(score, value=value, value_interval=(low, high))


def _with_agent(
    runs: list[Run], name: str, scorers: list[Scorer], save_in: Path | None, progress: bool | None
) -> list[Run]:
    """The runs with the scores and the learning curves of one agent, which is trained here."""
    job, total = runs[0].job, runs[0].settings["steps"]
    runs = [replace(run, model_free=declaration_of(name)) for run in runs]
    # An env of its own, with no cached optimum.
    env = gym.make(job.env_id, **job.training_parameters())
    audit = TrainingAudit(name in AGENTS, type(system_of(env)))
    curves = [LearningCurve(scorer.job, total) for scorer in scorers]
    has_gaps = scorers[0].system.cached_model.is_known

    def why_not(scorer: Scorer, policy: Any) -> str | None:
        elsewhere = scorer.job.trained_on is not None and _is_elsewhere(env, scorer.env, policy)
        why = scorer.why_not(policy) if elsewhere else None
        return why and f"{name} cannot act there after its training ({why})"

    def score_checkpoint(done: int, policy: Any) -> None:
        """Add to the learning curves. A run's score is that of the final policy, not the best."""
        done = audit.steps_at(done)
        for scorer, curve in zip(scorers, curves, strict=True):
            if has_gaps and curve.is_due(done):
                with audit.paused():
                    curve.add(
                        done, math.inf if why_not(scorer, policy) else scorer.quick_gap(policy)
                    )

    if name not in AGENTS:
        os.chdir(import_agent(name).folder)
    options = {"steps": total, "seed": job.seed, "progress": progress, "callback": score_checkpoint}
    options |= {key: x for key, x in job.objective._asdict().items() if x is not None}
    try:
        with audit:
            policy = train(env, name, **options)
    except UnsuitableError as error:
        why = str(error).strip() or f"{name} is not applicable"
        return [replace(run, not_applicable=why) for run in runs]
    saved_as = _save(policy, save_in, runs[0]) if save_in and isinstance(policy, Agent) else None

    def scored(run: Run, scorer: Scorer, curve: LearningCurve) -> Run:
        run = replace(
            run,
            saved_as=saved_as,
            train_seconds=round(audit.seconds, 2),
            steps_taken=audit.steps,
            noticed=tuple(sorted(audit.noticed)),
        )
        if why := why_not(scorer, policy):
            return replace(run, not_applicable=why)
        run = _with_scores(run, scorer, lambda: {name: scorer.score(name, policy)}, policy)
        last = CurvePoint(audit.steps or total, run.scores[name].gap)
        return replace(run, curve=(*curve.points, last), map=scorer.map(policy))

    runs = list(map(scored, runs, scorers, curves))
    if isinstance(policy, tuple):
        policy[1].close()
    return runs


def _is_elsewhere(training_env: Any, env: Any, policy: Any) -> bool:
    """Whether a policy may be unable to act in `env`, through no fault of its own."""
    spaces = ((x.observation_space, x.action_space) for x in (training_env, env))
    return isinstance(policy, tuple) or next(spaces) != next(spaces)


def _save(agent: Agent, folder: Path, run: Run) -> str | None:
    """Save the agent and return its file's name, which differs between versions of its code."""
    name = "-".join(filter(None, [run.name, run.source])) + ".safetensors"
    try:
        agent.save(folder / name)
    except OSError as error:
        message = f"the agent of {run.job.title} is not saved: {error}"
        warnings.warn(message, UnsavedAgentWarning, stacklevel=1)
        return None
    return name
