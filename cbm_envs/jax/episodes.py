"""Episodes of any `Dynamics`, as pure functions of `Params`: the clock, encodings and resets."""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from cbm_envs.adapters.encoding import unflatten_actions
from cbm_envs.jax.dynamics import Dynamics
from cbm_envs.jax.sampling import Fixed, to_fixed, uniform
from cbm_envs.jax.spaces import MultiDiscrete
from cbm_envs.jax.tables import integers, select

END = to_fixed(0.5)  # of the clock, which a last step can pass by as much again
Step = tuple[jax.Array, "State", jax.Array, jax.Array, dict[str, jax.Array]]


class Static(NamedTuple):
    """What decides the compiled program. The last three are as in `Encoding`."""

    dynamics: Dynamics
    scaled: bool
    one_hot: bool
    flat: bool


class SystemTables(NamedTuple):
    dynamics: Any
    context: Any  # [feature], or None
    ticks: Fixed | None  # [interval], what each adds to the clock; None if all steps are as long


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Params:
    """A system's tables. With `instances`, they have a first axis, from which a reset draws."""

    tables: SystemTables = field(repr=False)
    instances: Any  # their numbers, or None
    max_steps_in_episode: Any
    static: Static = field(metadata={"static": True}, repr=False)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


class State(NamedTuple):
    hidden: Any
    time: jax.Array  # in steps, as in gymnax
    clock: Fixed | None  # the time that has passed. A float32 sum would drift
    variant: jax.Array | None  # the index of its instance


def require_alike(first: Params, second: Params, what: str) -> None:
    """Raise a `ValueError` that says how `what` differ, unless they differ only in their tables."""

    def traits(params: Params) -> dict[str, Any]:
        static, context = params.static, params.tables.context
        return {
            "their kind of model": type(static.dynamics),
            **vars(static.dynamics),
            "float_observations": (static.scaled, static.one_hot),
            "flat_actions": static.flat,
            "context": None if context is None else context.shape[-1],
        }

    ours, theirs = traits(first), traits(second)
    for name in ours:
        if ours[name] != theirs[name]:
            raise ValueError(f"{what} must have the same structure, but differ in {name}")


def _tables(params: Params, variant: jax.Array | None) -> Any:
    return select(params.tables) if variant is None else select(params.tables, variant)


@jax.jit
def reset(key: jax.Array, params: Params) -> tuple[jax.Array, State]:
    dynamics, variant = params.static.dynamics, None
    if params.instances is not None:
        key, own = jax.random.split(key)
        variant = jax.random.randint(own, (), 0, len(params.instances), jnp.int32)
    tables, zero = _tables(params, variant), jnp.zeros((), jnp.uint32)
    hidden = dynamics.start(tables.dynamics, uniform(key, dynamics.n_start_draws))
    state = State(hidden, jnp.zeros((), jnp.int32), tables.ticks and Fixed(zero, zero), variant)
    return observe(state, params), state


def observe(state: State, params: Params) -> jax.Array:
    static, tables = params.static, _tables(params, state.variant)
    sizes = np.array(static.dynamics.observation_sizes)
    shown = static.dynamics.observe(tables.dynamics, state.hidden)
    if static.scaled:
        shown = shown.astype(jnp.float32) / np.maximum(sizes - 1, 1).astype(np.float32)
    elif static.one_hot:
        values = np.concatenate([np.arange(size) for size in sizes])
        shown = (shown[np.arange(len(sizes)).repeat(sizes)] == values).astype(jnp.float32)
    if tables.context is None:
        return shown
    return jnp.concatenate([shown.astype(jnp.float32), tables.context.whole])


def advance(noise: Fixed, state: State, action: jax.Array, params: Params) -> Step:
    """A step on given noise, without a reset."""
    dynamics, tables = params.static.dynamics, _tables(params, state.variant)
    entries, valid = _decode(params.static, action)
    hidden, info = dynamics.step(tables.dynamics, state.hidden, entries, noise)
    info["cost"] = jnp.where(valid, info["cost"], jnp.nan)
    state = state._replace(hidden=hidden, time=state.time + 1)
    truncated = state.time >= params.max_steps_in_episode
    if state.clock is not None:
        clock = state.clock.plus(tables.ticks.part(entries[-1]))
        truncated |= ~clock.is_below(END)
        # Without a reset it stops at the end, rather than wrap around.
        state = state._replace(clock=clock._replace(high=jnp.minimum(clock.high, END.high)))
    observation = observe(state, params)
    info |= {"truncated": truncated, "final_observation": observation}
    if state.variant is not None:
        info["instance"] = params.instances[state.variant]
    return observation, state, -info["cost"], truncated, info


@jax.jit
def step_without_reset(key: jax.Array, state: State, action: jax.Array, params: Params) -> Step:
    return advance(uniform(key, params.static.dynamics.n_draws), state, action, params)


@jax.jit
def step(key: jax.Array, state: State, action: jax.Array, params: Params) -> Step:
    reset_key = key  # most resets draw nothing, and splitting a key is not cheap
    if params.instances is not None or params.static.dynamics.n_start_draws:
        key, reset_key = jax.random.split(key)
    _, state, reward, done, info = step_without_reset(key, state, action, params)
    state = jax.tree.map(partial(jnp.where, done), reset(reset_key, params)[1], state)
    return observe(state, params), state, reward, done, info


@jax.jit
def masks(state: State, params: Params) -> jax.Array:
    dynamics, tables = params.static.dynamics, _tables(params, state.variant).dynamics
    by_entry = dynamics.masks(tables, state.hidden)
    if not params.static.flat:
        return by_entry
    sizes = np.array(dynamics.action_sizes)
    joint = integers(unflatten_actions(np.arange(sizes.prod()), sizes))
    # All of these steps is compiled away, but for the counts of what exceeds a limit.
    noise = Fixed(*jnp.zeros((2, dynamics.n_draws), jnp.uint32))
    outcomes = jax.vmap(lambda action: dynamics.step(tables, state.hidden, action, noise)[1])(joint)
    allowed = by_entry[sizes.cumsum() - sizes + joint].all(axis=1)
    return allowed & (outcomes.get("dropped", 0) + outcomes.get("dropped_visits", 0) == 0)


def _decode(static: Static, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The entries of an action, and whether it is in the space. If not, they are all 0."""
    sizes = integers(static.dynamics.action_sizes)
    space = MultiDiscrete(math.prod(sizes.tolist()) if static.flat else sizes)
    if action.shape != space.shape:
        raise ValueError(
            f"the action must have shape {space.shape}, got {action.shape}. Use jax.vmap for a "
            "batch, and flat_actions=True for actions that are one number"
        )
    if not jnp.issubdtype(action.dtype, jnp.floating):
        action = action.astype(jnp.int32)
    valid = space.contains(action)
    entries = jnp.where(valid, action, 0).astype(jnp.int32)
    if static.flat:
        strides = sizes.prod() // sizes.cumprod()
        digits = zip(strides.tolist(), sizes.tolist(), strict=True)
        entries = jnp.stack([entries // stride % size for stride, size in digits])
    return entries, valid
