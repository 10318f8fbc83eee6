"""The unit of every table and plot: one policy's score, with the run that it came from."""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import median
from typing import Any

from cbm_baselines import Score
from cbm_baselines.evaluation.score import half_width
from cbm_experiments.problems import Problem
from cbm_experiments.studies.rescoring import Gap, to_best_known
from cbm_experiments.studies.runs import CurvePoint, Run
from cbm_experiments.tables import to_json

KINDS = MODEL_FREE, UNDECLARED, PRIVILEGED = "model-free", "undeclared", "privileged"
BEST_RULE = "best rule"
OPTIMAL = ("optimal", "policy iteration")


@dataclass(frozen=True)
class Row:
    policy: str
    score: Score
    run: Run

    @property
    def system(self) -> str:
        return self.run.job.system

    @property
    def agent(self) -> str | None:
        """None for the optimum and the heuristics, as are `seed` and `steps`."""
        return self.run.job.agent

    @property
    def seed(self) -> int | None:
        return self.run.job.seed if self.agent else None

    @property
    def steps(self) -> int | None:
        """The budget of its training."""
        return self.run.settings.get("steps")

    @property
    def name(self) -> str:
        """The policy, with what is special about its training."""
        return self.policy + self.run.job.training

    @property
    def title(self) -> str:
        return self.name + (f" (seed {self.seed})" if self.agent else "")

    @property
    def is_rule(self) -> bool:
        """Whether it is a heuristic: neither an agent nor an optimal policy."""
        return not self.agent and self.policy not in OPTIMAL

    @property
    def gap(self) -> Gap:
        return Gap.of(self.score, self.run)

    @property
    def order(self) -> float:
        """What ranks policies on one problem: the cost, or over instances the mean gap."""
        return self.score.gap if self.run.instances else self.score.cost_rate

    @property
    def instance_gaps(self) -> dict[int, float]:
        """The gap on each instance, by its number. It is empty for a single system."""
        if (found := self.run.instances) is None:
            return {}
        return dict(zip(found.numbers, found.gaps[self.policy], strict=True))

    @property
    def median_and_worst(self) -> tuple[float, float] | tuple[None, None]:
        """Of the gaps over instances, whose mean is `gap`."""
        gaps = self.instance_gaps.values()
        return (median(gaps), max(gaps)) if gaps else (None, None)

    @property
    def curve(self) -> list[CurvePoint]:
        """The learning curve, with gaps to the optimum or else to the best known policy."""
        return [CurvePoint(n, to_best_known(x, self.score, self.run)) for n, x in self.run.curve]

    @property
    def half_width(self) -> float:
        return half_width(self.score)

    def as_json(self) -> dict[str, Any]:
        """As `cbm bench` gives it: with every field of the score, and null for what is infinite."""
        return {
            "policy": self.policy,
            **to_json(self.score, null=True),
            "system": self.system,
            "seed": self.seed,
            "steps": self.steps,
            "train_seconds": self.run.train_seconds,
            "gap_to_best_known": to_json(self.gap.value, null=True),
            "steps_taken": self.run.steps_taken,
            "over_budget": self.run.is_over_budget,
        } | dict(to_json(self._special_fields(), null=True))

    def _special_fields(self) -> dict[str, Any]:
        fields = Problem.extras(self.run.job)
        if gaps := self.instance_gaps:
            fields |= {"instances": list(gaps), "gaps": list(gaps.values())}
            fields |= zip(("median", "worst"), self.median_and_worst, strict=True)
        return fields


def rows_of(run: Run) -> list[Row]:
    return [Row(policy, score, run) for policy, score in run.scores.items()]


def kind_of(runs: list[Run]) -> str:
    """Whether the runs' agent is model-free or privileged. The audit overrules its declaration."""
    if any(run.model_free is False or run.noticed for run in runs):
        return PRIVILEGED
    return MODEL_FREE if runs and all(run.model_free for run in runs) else UNDECLARED


def stored_kind(kind: str) -> str:
    """An agent's kind as JSON and CSV files spell it."""
    return "told more" if kind == PRIVILEGED else kind


def by_system(rows: Iterable[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.system, []).append(row)
    return groups
