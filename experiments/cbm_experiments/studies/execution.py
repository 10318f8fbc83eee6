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
from cbm_baselines import DriftWarning, Score, evaluate, heuristics, solve
from cbm_baselines.bounds.shares import can_bound
from cbm_baselines.rates.simulation import DEFAULT_STEPS, FINE_STEPS
from cbm_baselines.references import optimum
from cbm_baselines.scoring.policy_map import has_map, policy_map
from cbm_baselines.solving.plan import plan
from cbm_envs import __version__
from cbm_envs.interface import system_of
from cbm_experiments.studies.jobs import Failure, Job
from cbm_experiments.studies.runs import CurvePoint, PackedMap, Run, SolverEffort

CURVE_STEPS = 64_000  # of a simulation that scores a point of a learning curve
CURVE_EXACT_UP_TO = 50_000  # states

Outcome = Run | Failure
Work = Callable[[Job], Outcome]  # `attempt`, with its options


def attempt(job: Job, save_in: Path | None = None, progress: bool | None = False) -> Outcome:
    """Do a job. A trained agent is saved in `save_in`, and `progress` is as for `train`."""
    try:
        return _execute(job, save_in, progress)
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
    env = _make(job.env_id, json.dumps(job.parameters))
    system = system_of(env)
    run = Run(
        name=job.name(),
        ladders=(),
        job=job,
        settings=job.settings(),
        n_states=plan(system.laws, quick=True).n_states,
        n_joint_states=system.laws.n_states,
        caveat=system.caveat,
        scores={},
        versions=versions(),
    )
    if job.agent:
        run = _with_agent(run, job.agent, env, save_in, progress)
    else:
        run = _with_baselines(run, env, progress)
    finished = datetime.now(UTC).isoformat(timespec="seconds")
    return replace(run, seconds=round(time.perf_counter() - began, 3), finished=finished)


@lru_cache(maxsize=1)  # the env remembers its optimum, which the next job may well need
def _make(env_id: str, parameters: str) -> Any:
    module, _, name = env_id.rpartition(":")
    return gym.make(env_id if module else name, **json.loads(parameters))


def _with_baselines(run: Run, env: Any, progress: bool | None) -> Run:
    system, scores = system_of(env), {}
    if (best := optimum(system)) is not None:
        if best.sweeps == 1 or (best.seconds > 0.1 and best.n_states < 300_000):
            # Time a solve that neither starts from stored values nor loads compiled code.
            best = solve(replace(system), cache=False, progress=progress)
        effort = SolverEffort(best.method, best.sweeps, best.seconds, best.exact)
        run = replace(run, solver=effort, map=_map(env, best.policy))
        if best.exact:
            rate, bounds = best.cost_rate, (best.lower, best.upper)
            scores["optimal"] = Score(rate, 0.0, 0.0, True, bounds, "optimum", rate, "exact")
        else:
            scores["grid optimal"] = _score(env, best.policy)
    scores |= {name: _score(env, policy) for name, policy in heuristics(env).items()}
    return replace(run, scores=scores)


def _with_agent(run: Run, name: str, env: Any, save_in: Path | None, progress: bool | None) -> Run:
    total, n_points = run.settings["steps"], run.job.curve
    curve: list[CurvePoint] = []
    scoring = 0.0

    def watch(done: int, agent: Agent) -> None:
        """Scores along the way are only recorded: the agent that counts is the last."""
        nonlocal scoring
        if len(curve) < n_points and done >= total * (len(curve) + 1) / (n_points + 1):
            began = time.thread_time()
            curve.append(CurvePoint(done, _quick_score(env, agent).gap))
            scoring += time.thread_time() - began

    began = time.thread_time()
    try:
        policy = train(env, name, steps=total, seed=run.job.seed, progress=progress, callback=watch)
    except UnsuitableError as error:
        return replace(run, declined=str(error))
    seconds = time.thread_time() - began - scoring
    if save_in is not None and isinstance(policy, Agent):
        policy.save(save_in / f"{run.name}.safetensors")
    score = _score(env, policy)
    return replace(
        run,
        scores={name: score},
        train_seconds=round(seconds, 2),
        curve=(*curve, CurvePoint(total, score.gap)),
        map=_map(env, policy),
    )


def _score(env: Any, policy: Any) -> Score:
    """Plain simulation is the noisiest method, so it gets a longer run."""
    system = system_of(env)
    best = optimum(system)
    steadier = (best is not None and best.exact) or can_bound(system)
    return evaluate(env, policy, steps=DEFAULT_STEPS if steadier else FINE_STEPS)


def _quick_score(env: Any, agent: Agent) -> Score:
    system = system_of(env)
    best = optimum(system)
    large = plan(system.laws, quick=True).n_states > CURVE_EXACT_UP_TO
    method = "advantage" if large and best is not None and best.exact else "auto"
    with warnings.catch_warnings():  # these runs are short on purpose
        warnings.simplefilter("ignore", DriftWarning)
        return evaluate(env, agent, method=method, steps=CURVE_STEPS)


def _map(env: Any, policy: Any) -> PackedMap | None:
    return PackedMap.pack(policy_map(env, policy)) if has_map(env) else None
