"""The step and the belief filter of a `NoisyModel`, from its components' stacked POMDPs.

Levels and readings are drawn from fixed-point tables, so rounding in the beliefs never affects
them. Beliefs are only multiplied, added and normalised, which keeps small ones accurate. No matrix
product is used, as a GPU computes those to three digits by default.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbm_envs.arrays import Array
from cbm_envs.jax.dynamics import Dynamics, Outcome
from cbm_envs.jax.sampling import Fixed, draw, survival
from cbm_envs.jax.tables import floats, integers, total
from cbm_envs.models.noisy import INSPECT, NOTHING, REPAIR
from cbm_envs.simulators.noisy import NoisySimulator
from cbm_envs.simulators.noisy_step import NEGLIGIBLE


class NoisyTables(NamedTuple):
    transitions: Any  # [component, action, level, next level]
    likelihoods: Any  # [component, action, reading, next level]
    action_costs: Any  # [component, action, level]
    running: Any  # [component, action, level]
    failed: Any  # [component, level]
    start: Any  # [component, level]
    first_levels: Fixed  # [component, level]
    next_levels: Fixed  # [component, action, level or undrawn, next level]
    readings: Fixed  # [component, action, next level, reading]
    setup_cost: Any
    penalties: Any  # [number failed]
    capacity: Any


class NoisyState(NamedTuple):
    beliefs: jax.Array  # [component, level]
    levels: jax.Array  # one past the last, while a hidden initial level is still undrawn
    readings: jax.Array
    actions: jax.Array


@dataclass(frozen=True)
class NoisyDynamics(Dynamics):
    """Noise is a number for each component's next level, then one for each reading."""

    n_levels: int
    no_reading: int
    view: str

    @property
    def n_draws(self) -> int:
        return 2 * len(self.action_sizes)

    @property
    def n_start_draws(self) -> int:
        return len(self.action_sizes) * (self.view == "state")

    def start(self, tables: NoisyTables, noise: Fixed) -> NoisyState:
        """Hidden levels are left to the first step, as a reset is computed in every step."""
        n = len(self.action_sizes)
        beliefs, levels = tables.start.whole, jnp.full(n, self.n_levels, jnp.int32)
        if self.view == "state":
            levels = draw(tables.first_levels, (np.arange(n),), noise)
            beliefs = jax.nn.one_hot(levels, self.n_levels, dtype=jnp.float32)
        readings, actions = (jnp.full(n, x, jnp.int32) for x in (self.no_reading, NOTHING))
        return NoisyState(beliefs, levels, readings, actions)

    def observe(self, tables: NoisyTables, state: NoisyState) -> jax.Array:
        if self.view == "readings":
            return jnp.concatenate([state.readings, state.actions])
        return state.levels if self.view == "state" else state.beliefs.ravel()

    def masks(self, tables: NoisyTables, state: NoisyState) -> jax.Array:
        return jnp.ones(sum(self.action_sizes), bool)

    def step(
        self, tables: NoisyTables, state: NoisyState, action: jax.Array, noise: Fixed
    ) -> tuple[NoisyState, Outcome]:
        n, beliefs, counts = len(action), state.beliefs, {}
        if "dropped" in self.info_keys:
            dropped = (action == REPAIR) & (jnp.cumsum(action == REPAIR) > tables.capacity.whole)
            action = jnp.where(dropped, NOTHING, action)
            counts["dropped"] = dropped.sum(dtype=jnp.float32)
        at = np.arange(n), action
        own = total(beliefs * tables.action_costs[at], 1)
        parts = {
            "setup": (action != NOTHING).any() * tables.setup_cost.whole,
            "repair": total(own * (action == REPAIR)),
            "inspection": total(own * (action == INSPECT)),
            "penalty": _expected_penalty(tables, beliefs),
        }
        if "running" in self.info_keys:
            parts["running"] = total(total(beliefs * tables.running[at], 1))

        levels = draw(tables.next_levels, (*at, state.levels), noise.part(slice(n)))
        readings = draw(tables.readings, (*at, levels), noise.part(slice(n, None)))
        predicted = total(beliefs[:, :, None] * tables.transitions[at], 1)
        joint = predicted * tables.likelihoods[*at, readings]
        totals = total(joint, 1)[:, None]
        beliefs = jnp.where(totals > 0, joint / totals, predicted)  # 0 only by underflow
        beliefs = jnp.where(beliefs > NEGLIGIBLE, jnp.minimum(beliefs, 1), 0)
        whole: dict[str, Any] = {"cost": sum(parts.values()), "duration": jnp.ones((), jnp.float32)}
        return NoisyState(beliefs, levels, readings, action), whole | parts | counts


def _expected_penalty(tables: NoisyTables, beliefs: jax.Array) -> jax.Array:
    """Averages over one component after another, so that entry j is the mean if j more fail."""
    failed = tables.failed.whole
    probabilities = total(beliefs * (1 - failed), 1), total(beliefs * failed, 1)

    def average(penalties: jax.Array, own: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return own[0] * penalties + own[1] * jnp.roll(penalties, -1), None

    penalties: jax.Array = jax.lax.scan(average, tables.penalties.whole, probabilities, unroll=4)[0]
    return penalties[0]


def convert(simulator: NoisySimulator) -> tuple[NoisyDynamics, NoisyTables]:
    model, pomdp = simulator.model, simulator.model.stacked
    dynamics = NoisyDynamics(
        observation_sizes=tuple(simulator.observation_sizes.tolist()),
        action_sizes=tuple(simulator.action_sizes.tolist()),
        info_keys=simulator.info_keys,
        n_levels=simulator.n_levels,
        no_reading=model.no_reading,
        view=model.observe,
    )
    from_start = pomdp.start[:, None, None] @ pomdp.transitions
    return dynamics, NoisyTables(
        transitions=floats(pomdp.transitions),
        likelihoods=floats(pomdp.readings.swapaxes(-1, -2)),
        action_costs=floats(pomdp.action_costs),
        running=floats(pomdp.running),
        failed=floats(pomdp.failed),
        start=floats(pomdp.start),
        first_levels=_survival(pomdp.start),
        next_levels=_survival(np.concatenate([pomdp.transitions, from_start], axis=2)),
        readings=_survival(pomdp.readings),
        setup_cost=floats(model.setup_cost),
        penalties=floats(model.penalties),
        capacity=integers(min(model.capacity or simulator.n, simulator.n)),
    )


def _survival(probabilities: Array) -> Fixed:
    """Rows of zeros belong to levels that a component does not have."""
    sums = probabilities.cumsum(axis=-1)
    totals = sums[..., -1:]
    return survival(np.divide(sums, totals, out=np.ones_like(sums), where=totals > 0))
