"""A confidence interval that allows for costly mistakes too rare to have been seen.

A normal interval is far too short when the loss comes from a handful of events, and has no width at
all when there were none. So the upper limit is raised as if one more event had occurred, of the
largest plausible size, as Fay and Feuer (1997) do for weighted sums of Poisson counts. That size is
estimated by short probing runs from states that unlikely deterioration leads to.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from cbm_baselines.evaluation.tilting import TiltedGenerator
from cbm_baselines.simulation.estimators import Estimate, Measure
from cbm_baselines.simulation.rollouts import RolloutPolicy, Schedule, Steps, run_batch
from cbm_envs.interface import Array, System, TableModel

KEPT = 4096  # steps from which probing runs start
N_PROBES, PROBE_LENGTH = 384, 32  # and the steps that each takes
# With no event seen, the 97.5% limit of a Poisson count is 1 + this.
POISSON_MARGIN = 2.69


class Sample:
    """Keeps an even sample of the steps that pass through it, of at most about 4 * KEPT."""

    def __init__(self, n_steps: float) -> None:
        self._rng, self._share = np.random.default_rng(0), min(1, KEPT / n_steps)
        self._kept: list[Steps] = []

    def watch(self, chunks: Iterable[Steps]) -> Iterator[Steps]:
        n_kept = sum(len(steps.runs) for steps in self._kept)
        for steps in chunks:
            n = len(steps.runs)
            self._kept.append(steps.where(self._rng.integers(n, size=math.ceil(self._share * n))))
            n_kept += len(self._kept[-1].runs)
            if n_kept > 4 * KEPT:  # the runs are longer than was planned
                self._share *= KEPT / n_kept
                self._kept, n_kept = [self.steps.where(self._rng.permutation(n_kept)[:KEPT])], KEPT
            yield steps

    @property
    def steps(self) -> Steps:
        return Steps(*map(np.concatenate, zip(*self._kept, strict=True)))


def limits(found: Estimate, event: float) -> tuple[float, float]:
    """The interval, given the size of one more `event`."""
    weight = event / found.exposure
    above = weight + math.hypot(found.half_width, POISSON_MARGIN * weight)
    return found.rate - found.half_width, found.rate + above


def largest_event(
    system: System, seen: Steps, measure: Measure, policy: RolloutPolicy | None
) -> float:
    """How far one costly excursion may exceed the mean cost.

    `policy` is None if it has memory, as it then cannot be started from an arbitrary state.
    """
    rng = np.random.default_rng(0)
    seen = seen._replace(numbers=np.maximum(seen.numbers, 1))
    usual = measure(seen)
    rate = usual.sum() / seen.durations.sum()
    sizes = [(usual - rate * seen.durations).max(), 0.0]
    # What it would cost to do, in one state, what was done in another.
    swapped = _swapped(system, seen, rng)
    mistakes = abs(measure(swapped) - usual)
    if mistakes.any():
        sizes.append(mistakes[mistakes > 0].mean() if policy else mistakes.max())
    if policy is not None:
        states = _unlikely_states(system, seen, rng)
        schedule, totals = Schedule(len(states), PROBE_LENGTH), np.zeros(len(states))
        for steps in run_batch(system, lambda rows, _: policy(rows, 0), schedule, rng, states):
            steps = steps._replace(numbers=steps.numbers + 1)
            excess = (measure(steps) - rate * steps.durations).reshape(-1, len(states))
            running = totals + excess.cumsum(axis=0)
            totals = running[-1]
            sizes.append(running.max())
    return float(max(sizes))


def _swapped(system: System, seen: Steps, rng: np.random.Generator) -> Steps:
    actions = rng.permutation(seen.actions)
    if system.cached_model.has_forbidden_actions:
        masks = system.cached_simulator.masks(seen.observations)
        allowed = masks[np.arange(len(actions)), actions[:, 0].astype(int)]
        actions = np.where(allowed[:, None], actions, seen.actions)
    outcome = system.cached_simulator.step(seen.states.copy(), actions, rng)
    return seen._replace(actions=actions, costs=outcome[0], durations=outcome[1])


def _unlikely_states(system: System, seen: Steps, rng: np.random.Generator) -> Array:
    """Distinct states that can follow the steps seen, those that were not seen first."""
    _, distinct = np.unique(_keys(seen.observations), return_index=True)
    starts = seen.where(np.resize(distinct, 2 * KEPT))
    model, states = system.cached_model, starts.states
    if isinstance(model, TableModel):
        rows = model.taken(states[:, 0], starts.actions[:, 0].astype(np.int64))
        states = np.unique(model.transitions[np.unique(rows)].indices).astype(np.int64)[:, None]
    else:
        system.cached_simulator.step(states, starts.actions, TiltedGenerator(rng.bit_generator))
    # Continuous wear makes every state a new one, so states are told apart by what they show.
    keys, distinct = np.unique(_keys(system.cached_simulator.observe(states)), return_index=True)
    order = np.argsort(np.isin(keys, _keys(seen.observations)) + rng.random(len(keys)))
    return np.asarray(states[distinct[order[:N_PROBES]]])


def _keys(states: Array) -> Array:
    """A number that tells rows apart."""
    return np.asarray((states * np.random.default_rng(0).random(states.shape[1])).sum(axis=1))
