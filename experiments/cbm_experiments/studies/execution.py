"""Doing one job: solving, training and scoring."""

import contextlib
import json
import os
import platform
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any

import gymnasium as gym

from cbm_agents import Agent, UnsuitableError, train
from cbm_agents.training import AGENTS
from cbm_baselines import heuristics, solve
from cbm_baselines.dp.plan import plan
from cbm_baselines.evaluation.score import compare
from cbm_baselines.references import optimum
from cbm_envs import __version__
from cbm_envs.interface import system_of
from cbm_experiments.reading import model_digest
from cbm_experiments.studies.agent_files import declaration_of, import_agent
from cbm_experiments.studies.audit import TrainingAudit
from cbm_experiments.studies.jobs import Failure, Job
from cbm_experiments.studies.rescoring import reference_bounds_of
from cbm_experiments.studies.runs import CurvePoint, Run, SolverEffort
from cbm_experiments.studies.scorer import Scorer, may_solve

Outcome = Run | Failure
Work = Callable[[Job], Outcome]  # `attempt`, with its options


class UnsavedAgentWarning(UserWarning):
    """A trained agent could not be written. Its run is kept."""


def attempt(job: Job, save_in: Path | None = None, progress: bool | None = False) -> Outcome:
    """Do a job. A trained agent is saved in `save_in`, and `progress` is as for `train`."""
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
    began = time.perf_counter()
    # First, since the system may be in the same module.
    source = import_agent(job.agent).source if job.agent and job.agent not in AGENTS else None
    env = _make(job.env_id, json.dumps(job.env_parameters()))
    system = system_of(env)
    run = Run(
        name=job.name(),
        series_names=(),
        job=job,
        settings=job.settings(),
        n_states=plan(system.cached_model, quick=True).n_states,
        n_joint_states=system.cached_model.n_states,
        caveat=system.caveat,
        scores={},
        offset=system.offset,
        source=source,
        model=model_digest(job.model_files),
        versions=versions(),
    )
    scorer = Scorer(env, job)
    if job.agent:
        run = _with_agent(run, job.agent, scorer, save_in, progress)
    else:
        run = _with_baselines(run, scorer, progress)
    if run.scores:
        run = replace(
            run, reference_bounds=reference_bounds_of(system), drifting=tuple(scorer.drifting)
        )
    finished = datetime.now(UTC).isoformat(timespec="seconds")
    return replace(run, seconds=round(time.perf_counter() - began, 3), finished=finished)


@lru_cache(maxsize=1)  # the env remembers its optimum, which the next job may well need
def _make(env_id: str, parameters: str) -> Any:
    return gym.make(env_id, **json.loads(parameters))


def _with_baselines(run: Run, scorer: Scorer, progress: bool | None) -> Run:
    """The run with the scores of the optimal policy and of each heuristic."""
    env, system, scores = scorer.env, scorer.system, {}
    best = optimum(system) if may_solve(system) else None
    if best is not None:
        if best.sweeps == 1 or (best.seconds > 0.1 and best.n_states < 300_000):
            # Time a solve that neither starts from stored values nor loads compiled code.
            best = solve(replace(system), cache=False, progress=progress)
        effort = SolverEffort(best.method, best.sweeps, best.seconds, best.exact)
        run = replace(run, solver=effort, map=scorer.map(best.policy))
    if (bounds := reference_bounds_of(system)).exact:
        ends, rate = (bounds.lower, bounds.upper), bounds.against[1]
        scores["optimal"] = compare(rate, ends, "exact", bounds, system.offset)
    elif best is not None:
        scores["grid optimal"] = scorer.score("grid optimal", best.policy)
    scores |= {name: scorer.score(name, policy) for name, policy in heuristics(env).items()}
    return replace(run, scores=scores)


def _with_agent(
    run: Run, name: str, scorer: Scorer, save_in: Path | None, progress: bool | None
) -> Run:
    """The run with the score and the learning curve of an agent that is trained here."""
    job, total = run.job, run.settings["steps"]
    run = replace(run, model_free=declaration_of(name))
    audit, curve = TrainingAudit(name in AGENTS, type(scorer.system)), list[CurvePoint]()

    def score_checkpoint(done: int, policy: Any) -> None:
        """Add to the learning curve. The run's score is that of the final policy, not the best."""
        done = audit.steps_at(done)
        if len(curve) < job.curve and done * (job.curve + 1) >= total * (len(curve) + 1):
            with audit.paused():
                curve.append(CurvePoint(done, scorer.quick_score(policy).gap))

    env = scorer.env
    if name not in AGENTS:  # a user's agent gets an env of its own, with no cached optimum
        env = gym.make(job.env_id, **job.env_parameters())
        os.chdir(import_agent(name).folder)
    try:
        with audit:
            policy = train(
                env, name, steps=total, seed=job.seed, progress=progress, callback=score_checkpoint
            )
    except UnsuitableError as error:
        return replace(run, not_applicable=str(error).strip() or f"{name} is not applicable")
    if save_in is not None and isinstance(policy, Agent):
        run = replace(run, saved_as=_save(policy, save_in, run))
    score, picture = scorer.score(name, policy), scorer.map(policy)
    if isinstance(policy, tuple):
        policy[1].close()
    return replace(
        run,
        scores={name: score},
        train_seconds=round(audit.seconds, 2),
        steps_taken=audit.steps,
        noticed=tuple(sorted(audit.noticed)),
        curve=(*curve, CurvePoint(audit.steps or total, score.gap)),
        map=picture,
    )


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
