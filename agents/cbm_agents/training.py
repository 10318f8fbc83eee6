"""Training and loading agents by name."""

import contextlib
import importlib
import inspect
import json
import os
import random
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cbm_agents.agent import FORMAT, VERSIONS, Agent, UnsuitableError, has_finite_weights
from cbm_agents.problem import Problem
from cbm_agents.settings import DISCOUNTS, check_settings, default_settings
from cbm_envs.interface import system_of
from cbm_envs.parameters import check_number, unknown
from cbm_envs.runtime.extras import require_extra

AGENTS = {
    "ppo": ("cbm_agents.ppo", "PPOAgent"),
    "dqn": ("cbm_agents.dqn", "DQNAgent"),
    "structured": ("cbm_agents.structured.agent", "StructuredAgent"),
    "scalable": ("cbm_agents.scalable.agent", "ScalableAgent"),
}


def find_agent(name: str) -> Any:
    """The class of a built-in agent, or the user's factory for a name `module:factory`."""
    if name in AGENTS:
        require_extra("agents", "torch", "stable_baselines3", "safetensors")
    elif ":" not in name:
        raise ValueError(unknown("agent", name, AGENTS) + " Your own is named module:factory.")
    module, attribute = AGENTS.get(name) or name.split(":", 1)
    found = getattr(importlib.import_module(module), attribute, None)
    if not callable(found):
        raise ValueError(f"agent {name!r}: module {module} has no function {attribute!r}")
    return found


def train(
    env: Any,
    agent: str = "ppo",
    *,
    steps: int | None = None,
    seed: int = 0,
    discount: float | None = None,
    horizon: int | None = None,
    progress: bool | None = None,
    callback: Callable[[int, Agent], None] | None = None,
    **settings: Any,
) -> Any:
    """Train an agent on one core.

    The built-in agents learn on the bare system, with the env's `instances` and `context`. They
    warn of any wrappers, or copies with unequal parameters, that this leaves out. The same seed
    gives the same weights.

    Args:
        env: An env of this package, single or vector, or a `System`.
        agent: "ppo", "dqn", "scalable" or "structured". A name `module:factory` stands for your own
            agent, which is called as `factory(env, steps=steps, seed=seed)`.
        steps: The budget, in simulated steps. By default the tuned one.
        seed: A whole number from 0 to 2**32 - 1.
        discount: With `horizon`, the objective, as for `solve`. By default the average cost. A
            factory gets each that is set, if it has that parameter.
        horizon: The agent then takes the `time` too.
        progress: Whether to show a bar on standard error. By default, only on a terminal.
        callback: Called often, with the steps done and the agent as it then is. A factory gets it
            as `report_policy`, if it has that parameter.
        **settings: Hyperparameters, which override the defaults in `settings.toml`.

    Returns:
        The `Agent` as it is after the last step, or whatever a factory returns.

    Raises:
        UnsuitableError: If the agent is not applicable to this system.
        TypeError: If the agent has no setting of a given name.
        ValueError: If the agent is unknown, a value is out of range, or training diverged.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_agents import train
        >>> env = gym.make("cbm_envs:cbm/LoadSharing-v0")
        >>> agent = train(env, "scalable", steps=64, seed=0, gamma=0.99)
        >>> observation, _ = env.reset(seed=0)
        >>> agent(observation) in env.action_space
        True
    """
    from tqdm import tqdm

    problem = Problem.of(env, "train") if agent in AGENTS else Problem(system_of(env))
    problem, factory = problem.under(discount, horizon), find_agent(agent)
    draws = problem.instances is not None
    defaults = default_settings(agent, problem.system, draws, problem.discount)
    settings = check_settings(settings, defaults)
    if discount is not None and (both := settings.keys() & DISCOUNTS):
        raise TypeError(f"discount sets {min(both)}, so give only one of them")
    total = defaults["steps"] if steps is None else steps
    total = check_number("steps", total, at_least=1, whole=True)
    seed = check_number("seed", seed, below=2**32, whole=True)
    if agent not in AGENTS:
        return factory(env, steps=total, seed=seed, **_keywords_for(factory, problem, callback))
    with _isolated_random_state(seed):
        settings = defaults | settings | {"steps": total}
        learner: Agent = factory._class_for(problem)(problem, settings)
        hidden = None if progress is None else not progress
        style = {"unit": " steps", "unit_scale": True, "leave": False, "mininterval": 0.5}
        with tqdm(desc=agent, total=total, disable=hidden, **style) as bar:

            def report(done: int) -> None:
                bar.update(min(done, total) - bar.n)
                if callback:
                    callback(done, learner)

            learner._learning = True
            learner.learn(total, seed, report)
            learner._learning = False
    learner._require_finite("be returned")
    return learner


