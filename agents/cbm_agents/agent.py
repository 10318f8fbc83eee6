"""The base class of the built-in agents: acting as a policy, and the file format."""

import abc
import json
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from cbm_agents.clock import with_clock
from cbm_agents.problem import Problem
from cbm_envs.interface import Array, System, as_array
from cbm_envs.parameters import check_number
from cbm_envs.runtime.files import atomic_file

if TYPE_CHECKING:
    import torch

FORMAT, VERSIONS = "cbm-agent", (1, 2)  # the second has a context, a discount or a horizon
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
        system: The system in which it acts; with `instances`, one of them.
        takes_context: Whether its observations end with a context, as under `context=True`.
        timed: Whether it was trained for a horizon, and so takes the time.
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

    def __init__(self, system: System | Problem, settings: dict[str, Any]) -> None:
        self._problem = system if isinstance(system, Problem) else Problem(system)
        self.system, self.settings = self._problem.system, settings
        self.takes_context, self.timed = self._problem.context, self._problem.horizon is not None

    @classmethod
    def _class_for(cls, problem: Problem) -> type["Agent"]:
        """The class that learns under this name on such a problem."""
        return cls

    @classmethod
    def _spaces(cls, problem: Problem) -> list[Any]:
        """What must be the same wherever a saved agent is loaded."""
        simulator, (observation, action, *_) = problem.system.cached_simulator, problem.layout
        spaces = [simulator.observation_sizes, simulator.action_sizes]
        spaces += [observation.site, action.site] if simulator.n_sites else []
        spaces += [observation.names[observation.context]] if problem.context else []
        return [x.tolist() for x in spaces]

    @abc.abstractmethod
    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        """For `train`: learn from about `steps` steps, and often `report` how many are done."""

    @abc.abstractmethod
    def act(self, observations: Array) -> Array:
        """For `__call__`: the actions `[n, entry]` for checked observations `[n, entry]`."""

    def __call__(self, observations: Any, time: int | None = None) -> Array:
        """Choose the action that the agent rates best.

        Args:
            observations: One observation, or a batch of them along the first axis.
            time: The steps taken so far, if the agent was trained for a horizon.

        Returns:
            A member of the action space, or a batch of them.

        Raises:
            ValueError: If an observation is outside the observation space, if the time is missing
                or past the horizon, or if training is under way and has diverged.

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
        rows, single = self._checked(observations)
        if horizon := self._problem.horizon:
            if time is None:
                raise ValueError(f"{self.name} was trained for horizon={horizon}, and needs time")
            rows = with_clock(rows, check_number("time", time, below=horizon, whole=True), horizon)
        with torch.no_grad():
            parts = [self.act(rows[at : at + BATCH]) for at in range(0, len(rows), BATCH)]
        return self.system.cached_simulator.show_actions(np.concatenate(parts), single)

    def _checked(self, observations: Any) -> tuple[Array, bool]:
        """A user's observations as `[n, entry]`, and whether it was a single one."""
        simulator = self.system.cached_simulator
        if not self.takes_context:
            return simulator.check_observations(observations)
        rows, single = check_with_context(observations)
        context = self._problem.layout.observation.context
        if rows.shape[1] != len(context):
            raise ValueError(
                f"an observation must have {len(context)} entries, as under context=True, got "
                f"{rows.shape[1]}"
            )
        simulator.check_observations(simulator.show(rows[:, ~context]))
        return rows, single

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
        problem = self._problem
        task: dict[str, Any] = {"discount": problem.discount, "horizon": problem.horizon}
        task = {k: x for k, x in task.items() if x is not None}
        task |= {"context": True} if problem.context else {}
        header = {"format": FORMAT, "version": VERSIONS[bool(task)], "agent": self.name, **task}
        header |= {"settings": self.settings, "spaces": self._spaces(problem)}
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


def check_with_context(observations: Any) -> tuple[Array, bool]:
    """Observations of any width as `[n, entry]`, and whether it was a single one."""
    given = as_array(observations)
    if given.ndim not in (1, 2) or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise ValueError(f"observations must be a row of finite numbers or a batch, got {given}")
    return np.array(given, np.float32, order="C", ndmin=2), given.ndim == 1


def has_finite_weights(agent: Agent) -> bool:
    return all(tensor.isfinite().all() for tensor in agent.network.state_dict().values())


def _as_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else None


def thermometer_encoding(size: int, most_features: int) -> Array:
    """The features `[value, feature]` of each value in `range(size)`.

    As the value grows, one feature after another rises linearly from 0 to 1. Unlike a one-hot
    encoding, this gives neighbouring values similar features.
    """
    n = max(1, min(size - 1, most_features))
    along = np.arange(size)[:, None] * n / max(1, size - 1)
    return np.asarray(np.clip(along - np.arange(n), 0, 1), np.float32)
