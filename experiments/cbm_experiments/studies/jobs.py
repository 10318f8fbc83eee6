"""The unit of work of benchmarks and studies: one system, and either its baselines or one agent."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cbm_agents.settings import default_settings
from cbm_envs.registry import make_system
from cbm_experiments.parameters import label
from cbm_experiments.suites.suite import Suite, Task

CURVE = 4  # scores during training, unless a study says otherwise


@dataclass(frozen=True)
class Job:
    """`agent=None` stands for the optimum and the heuristics. `curve` counts scores in training.

    A job of a suite has its `scoring_steps`. Others are scored as precisely as is affordable.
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

    def settings(self) -> dict[str, Any]:
        """The agent's settings as this release would use them."""
        if self.agent is None:
            return {}
        settings = default_settings(self.agent, make_system(self.env_id, self.parameters))
        return settings | ({"steps": self.steps} if self.steps else {})

    def name(self) -> str:
        """A name, fit for a file, that changes with everything that bears on the policy."""
        identity = [self.env_id, self.parameters, self.agent, self.seed, self.settings()]
        if path := self.parameters.get("model_file"):  # a new fit may be stored in its place
            identity.append(hashlib.sha256(Path(path).read_bytes()).hexdigest())
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]
        words = [self.env_id.split("/")[-1], self.agent or "baselines", str(self.seed), digest]
        return re.sub(r"[^\w.-]", "_", "-".join(word[:60] for word in words), flags=re.ASCII)


def suite_job(
    suite: Suite, task: Task, agent: str | None = None, seed: int = 0, curve: int = CURVE
) -> Job:
    if agent is None:
        return Job(task.env_id, task.parameters, scoring_steps=task.scoring_steps)
    return Job(task.env_id, task.parameters, agent, seed, suite.steps, curve, task.scoring_steps)


class Entry(NamedTuple):
    """A job, and the ladders of a study on which it stands. A suite finds its runs without."""

    job: Job
    ladders: tuple[str, ...]


class Failure(NamedTuple):
    """Why a job gave no run. It is not stored, so the job is tried again."""

    reason: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(f"{type(error).__name__}: {error}")
