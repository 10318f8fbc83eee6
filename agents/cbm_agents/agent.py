"""What all built-in agents share: acting as a policy, and their file format."""

import abc
import json
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from cbm_envs.interface import Array, System
from cbm_envs.runtime.files import atomic_file

if TYPE_CHECKING:
    import torch

FORMAT, VERSION = "cbm-agent", 1
BATCH = 2048  # observations per forward pass; larger ones fall out of the processor's cache


class UnsuitableError(ValueError):
    """This agent cannot be trained on this system."""


class Agent(abc.ABC):
    """A trained agent. Call it on one observation or a batch; it acts deterministically."""

    name: str
    model_free = True  # it learns from what an env shows; its settings may go by structure
    network: "torch.nn.Module"
    _learning = False  # while it is, the weights change between calls

    def __init__(self, system: System, settings: dict[str, Any]) -> None:
        self.system, self.settings = system, settings

    @abc.abstractmethod
    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        """Train for about `steps` simulated steps, reporting how many are done."""

    @abc.abstractmethod
    def act(self, observations: Array) -> Array:
        """Rows of actions for checked rows of observations."""

    def __call__(self, observations: Any) -> Array:
        import torch

        if self._learning:
            self._require_finite("act")
        engine = self.system.cached_simulator
        rows, single = engine.check_observations(observations)
        with torch.no_grad():
            parts = [self.act(rows[at : at + BATCH]) for at in range(0, len(rows), BATCH)]
        return engine.show_actions(np.concatenate(parts), single)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, which holds numbers and text but no code."""
        from safetensors.torch import save

        self._require_finite(f"be saved to {path}")
        header = {"format": FORMAT, "version": VERSION, "agent": self.name}
        header |= {"settings": self.settings, "spaces": spaces_of(self.system)}
        weights = {name: tensor.clone() for name, tensor in self.network.state_dict().items()}
        with atomic_file(path) as file:
            # A setting that is code, such as a schedule, is stored as null. Acting needs none.
            file.write(save(weights, {"cbm": json.dumps(header, default=_as_json)}))

    def _require_finite(self, purpose: str) -> None:
        if not has_finite_weights(self):
            raise ValueError(
                f"{self.name} cannot {purpose}: its weights are not all finite numbers. If its "
                "training diverged, try a lower learning_rate or smaller costs"
            )


def has_finite_weights(agent: Agent) -> bool:
    return all(tensor.isfinite().all() for tensor in agent.network.state_dict().values())


def _as_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else None


def spaces_of(system: System) -> list[list[int]]:
    return [
        system.cached_simulator.observation_sizes.tolist(),
        system.cached_simulator.action_sizes.tolist(),
    ]


def thermometer(size: int, n_ramps: int) -> Array:
    """`[value, ramp]`: ramps that rise from 0 to 1 one after another, across `range(size)`."""
    n = max(1, min(size - 1, n_ramps))
    along = np.arange(size)[:, None] * n / max(1, size - 1)
    return np.asarray(np.clip(along - np.arange(n), 0, 1), np.float32)
