"""The actor of the agent `scalable` in NumPy, so that a stored policy runs without torch.

`cbm_agents/scalable/network.py` describes the network. The arrays have its modules' names.
"""

from typing import Any

import numpy as np

from cbm_baselines.bounds.pomdp.policy import UpperBoundPolicy
from cbm_envs.interface import Array, System
from cbm_envs.learning.features import LocalFeatures

COMPONENTS_AT_ONCE = 2**13  # samples times components; more fall out of the processor's cache


class Network:
    """From rows of observations to the most probable actions, by `ScalableAgent.to_arrays()`."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self.arrays = arrays

    def __call__(self, observations: Array) -> Array:
        size = max(1, COMPONENTS_AT_ONCE // len(self.arrays["columns"]))
        parts = np.split(observations, range(size, len(observations), size))
        actions = np.concatenate([self._decide(part) for part in parts])
        return actions[:, self.arrays.get("action_order", slice(None))]  # older files have none

    def _decide(self, observations: Array) -> Array:
        read = np.maximum(self._linear("coder.read", self._features(observations)), 0)
        embeddings = read + self._linear("coder.mix", read)  # [sample, component, width]
        scaled = embeddings * self.arrays["coder.gains"] / embeddings.shape[1] ** 0.5
        context = self._body("body", scaled.sum(axis=1))
        gates = self._linear("gates", context) > 0
        tasks = [
            self._task(number, embeddings, context) * gates[:, number, None]
            for number in range(gates.shape[1])
        ]
        left_in_place = (scaled * (tasks[0] == 0)[..., None]).sum(axis=1)
        choices = [self._choice(x, left_in_place) for x in range(self.arrays["n_choices"])]
        return np.column_stack([*tasks, *choices])

    def _features(self, observations: Array) -> Array:
        if steps := self.arrays["grades"]:  # beliefs, whose roots are rounded to so many steps
            observations = np.floor(np.sqrt(observations) * steps + 0.5)
        features = LocalFeatures(*(self.arrays[name] for name in LocalFeatures._fields))
        return features.encode(observations[:, features.columns], slice(None))

    def _task(self, number: int, embeddings: Array, context: Array) -> Array:
        name = f"tasks.{number}"
        queries = (self._linear(f"{name}.query", context) + 1)[:, None]
        queries = queries * self.arrays[f"{name}.gains"]
        logits = [
            (self._linear(f"{name}.keys.{key}", embeddings) * queries).sum(axis=2)
            for key in range(self.arrays["n_options"][number] - 1)
        ]
        return np.asarray(np.argmax([np.zeros(embeddings.shape[:2]), *logits], axis=0))

    def _choice(self, number: int, pooled: Array) -> Array:
        name = f"choices.{number}"
        weights = self._linear(f"{name}.weights", self._body(f"{name}.body", pooled))
        return np.asarray((weights @ self.arrays[f"{name}.curves"].T).argmax(axis=1))

    def _body(self, name: str, x: Array) -> Array:
        hidden = np.maximum(self._linear(f"{name}.0", x), 0)
        return np.asarray(np.maximum(self._linear(f"{name}.2", hidden), 0))

    def _linear(self, name: str, x: Array) -> Array:
        weight, bias = self.arrays[f"{name}.weight"], self.arrays[f"{name}.bias"]
        flat = x.reshape(-1, x.shape[-1]) @ weight.T + bias
        return np.asarray(flat.reshape(*x.shape[:-1], len(bias)))


class NetworkPolicy:
    """Maps observations, one or a batch, to actions."""

    raw = True

    def __init__(self, system: System, network: Network) -> None:
        self.system, self.network = system, network

    def __call__(self, observations: Any) -> Array:
        rows, single = self.system.cached_simulator.check_observations(observations)
        return self.system.cached_simulator.show_actions(self.network(rows), single)


class NetworkRule:
    """From beliefs to actions. The values of its `guide` give simulations a control variate."""

    def __init__(self, network: Network, guide: UpperBoundPolicy) -> None:
        self.network, self.guide = network, guide

    def __call__(self, beliefs: Array) -> Array:
        return self.network(beliefs.reshape(len(beliefs), -1).astype(np.float32))

    def to_arrays(self) -> dict[str, Array]:
        return self.network.arrays | self.guide.to_arrays()
