"""The unit of work of benchmarks and studies: one system, and either its baselines or one agent."""

import contextlib
import hashlib
import json
import platform
import re
import time
import warnings
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any

import gymnasium as gym

from cbm_agents import Agent, UnsuitableError, train
from cbm_agents.settings import default_settings
from cbm_baselines import Score, evaluate, heuristics, solve
from cbm_baselines.bounds.shares import can_bound
from cbm_baselines.rates.simulation import DEFAULT_STEPS, FINE_STEPS
from cbm_baselines.scoring.evaluation import optimum
from cbm_baselines.scoring.policy_map import has_map, policy_map
from cbm_baselines.solving.plan import plan
from cbm_envs import __version__
from cbm_envs.interface import system_of
from cbm_envs.registry import make_system
from cbm_experiments.text import finite, label

FORMAT, VERSION = "cbm-run", 1
CURVE_STEPS = 64_000  # of a simulation that scores a point of a learning curve
CURVE_EXACT_UP_TO = 50_000  # states


@dataclass(frozen=True)
class Job:
    """`agent=None` stands for the optimum and the heuristics. `curve` counts scores in training."""

    env_id: str
    parameters: dict[str, Any] = field(default_factory=dict)
    agent: str | None = None
    seed: int = 0
    steps: int | None = None
    curve: int = 0

    @property
    def title(self) -> str:
        who = f"{self.agent} seed {self.seed}" if self.agent else "baselines"
        return f"{label(self.env_id, self.parameters)} {who}"

    def settings(self) -> dict[str, Any]:
        """The agent's settings as this release would use them."""
        if self.agent is None:
            return {}
        settings = default_settings(self.agent, make_system(self.env_id, self.parameters))
        return settings | ({"steps": self.steps} if self.steps else {})

    def name(self) -> str:
        """A file name that changes with everything that bears on the result."""
        identity = [self.env_id, self.parameters, self.agent, self.seed, self.settings()]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]
        words = [self.env_id.split("/")[-1], self.agent or "baselines", str(self.seed), digest]
        return re.sub(r"[^\w.-]", "_", "-".join(word[:60] for word in words), flags=re.ASCII)


@lru_cache(maxsize=1)  # the env remembers its optimum, which the next job may well need
def _make(env_id: str, parameters: str) -> Any:
    module, _, name = env_id.rpartition(":")
    return gym.make(env_id if module else name, **json.loads(parameters))


def execute(job: Job, save_in: Path | None = None, progress: bool = False) -> dict[str, Any]:
    """Do a job and return its record, which is plain JSON."""
    began = time.perf_counter()
    env = _make(job.env_id, json.dumps(job.parameters))
    system = system_of(env)
    record = {
        "format": FORMAT,
        "version": VERSION,
        "job": asdict(job),
        "settings": job.settings(),
        "n_states": str(plan(system.laws, quick=True).n_states),  # may exceed any float
        "n_joint_states": str(system.laws.n_states),
        "caveat": system.caveat,
    }
    record |= _agent(job, env, save_in, progress) if job.agent else _baselines(env, progress)
    return record | {
        "seconds": round(time.perf_counter() - began, 3),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions(),
    }


def versions() -> dict[str, str]:
    found = {"cbm-envs": __version__, "python": platform.python_version()}
    for name in ("gymnasium", "numpy", "numba", "scipy", "torch", "stable-baselines3"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _row(name: str, score: Score) -> dict[str, Any]:
    return {"policy": name} | asdict(score) | {"gap": finite(score.gap)}


def _score(env: Any, policy: Any) -> Score:
    """Plain simulation is the noisiest method, so it gets a longer run."""
    system = system_of(env)
    best = optimum(system)
    steadier = (best is not None and best.exact) or can_bound(system)
    return evaluate(env, policy, steps=DEFAULT_STEPS if steadier else FINE_STEPS)


def _map(env: Any, policy: Any) -> dict[str, Any] | None:
    """The policy map, with each column of codes as one string to keep the file small."""
    if not has_map(env):
        return None
    found = policy_map(env, policy)
    small = max(len(found.replace), len(found.replace[0])) <= 14
    columns = ["".join(map(str, column)) for column in found.replace]
    return found._replace(notes=found.notes if small else None)._asdict() | {"replace": columns}


def _baselines(env: Any, progress: bool) -> dict[str, Any]:
    system = system_of(env)
    result: dict[str, Any] = {"scores": [], "solver": None, "map": None}
    if (best := optimum(system)) is not None:
        if best.sweeps == 1 or (best.seconds > 0.1 and best.n_states < 300_000):
            # Time a solve that neither starts from stored values nor loads compiled code.
            best = solve(replace(system), cache=False, progress=progress)
        result["solver"] = {k: getattr(best, k) for k in ("method", "sweeps", "seconds", "exact")}
        result["map"] = _map(env, best.policy)
        rate, bounds = best.cost_rate, (best.lower, best.upper)
        score = Score(rate, 0.0, 0.0, True, bounds, "optimum", rate, "exact")
        result["scores"].append(
            _row("optimal", score) if best.exact else _row("grid optimal", _score(env, best.policy))
        )
    result["scores"] += [_row(name, _score(env, p)) for name, p in heuristics(env).items()]
    return result


def _agent(job: Job, env: Any, save_in: Path | None, progress: bool) -> dict[str, Any]:
    assert job.agent is not None
    system, total = system_of(env), job.settings()["steps"]
    curve: list[tuple[int, float | None]] = []
    scoring = 0.0

    def watch(done: int, agent: Agent) -> None:
        """Scores along the way are only recorded: the agent that counts is the last."""
        nonlocal scoring
        if len(curve) < job.curve and done >= total * (len(curve) + 1) / (job.curve + 1):
            began, best = time.thread_time(), optimum(system)
            large = plan(system.laws, quick=True).n_states > CURVE_EXACT_UP_TO
            method = "advantage" if large and best is not None and best.exact else "auto"
            with warnings.catch_warnings():  # these runs are short on purpose
                warnings.filterwarnings("ignore", "the simulated rate still drifts")
                score = evaluate(env, agent, method=method, steps=CURVE_STEPS)
            curve.append((done, finite(score.gap)))
            scoring += time.thread_time() - began

    began = time.thread_time()
    try:
        policy = train(
            env, job.agent, steps=total, seed=job.seed, progress=progress, callback=watch
        )
    except UnsuitableError as error:
        return {"scores": [], "declined": str(error)}
    seconds = time.thread_time() - began - scoring
    if save_in is not None and isinstance(policy, Agent):
        policy.save(save_in / f"{job.name()}.safetensors")
    row = _row(job.agent, _score(env, policy))
    return {
        "scores": [row],
        "train_seconds": round(seconds, 2),
        "curve": [*curve, (total, row["gap"])],
        "map": _map(env, policy),
    }
