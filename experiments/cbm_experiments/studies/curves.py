"""Choosing the checkpoints of a learning curve, among the policies that an agent reports."""

import itertools
import math
from collections.abc import Iterable

from cbm_experiments.studies.jobs import Job
from cbm_experiments.studies.runs import ALLOWANCE, CurvePoint

FIRST_MARK, MARKS_PER_DECADE = 10_000, 2
STRIDE_MARGIN = 1.05  # on the steps that are expected until an agent's next report


def logarithmic_marks(total: int) -> list[int]:
    """10,000, 31,623, 100,000 and so on, below `total`."""
    marks = (round(FIRST_MARK * 10 ** (k / MARKS_PER_DECADE)) for k in itertools.count())
    return list(itertools.takewhile(lambda mark: mark < total, marks))


def gap_within(curve: Iterable[CurvePoint], budget: float) -> float:
    """The gap of the last checkpoint that keeps to a smaller budget; infinite if there is none."""
    within = [point.gap for point in curve if point.steps <= (1 + ALLOWANCE) * budget]
    return within[-1] if within else math.inf


class LearningCurve:
    """The `points` so far, in a training of `total` steps.

    Evenly spaced checkpoints are the first reports after their marks. Logarithmic ones stand for
    smaller budgets, so a report is scored early if the next one is expected to overshoot.
    """

    def __init__(self, job: Job, total: int) -> None:
        self.points: list[CurvePoint] = []
        self._count, self._total = job.curve, total
        self._marks = logarithmic_marks(total) if job.suite_version > 1 else None
        self._last = self._longest_stride = 0

    def is_due(self, done: int) -> bool:
        """Whether to score the policy that is reported after `done` steps. Ask at every report."""
        if self._marks is None:
            n = len(self.points)
            return n < self._count and done * (self._count + 1) >= self._total * (n + 1)
        expected = self._next_report(done)
        ahead = [x for x in self._marks if done < x and expected <= (1 + ALLOWANCE) * x]
        due, self._marks = len(ahead) < len(self._marks), ahead
        return due

    def add(self, done: int, gap: float) -> None:
        self.points.append(CurvePoint(done, gap))

    def _next_report(self, done: int) -> float:
        """After the longest stride so far. One that has just grown may grow again, up to double."""
        longest = max(done - self._last, self._longest_stride)
        growth = min(longest / self._longest_stride, 2) if self._longest_stride else 1
        self._last, self._longest_stride = done, longest
        return done + STRIDE_MARGIN * growth * longest
