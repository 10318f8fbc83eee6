"""The unit of every table and plot: one policy's score, with the run that it came from."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from cbm_baselines import Score
from cbm_experiments.studies.encoding import plain
from cbm_experiments.studies.runs import Run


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
    def title(self) -> str:
        return self.policy + (f" (seed {self.seed})" if self.agent else "")

    @property
    def half_width(self) -> float:
        low, high = self.score.interval
        return (high - low) / 2

    def as_json(self) -> dict[str, Any]:
        """As `cbm bench` gives it: with every field of the score, and null for what is infinite."""
        return {
            "policy": self.policy,
            **plain(self.score, null=True),
            "system": self.system,
            "seed": self.seed,
            "steps": self.steps,
            "train_seconds": self.run.train_seconds,
        }


def rows_of(run: Run) -> list[Row]:
    return [Row(policy, score, run) for policy, score in run.scores.items()]


def by_system(rows: Iterable[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.system, []).append(row)
    return groups
