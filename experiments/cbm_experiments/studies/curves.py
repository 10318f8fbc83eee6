"""Choosing the checkpoints of a learning curve, among the policies that an agent reports."""

from cbm_experiments.studies.jobs import Job
from cbm_experiments.studies.runs import CurvePoint


class LearningCurve:
    """The points so far, in a training of `total` steps."""

    def __init__(self, job: Job, total: int) -> None:
        self.points: list[CurvePoint] = []
        self._count, self._total = job.curve, total

    def is_due(self, done: int) -> bool:
        """Whether to score the policy that is reported after `done` steps."""
        n = len(self.points)
        return n < self._count and done * (self._count + 1) >= self._total * (n + 1)

    def add(self, done: int, gap: float) -> None:
        self.points.append(CurvePoint(done, gap))
