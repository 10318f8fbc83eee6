"""Prints the JAX environments' steps per CPU-second, beside gymnax's CartPole and the NumPy batch.

It runs in the venv of the rejax recipe, which has gymnax. `jax_stepping` starts it there.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import gymnax
import jax

import cbm_envs.jax

BATCH, STEPS, CALLS, ROUNDS = 1024, 100, 5, 9
Run = Callable[[], None]


def jax_rollout(env: Any, params: Any) -> Run:
    """A compiled scan that splits its keys, and keeps observations, rewards and ends."""

    def step(states: Any, given: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        keys, actions = jax.random.split(given[0], BATCH), given[1]
        batched = jax.vmap(env.step, (0, 0, 0, None))
        observations, states, rewards, done, _ = batched(keys, states, actions, params)
        return states, (observations, rewards, done)

    keys = jax.random.split(jax.random.key(0), (STEPS, BATCH))
    actions = jax.vmap(jax.vmap(env.action_space(params).sample))(keys)
    given = jax.random.split(jax.random.key(1), STEPS), actions
    states = jax.vmap(env.reset, (0, None))(keys[0], params)[1]
    rollout = jax.jit(lambda states, given: jax.lax.scan(step, states, given))

    def run() -> None:
        nonlocal states
        states, (_, _, done) = rollout(states, given)
        done.block_until_ready()

    return run


def numpy_rollout(env_id: str) -> Run:
    envs = gym.make_vec(env_id, BATCH)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(STEPS)]

    def run() -> None:
        for action in actions:
            envs.step(action)

    return run


def seconds(run: Run, calls: int) -> float:
    began = time.process_time()
    for _ in range(calls):
        run()
    return time.process_time() - began


def measure(ids: list[str]) -> dict[str, dict[str, float]]:
    makers = {"CartPole-v1": gymnax.make} | dict.fromkeys(ids, cbm_envs.jax.make)
    runs = {(name, "jax"): jax_rollout(*make(name)) for name, make in makers.items()}
    runs |= {(name, "numpy"): numpy_rollout(name) for name in makers}
    first = {key: seconds(run, 1) for key, run in runs.items()}
    # Interleaved, so that a change in the machine's load affects all alike.
    rounds = [{key: seconds(run, CALLS) for key, run in runs.items()} for _ in range(ROUNDS)]
    row = {name: {"first_call": first[name, "jax"]} for name in makers}
    for name, kind in runs:
        row[name][kind] = CALLS * STEPS * BATCH / statistics.median(x[name, kind] for x in rounds)
    return row


if __name__ == "__main__":
    found = {"jax": jax.__version__, "envs": measure(sys.argv[1:])}
    print(json.dumps(found))
