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
    """A `PolicyMap` with each column of actions as one string, which keeps the record small."""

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
    """A point of a learning curve. Its gap is to the same reference as the run's score."""

    steps: int
    gap: float


@dataclass(frozen=True)
class InstanceGaps:
    """Each policy's gap on each instance, to that instance's own optimum or lower bound.

    Attributes:
        numbers: The instances.
        gaps: By the policy's name, in the order of `numbers`.
        best_known: The mean gap of the best known policies, which is 0 if all are solved.
    """

    numbers: list[int]
    gaps: dict[str, list[float]]
    best_known: float


@dataclass(frozen=True, kw_only=True)
class Run:
    """The result of a job.

    Attributes:
        name: The job's name. In a folder, further runs of one job end in `~2`, `~3` and so on.
        series_names: The scaling series that it belongs to.
        settings: The agent's settings, with its budget as `steps`.
        n_states: The states that the solver lists, after any symmetry reduction.
        n_joint_states: The states of the env. Both are 0 for a system without a model.
        scores: By the policy's name: the optimal policy and each heuristic, or the one agent.
            Over instances a score has their mean gap, and its costs are NaN: they are never pooled.
        instances: The gaps behind such means.
        reference_bounds: The bounds on the optimal cost that it was scored against.
        offset: The constant part of every average cost, which gaps leave out.
        drifting: The policies whose simulated cost still depended on the initial state.
        not_applicable: Why the agent cannot take this system, in which case there is no score.
        train_seconds: The CPU time of training, without scoring the `curve`.
        steps_taken: The steps that training was seen to take, if any.
        model_free: What the agent declares, if anything.
        noticed: The privileged information that the training audit saw it use.
        source: A hash of the file that holds a user's agent.
        model: A hash of the model files, if the system has any.
        saved_as: The name of the file that holds the trained agent, if it was saved.
        map: A picture of the optimal policy or the agent's, where the system has one.
        seconds: The wall-clock time of the whole job.
        also: The runs of the job's `also`. Each is stored by itself.
    """

    name: str
    series_names: tuple[str, ...]
    job: Job
    settings: dict[str, Any]
    n_states: int
    n_joint_states: int
    caveat: str
    scores: dict[str, Score]
    instances: InstanceGaps | None = None
    reference_bounds: ReferenceBounds | None = None
    offset: float = 0.0
    drifting: tuple[str, ...] = ()
    not_applicable: str | None = None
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
    also: tuple["Run", ...] = field(default=(), compare=False, repr=False)

    @property
    def system(self) -> str:
        """The system's label, with a hash that tells apart fits stored under one file name."""
        return self.job.system + f" (fit {self.model})" * bool(self.model)

    @property
    def job_name(self) -> str:
        return self.name.partition("~")[0]

    @property
    def is_over_budget(self) -> bool:
        return (self.steps_taken or 0) > (1 + ALLOWANCE) * int(self.settings.get("steps", 0))
