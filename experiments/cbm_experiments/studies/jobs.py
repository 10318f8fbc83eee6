"""The unit of work of benchmarks and studies: one system, and either its baselines or one agent."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from cbm_agents.settings import default_settings
from cbm_envs.registry import make_system
from cbm_experiments.parameters import label
from cbm_experiments.reading import ModelFiles, read_model_files
from cbm_experiments.studies.model_copies import with_copies
from cbm_experiments.suites.suite import Suite, Task

CURVE = 4  # scores during training, unless a study says otherwise


@dataclass(frozen=True)
class Job:
    """One system, and either one agent with one seed or the baselines.

    Attributes:
        agent: None for the baselines: the optimal policy and the heuristics.
        steps: The training budget, or None for the agent's default.
        curve: The number of checkpoints that are scored during training.
        scoring_steps: The length of a simulated score, which a suite fixes. If None, scores are as
            precise as is affordable.
    """

    env_id: str
    parameters: dict[str, Any] = field(default_factory=dict)
    agent: str | None = None
    seed: int = 0
    steps: int | None = None
    curve: int = 0
    scoring_steps: int | None = None

    @property
    def system(self) -> str:
        return label(self.env_id, self.parameters)

    @property
    def title(self) -> str:
        who = f"{self.agent} seed {self.seed}" if self.agent else "baselines"
        return f"{self.system} {who}"

    @cached_property
    def model_files(self) -> ModelFiles:
        """The model files as first read. They travel with the job, so later edits do not count."""
        return read_model_files(self.parameters)

    def env_parameters(self) -> dict[str, Any]:
        """The parameters with which its envs are made, naming copies of the model files."""
        return with_copies(self.parameters, self.model_files)

    def settings(self) -> dict[str, Any]:
        """The agent's settings as this release would use them."""
        if self.agent is None:
            return {}
        settings = _default_settings(self.agent, self.env_id, json.dumps(self.env_parameters()))
        return settings | ({"steps": self.steps} if self.steps else {})

    def name(self) -> str:
        """A file name that includes a hash of everything that affects the trained policy."""
        identity = [self.env_id, self.parameters, self.agent, self.seed, self.settings()]
        identity += [hashlib.sha256(content).hexdigest() for _, content in self.model_files]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]
        words = [self.env_id.split("/")[-1], self.agent or "baselines", str(self.seed), digest]
        return re.sub(r"[^\w.-]", "_", "-".join(word[:60] for word in words), flags=re.ASCII)


@lru_cache(maxsize=1024)  # every seed asks, several times
def _default_settings(agent: str, env_id: str, parameters: str) -> dict[str, Any]:
    return default_settings(agent, make_system(env_id, json.loads(parameters)))


def suite_job(
    suite: Suite, task: Task, agent: str | None = None, seed: int = 0, curve: int = CURVE
) -> Job:
    if agent is None:
        return Job(task.env_id, task.parameters, scoring_steps=task.scoring_steps)
    return Job(task.env_id, task.parameters, agent, seed, suite.steps, curve, task.scoring_steps)


class Entry(NamedTuple):
    """A job, and the names of the scaling series that it belongs to. A suite needs none."""

    job: Job
    series_names: tuple[str, ...]


class Failure(NamedTuple):
    """Why a job gave no run. It is not stored, so the job is tried again."""

    reason: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        text = str(error).strip() or "out of memory" * isinstance(error, MemoryError)
        return cls(type(error).__name__ + f": {text}" * bool(text))
