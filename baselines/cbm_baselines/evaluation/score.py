"""A score, and what it is measured against."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from cbm_baselines.dp.bracket import Bracket

Against = Literal["optimum", "lower bound", "best known", "none"]


@dataclass(frozen=True)
class Score:
    """A policy's long-run average cost per unit of time, from the all-new state, and its gap.

    With a discount or a horizon, each rate is the constant one that would cost as much in total.

    Attributes:
        cost_rate: The policy's average cost.
        gap: `excess` as a fraction of the size of `reference_rate`, not counting any constant
            benefit. Against a lower bound it overstates the true gap; against the best known
            policy it understates it. It is NaN for a system without a model, as are `excess` and
            `reference_rate`.
        excess: `cost_rate - reference_rate`.
        exact: Whether `cost_rate` was calculated, not estimated.
        interval: Proven bounds on `cost_rate` if exact, else a 95% confidence interval.
        reference: What the policy is compared with: "optimum", "lower bound", "best known" or,
            without a model, "none".
        reference_rate: The average cost of that reference.
        method: "exact", "advantage", "control" or "simulation", as for `evaluate`.
        gap_range: The least and the most that the true gap can be, given `interval` and the bounds
            on the optimum.
        value: With a discount or a horizon, the expected total cost from the start.
        value_interval: As `interval`, for `value`.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import evaluate, solve
        >>> env = gym.make("cbm/LoadSharing-v0")
        >>> evaluate(env, solve(env).policy).gap
        0.0
    """

    cost_rate: float
    gap: float
    excess: float
    exact: bool
    interval: tuple[float, float]
    reference: Against
    reference_rate: float
    method: str
    gap_range: tuple[float, float] = (0.0, math.inf)
    value: float | None = None
    value_interval: tuple[float, float] | None = None


class ReferenceBounds(NamedTuple):
    """What is known of the optimal rate: it lies from `lower` to `upper`, plus `upper_error`."""

    lower: float
    upper: float
    exact: bool
    upper_error: float = 0.0

    @property
    def against(self) -> tuple[Against, float]:
        if self.exact:
            return "optimum", Bracket(self.lower, self.upper).middle
        if self.upper == math.inf and self.lower == -math.inf:
            return "none", math.nan
        return ("lower bound", self.lower) if self.lower > -math.inf else ("best known", self.upper)


def compare(
    rate: float,
    interval: tuple[float, float],
    method: str,
    bounds: ReferenceBounds,
    offset: float,
) -> Score:
    """`offset` is the constant part of every rate, which a gap leaves out."""
    kind, reference_rate = bounds.against
    lowest, highest = interval
    excess = rate - reference_rate
    if method == "exact" and bounds.exact and lowest <= bounds.upper:
        excess = 0.0  # within the solver's tolerance
    gap = relative_gap(excess, reference_rate - offset)
    least, most = bounds.lower, bounds.upper + bounds.upper_error
    if bounds.exact and not reference_rate:
        least = most = 0.0
        lowest, highest = (lowest, highest) if excess else (0.0, 0.0)
    gaps = [
        relative_gap(cost - best, best - offset)
        for cost in (lowest, highest)
        for best in (least, most)
        if math.isfinite(best)
    ]
    unbounded = least == -math.inf or least < offset < most
    gap_range = min(gaps) if lowest > most else 0.0, math.inf if unbounded else max(0.0, *gaps)
    exact = method == "exact"
    return Score(rate, gap, excess, exact, interval, kind, reference_rate, method, gap_range)


def half_width(score: Score) -> float:
    """Of the interval on the average cost."""
    lowest, highest = score.interval
    return (highest - lowest) / 2


def gap_half_width(score: Score, offset: float) -> float:
    """`half_width` on the scale of the gap, which leaves out the constant `offset`."""
    return relative_gap(half_width(score), score.reference_rate - offset)


def relative_gap(excess: float, scale: float) -> float:
    if scale:
        return excess / abs(scale)
    return math.copysign(math.inf, excess) if excess else 0.0
