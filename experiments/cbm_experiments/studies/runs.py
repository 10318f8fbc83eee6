"""The record that a finished job leaves.

To record more, add a field with a default, here or to `Score`. Stored runs that lack it get that.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from cbm_baselines import Score
from cbm_baselines.evaluation.policy_map import PolicyMap
from cbm_baselines.evaluation.score import ReferenceBounds
from cbm_experiments.studies.jobs import Job

ALLOWANCE = 0.02  # of the budget, for finishing a rollout
NOTES_UP_TO = 14  # levels; the cells of a larger map have no room for their notes


@dataclass(frozen=True)
class SolverEffort:
    """How the optimum was found."""

    method: str
    sweeps: int
    seconds: float
    exact: bool


@dataclass(frozen=True)
class PackedMap:
    """A `PolicyMap` with each column of codes as one string, which keeps the record small."""

    axes: tuple[str, str]
    names: tuple[str, ...]
    replace: list[str]
    notes: list[list[float]] | None

    @classmethod
    def pack(cls, found: PolicyMap) -> Self:
        small = max(len(found.replace), len(found.replace[0])) <= NOTES_UP_TO
        columns = ["".join(map(str, column)) for column in found.replace]
        return cls(found.axes, found.names, columns, found.notes if small else None)

    def unpack(self) -> PolicyMap:
        codes = [list(map(int, column)) for column in self.replace]
        return PolicyMap(self.axes, self.names, codes, self.notes)


class CurvePoint(NamedTuple):
    """Its gap is to the same reference as the run's score."""

    steps: int
    gap: float


@dataclass(frozen=True, kw_only=True)
class Run:
    """What came of a job.

    name: the job's, at the time. In a folder, other runs of one job end in `~2`, `~3` and so on.
    ladders: those of the study on which it stands.
    settings: the agent's, with its budget as `steps`.
    n_states: those that the solver lists, which may be counts. `n_joint_states` are the env's.
    scores: by the policy's name: the optimum and each heuristic, or the one agent.
    standard, offset: what was known of the optimum, and the part of a rate that gaps leave out.
    drifting: the policies whose simulated scores had not forgotten their start.
    declined: why the agent cannot take the system, in which case there is no score.
    train_seconds: of one core, without the scores of the `curve`. `seconds` is the whole job's.
    steps_taken: in training, if any were seen.
    model_free: what the agent declares, if anything. `noticed` is what it was seen to use besides.
    source: a digest of the file that holds a user's agent. `model` is one of the model files.
    saved_as: the name of the file that holds the trained agent, if it was saved.
    map: of the optimal policy or the agent, where the system has one.
    """

    name: str
    ladders: tuple[str, ...]
    job: Job
    settings: dict[str, Any]
    n_states: int
    n_joint_states: int
    caveat: str
    scores: dict[str, Score]
    standard: ReferenceBounds | None = None
    offset: float = 0.0
    drifting: tuple[str, ...] = ()
    declined: str | None = None
    solver: SolverEffort | None = None
    train_seconds: float | None = None
    steps_taken: int | None = None
    model_free: bool | None = None
    noticed: tuple[str, ...] = ()
    source: str | None = None
    model: str | None = None
    saved_as: str | None = None
    curve: tuple[CurvePoint, ...] = ()
    map: PackedMap | None = None
    seconds: float = 0.0
    finished: str = ""
    versions: dict[str, str] = field(default_factory=dict)

    @property
    def system(self) -> str:
        """Its job's, told apart from one with another fit in the same model file."""
        return self.job.system + f" (fit {self.model})" * bool(self.model)

    @property
    def job_name(self) -> str:
        return self.name.partition("~")[0]

    @property
    def is_over_budget(self) -> bool:
        return (self.steps_taken or 0) > (1 + ALLOWANCE) * int(self.settings.get("steps", 0))
