"""The unit of work of benchmarks and studies: one system, and either its baselines or one agent."""

import copy
import hashlib
import json
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from cbm_agents.settings import default_settings
from cbm_experiments.problems import Keywords, Problem, training_system
from cbm_experiments.reading import ModelFiles, read_model_files
from cbm_experiments.studies.model_copies import with_copies
from cbm_experiments.suites.suite import Suite, Task

CURVE = 4  # scores during training, unless a study says otherwise


@dataclass(frozen=True)
class Job(Problem):
    """One problem, and either one agent with one seed or the baselines.

    Attributes:
        agent: None for the baselines: the optimal policy and the heuristics.
        steps: The training budget, or None for the agent's default.
        curve: The number of evenly spaced checkpoints that are scored during training.
        scoring_steps: The length of a simulated score, which a suite fixes. If None, scores are as
            precise as is affordable.
        suite_version: That of its suite. From 2 on, checkpoints are spaced logarithmically, and
            `scoring_steps` is part of its name, so that suites can differ in it.
        also: Further jobs with the same `training_key`, to be done with this one. It is not stored.
    """

    agent: str | None = None
    seed: int = 0
    steps: int | None = None
    curve: int = 0
    scoring_steps: int | None = None
    suite_version: int = field(default=1, kw_only=True)
    also: tuple["Job", ...] = field(default=(), kw_only=True, compare=False, repr=False)

    @classmethod
    def of(cls, problem: Problem, agent: str | None = None, **fields: Any) -> "Job":
        own = problem if agent else problem.without_training()
        return cls(**own.as_keywords(), agent=agent, **fields)

    @property
    def title(self) -> str:
        who = f"{self.agent}{self.training} seed {self.seed}" if self.agent else "baselines"
        return f"{self.system} {who}"

    def extras(self) -> Keywords:
        own = {"suite_version": self.suite_version, "scoring_steps": self.scoring_steps}
        return super().extras() | (own if self.suite_version > 1 else {})

    @cached_property
    def model_files(self) -> ModelFiles:
        """The model files as first read. They travel with the job, so later edits do not count."""
        return read_model_files(self.parameters)

    @cached_property
    def _training_files(self) -> ModelFiles:
        return self.model_files if self.trained_on is None else read_model_files(self.trained_on)

    def env_parameters(self) -> Keywords:
        """The keywords of the env in which it is scored, naming copies of the model files."""
        options = {"instances": self.instances, "context": self.context}
        chosen = {name: value for name, value in options.items() if value}
        return with_copies(self.parameters, self.model_files) | chosen

    def training_parameters(self) -> Keywords:
        """The same for the env in which its agent trains."""
        if self.trained_on is None:
            return self.env_parameters()
        context = {"context": True} if self.context else {}
        return with_copies(self.trained_on, self._training_files) | context

    def settings(self) -> dict[str, Any]:
        """The agent's settings as this release would use them."""
        if self.agent is None:
            return {}
        keywords = json.dumps(self.training_parameters())
        settings = _default_settings(self.agent, self.env_id, keywords, self.discount)
        return settings | ({"steps": self.steps} if self.steps else {})

    def name(self) -> str:
        """A file name that includes a hash of its problem, and of all that affects the policy."""
        identity = [self.env_id, self.parameters, self.agent, self.seed, self.settings()]
        files = self.model_files + (() if self.trained_on is None else self._training_files)
        identity += [hashlib.sha256(content).hexdigest() for _, content in files]
        identity += [extras] if (extras := self.extras()) else []
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]
        words = [self.env_id.split("/")[-1], self.agent or "baselines", str(self.seed), digest]
        return re.sub(r"[^\w.-]", "_", "-".join(word[:60] for word in words), flags=re.ASCII)

    def taking_along(self, others: list["Job"]) -> "Job":
        """This job with `also` set. Unlike `replace`, it keeps the model files as first read."""
        job = copy.copy(self)
        vars(job)["also"] = tuple(others)
        return job

    def training_key(self) -> str:
        """Jobs with equal keys train the same agent, and differ only in how it is scored."""
        if self.agent is None:
            return self.name()
        training = self.env_id, self.training_parameters(), self.objective
        return json.dumps([*training, self.agent, self.seed, self.settings()], sort_keys=True)


@lru_cache(maxsize=1024)  # every seed asks, several times
def _default_settings(
    agent: str, env_id: str, keywords: str, discount: float | None
) -> dict[str, Any]:
    system, instances = training_system(env_id, json.loads(keywords))
    return default_settings(agent, system, instances is not None, discount)


def suite_job(
    suite: Suite, task: Task, agent: str | None = None, seed: int = 0, curve: int = CURVE
) -> Job:
    curve = curve if suite.version == 1 else 0
    training = {"seed": seed, "steps": suite.budget(task), "curve": curve} if agent else {}
    return Job.of(
        task, agent, **training, scoring_steps=task.scoring_steps, suite_version=suite.version
    )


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