def _keywords_for(factory: Any, problem: Problem, callback: Any) -> dict[str, Any]:
    """Those optional arguments that a user's `factory` takes."""
    taken = inspect.signature(factory).parameters
    objective = {"discount": problem.discount, "horizon": problem.horizon}
    offered: dict[str, Any] = {
        name: value for name, value in objective.items() if value is not None
    }
    for name in sorted(offered.keys() - taken):
        message = f"the agent's function has no parameter {name}, so it trains without knowing it"
        warnings.warn(message, stacklevel=3)
    offered["report_policy"] = callback or (lambda done, policy: None)
    return {name: value for name, value in offered.items() if name in taken}


def load(path: str | os.PathLike[str], env: Any) -> Agent:
    """Read an agent that `Agent.save` wrote. No code from the file is run.

    Args:
        path: The file.
        env: The env or `System` in which it is to act. The observation and action spaces must be
            those that it was trained on, but `scalable` with a context takes any number of
            components.

    Returns:
        An agent that acts as the saved one did.

    Raises:
        FileNotFoundError: If there is no such file.
        UnsuitableError: If the agent is not applicable to this system.
        ValueError: If the file is damaged, of a later format, or does not fit the system.

    Example:
        >>> import tempfile
        >>> import gymnasium as gym
        >>> from cbm_agents import load, train
        >>> env = gym.make("cbm_envs:cbm/LoadSharing-v0")
        >>> agent = train(env, "scalable", steps=64)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     agent.save(f"{folder}/agent.safetensors")
        ...     loaded = load(f"{folder}/agent.safetensors", env)
        >>> loaded([4, 5]).tolist() == agent([4, 5]).tolist()
        True
    """
    require_extra("agents", "torch", "safetensors")
    from safetensors import SafetensorError, safe_open

    system = Problem.of(env, "load").system
    try:
        with safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["cbm"])
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        kind, version, name = header["format"], header["version"], str(header["agent"])
    except (FileNotFoundError, PermissionError):
        raise
    except (SafetensorError, KeyError, OSError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a saved agent, or is damaged: {error}") from None
    if kind != FORMAT or version not in VERSIONS or name not in AGENTS:
        raise ValueError(
            f"{path} holds agent {name!r} in format version {version!r}; this release reads "
            f"up to version {VERSIONS[-1]} of {', '.join(AGENTS)}"
        )
    problem = Problem(system, context=header.get("context") is True)
    problem = problem.under(header.get("discount"), header.get("horizon"))
    factory = find_agent(name)._class_for(problem)
    if header.get("spaces") != factory._spaces(problem):
        raise ValueError(f"{path} was trained on a system with other observations or actions")
    try:
        defaults = default_settings(name, system)  # for what `save` could not store
        settings = {k: defaults.get(k) if x is None else x for k, x in header["settings"].items()}
        with _isolated_random_state(0):
            agent: Agent = factory(problem, settings)
        agent.network.load_state_dict(weights)
    except UnsuitableError:
        raise
    except (AssertionError, AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} does not fit this system: {error}") from None
    if not has_finite_weights(agent):
        raise ValueError(f"{path} is damaged: its weights are not all finite numbers")
    return agent


@contextlib.contextmanager
def _isolated_random_state(seed: int) -> Iterator[None]:
    """Use one torch thread and seed torch. Afterwards, restore the global random states.

    Stable-Baselines3 seeds and draws from those of Python, NumPy and torch.
    """
    import torch

    threads, python, legacy = torch.get_num_threads(), random.getstate(), np.random.get_state()  # noqa: NPY002
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        torch.set_num_threads(1)  # these networks are too small to gain from more
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(python)
            np.random.set_state(legacy)  # noqa: NPY002
