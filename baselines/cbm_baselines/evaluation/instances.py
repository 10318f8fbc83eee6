"""Scoring a policy on each instance of a set, against that instance's own optimum."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbm_baselines.evaluation.score import Score
from cbm_envs.interface import Instances

MOST_DRAWN = 100  # the instances of "train" that are scored
N_RESAMPLES = 10_000


@dataclass(frozen=True)
class InstanceScores:
    """A policy's gap on each instance. Costs differ between instances, and are never pooled.

    Attributes:
        instances: The number of each instance.
        scores: The `Score` on each.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import evaluate
        >>> found = evaluate(gym.make("cbm/LoadSharing-v0", instances=[0, 1, 2]), lambda x: x >= 4)
        >>> found.instances, found.exact, found.median <= found.worst
        ((0, 1, 2), True, True)
    """

    instances: tuple[int, ...]
    scores: tuple[Score, ...] = field(repr=False)

    @property
    def gaps(self) -> tuple[float, ...]:
        """Each instance's gap to its own optimum, or to its lower bound."""
        return tuple(score.gap for score in self.scores)

    @property
    def median(self) -> float:
        """The median gap."""
        return float(np.median(self.gaps))

    @property
    def mean(self) -> float:
        """The mean gap."""
        return float(np.mean(self.gaps))

    @property
    def worst(self) -> float:
        """The largest gap."""
        return max(self.gaps)

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% percentile bootstrap interval for the mean gap on further instances."""
        return self._bootstrap(np.mean)

    @property
    def median_interval(self) -> tuple[float, float]:
        """The same for the median gap."""
        return self._bootstrap(np.median)

    @property
    def exact(self) -> bool:
        """Whether every cost was calculated, and every gap is to the optimum."""
        return all(score.exact and score.reference == "optimum" for score in self.scores)

    def _bootstrap(self, statistic: Callable[..., Any]) -> tuple[float, float]:
        if len(self.scores) < 2:
            return 0.0, math.inf
        resamples = np.random.default_rng(0).choice(self.gaps, (N_RESAMPLES, len(self.scores)))
        low, high = np.quantile(statistic(resamples, axis=1), [0.025, 0.975], method="nearest")
        return float(low), float(high)

    def __str__(self) -> str:
        low, high = self.interval
        return (
            f"gaps on {len(self.scores)} instances: median {self.median:.2%}, mean {self.mean:.2%} "
            f"(95%: {low:.2%} to {high:.2%}), worst {self.worst:.2%}"
        )


def scored_numbers(instances: Instances) -> Sequence[int]:
    """Each listed instance once, all of "test", or the first of "train"."""
    numbers = instances.numbers
    return numbers[:MOST_DRAWN] if isinstance(numbers, range) else list(dict.fromkeys(numbers))


def score_each(env: Any, instances: Instances, score: Callable[[], Score]) -> InstanceScores:
    """Call `score` with `env` held to one instance after another."""
    numbers, scores = scored_numbers(instances), []
    for number in numbers:
        with pinned(env, number):
            scores.append(score())
    return InstanceScores(tuple(numbers), tuple(scores))


@contextlib.contextmanager
def pinned(env: Any, instance: int) -> Iterator[None]:
    """Meanwhile, every copy in `env` runs this instance, through the wrappers that it has."""
    _pin(env, instance)
    try:
        yield
    finally:
        _pin(env, None)


def _pin(env: Any, instance: int | None) -> None:
    core = env.unwrapped
    core = getattr(core, "native", None) or getattr(core, "system_env", core)
    if hasattr(type(core), "pin"):
        core.pin(instance)
    elif copies := getattr(core, "envs", None):
        for copy in copies:
            _pin(copy, instance)
    else:  # the copies are in other processes, and will be asked for their systems again
        (getattr(core, "env_method", None) or core.call)("pin", instance)
        vars(core).pop("cbm_systems", None)
