"""The base class of the built-in agents: acting as a policy, and the file format."""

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
    """The agent is not applicable to this system. The message says why.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_agents import UnsuitableError, train
        >>> try:
        ...     train(gym.make("cbm_envs:cbm/Fleet20-v0"), "dqn")
        ... except UnsuitableError as error:
        ...     print(str(error).split(":")[0])
        dqn is not applicable
    """


class Agent(abc.ABC):
    """A trained agent, as `train` and `load` return it. It is a deterministic policy.

    Attributes:
        name: "ppo", "dqn", "scalable" or "structured".
        model_free: Whether it learns from observations, costs and durations alone. Its default
            settings may still depend on the structure of the model.
        network: The torch module that holds its weights.
        system: The system in which it acts.
        settings: The hyperparameters with which it was trained.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_agents import train
        >>> agent = train(gym.make("cbm_envs:cbm/LoadSharing-v0"), "scalable", steps=64)
        >>> agent.name, agent.model_free, agent.settings["steps"]
        ('scalable', True, 64)
    """

    name: str
    model_free = True
    network: "torch.nn.Module"
    _learning = False  # while this is true, the weights change between calls

    def __init__(self, system: System, settings: dict[str, Any]) -> None:
        self.system, self.settings = system, settings

    @classmethod
    def _create(cls, system: System, settings: dict[str, Any]) -> "Agent":
        """An untrained agent, of the class that learns under this name on such a system."""
        return cls(system, settings)

    @abc.abstractmethod
    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        """For `train`: learn from about `steps` steps, and often `report` how many are done."""

    @abc.abstractmethod
    def act(self, observations: Array) -> Array:
        """For `__call__`: the actions `[n, entry]` for checked observations `[n, entry]`."""

    def __call__(self, observations: Any) -> Array:
        """Choose the action that the agent rates best.

        Args:
            observations: One observation, or a batch of them along the first axis.

        Returns:
            A member of the action space, or a batch of them.

        Raises:
            ValueError: If an observation is outside the observation space, or if training is
                under way and has diverged.

        Example:
            >>> import gymnasium as gym
            >>> from cbm_agents import train
            >>> agent = train(gym.make("cbm_envs:cbm/LoadSharing-v0"), "scalable", steps=64)
            >>> agent([0, 3]).shape, agent([[0, 3], [5, 5], [1, 2]]).shape
            ((2,), (3, 2))
        """
        import torch

        if self._learning:
            self._require_finite("act")
        simulator = self.system.cached_simulator
        rows, single = simulator.check_observations(observations)
        with torch.no_grad():
            parts = [self.act(rows[at : at + BATCH]) for at in range(0, len(rows), BATCH)]
        return simulator.show_actions(np.concatenate(parts), single)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights and settings as a safetensors file, which holds no code.

        Args:
            path: The file to write. An existing one is replaced atomically.

        Raises:
            ValueError: If a weight is not a finite number.

        Example:
            >>> import pathlib, tempfile
            >>> import gymnasium as gym
            >>> from cbm_agents import train
            >>> agent = train(gym.make("cbm_envs:cbm/LoadSharing-v0"), "scalable", steps=64)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     agent.save(f"{folder}/agent.safetensors")
            ...     [path.name for path in pathlib.Path(folder).iterdir()]
            ['agent.safetensors']
        """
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
    simulator = system.cached_simulator
    spaces = [simulator.observation_sizes, simulator.action_sizes]
    if simulator.n_sites:
        spaces += [system.space_layout.observation.site, system.space_layout.action.site]
    return [x.tolist() for x in spaces]


def thermometer_encoding(size: int, most_features: int) -> Array:
    """The features `[value, feature]` of each value in `range(size)`.

    As the value grows, one feature after another rises linearly from 0 to 1. Unlike a one-hot
    encoding, this gives neighbouring values similar features.
    """
    n = max(1, min(size - 1, most_features))
    along = np.arange(size)[:, None] * n / max(1, size - 1)
    return np.asarray(np.clip(along - np.arange(n), 0, 1), np.float32)
