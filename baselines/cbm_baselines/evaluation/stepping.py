"""Stepping the env that was passed, wrappers and all, while its innermost env records."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from cbm_baselines.evaluation.actors import PolicyInput, as_batch
from cbm_baselines.evaluation.stack import WrapperStack
from cbm_baselines.evaluation.wrappers import frozen, vec_env_class
from cbm_baselines.simulation.rollouts import Schedule, Steps
from cbm_envs.interface import Array

LEARNING = "update_running_mean"


class EnvRunner:
    """One way to step a single env, a Gymnasium vector env, or Stable-Baselines3's."""

    def __init__(self, stack: WrapperStack) -> None:
        self.stack, self.env = stack, stack.env
        self.n = getattr(self.env, "num_envs", 1)
        self._is_sb3 = isinstance(self.env, vec_env_class("VecEnv"))
        self.is_single = isinstance(self.env, gym.Env)
        mode = getattr(self.env, "metadata", {}).get("autoreset_mode")
        self._by_hand = mode in (gym.vector.AutoresetMode.DISABLED, "Disabled")

    def run(
        self, choose: Callable[[PolicyInput], Any], schedule: Schedule, seed: int
    ) -> Iterator[Steps]:
        """As many rounds of all copies as give the schedule's runs."""
        seeds = np.random.default_rng(seed).integers(2**30, size=-(-schedule.n_runs // self.n))
        simulator, run = self.stack.system.cached_simulator, 0
        with self._frozen():
            for own in seeds.tolist():
                observations = self._reset(own)
                self._tape("start")
                try:
                    self._play(choose, observations, schedule)
                finally:
                    recordings = [x for part in self._tape("take") for x in part]
                for states, actions, costs, durations in recordings[: schedule.n_runs - run]:
                    numbers, elapsed = np.arange(len(costs)), durations.cumsum() - durations
                    runs, shown, run = np.full(len(costs), run), simulator.observe(states), run + 1
                    yield Steps(runs, numbers, elapsed, states, shown, actions, costs, durations)
            self._reset(None)

    def first_view(self) -> PolicyInput:
        with self._frozen():
            return PolicyInput(self._reset(0), 0, self.masks)

    def some_views(self, choose: Callable[[PolicyInput], Any], n: int) -> list[PolicyInput]:
        with self._frozen():
            views = [PolicyInput(self._reset(0), 0, self.masks)]
            while len(views) < n:
                views.append(PolicyInput(self._step(choose(views[-1])), len(views), self.masks))
        return views

    def true_observations(self) -> Array:
        return self.stack.system.cached_simulator.observe(np.concatenate(self._tape("state")))

    def masks(self) -> Array:
        if self.is_single:
            return np.asarray(self.env.get_wrapper_attr("action_masks")())[None]
        holder = next(
            (
                x.wrapper
                for x in self.stack.layers
                if hasattr(x.wrapper, "num_envs") and hasattr(type(x.wrapper), "action_masks")
            ),
            None,
        )
        return np.array(holder.action_masks() if holder else self._call("action_masks"))

    def _play(
        self, choose: Callable[[PolicyInput], Any], observations: Any, schedule: Schedule
    ) -> None:
        number = idle = done = 0
        elapsed = 0.0
        while done < schedule.length or elapsed < schedule.time:
            # A wrapper may take several steps of the system for one of ours, or none.
            left = max(schedule.length - done, 16 * (elapsed < schedule.time))
            for _ in range(min(left, 16 + number)):
                observations = self._step(choose(PolicyInput(observations, number, self.masks)))
                number += 1
            steps, elapsed = np.hstack(self._tape("progress")).min(axis=1).tolist()
            idle, done = (idle + 1) * (steps == done), int(steps)
            if idle > 1000:
                raise ValueError("the wrappers of env no longer step the system inside them")

    def _reset(self, seed: int | None) -> Any:
        if not self._is_sb3:
            observations = self.env.reset(seed=seed)[0]
            return as_batch(observations) if self.is_single else observations
        if seed is not None:
            self.env.seed(seed)
        return self.env.reset()

    def _step(self, actions: Any) -> Any:
        if self._is_sb3:
            return self.env.step(np.asarray(actions))[0]
        observations, _, terminated, truncated, _ = self.env.step(
            actions[0] if self.is_single else actions
        )
        if self.is_single:
            return self._reset(None) if terminated or truncated else as_batch(observations)
        if self._by_hand and (ended := np.asarray(terminated | truncated)).any():
            return self.env.reset(options={"reset_mask": ended})[0]
        return observations

    def _call(self, name: str, *arguments: Any) -> Any:
        core = self.stack.core
        return (core.env_method if hasattr(core, "env_method") else core.call)(name, *arguments)

    def _tape(self, command: str) -> Any:
        if self.stack.is_remote:
            return self._call("tape", command)
        return [inner.tape(command) for _, inner in self.stack.copies]

    @contextlib.contextmanager
    def _frozen(self) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            for layer in self.stack.all_layers:
                undo.enter_context(frozen(layer.wrapper))
            remote = self.stack.is_remote and all(self._call("has_wrapper_attr", LEARNING))
            if remote and all(self._call("get_wrapper_attr", LEARNING)):
                self._call("set_wrapper_attr", LEARNING, False)
                undo.callback(self._call, "set_wrapper_attr", LEARNING, True)
            yield
