"""Where a policy loses: its regret `Q*(state, action) - V*(state)`, by step and by state."""

import warnings
from dataclasses import dataclass
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from cbm_baselines.dp.solution import Solution
from cbm_baselines.dp.solver import solve
from cbm_baselines.evaluation.policy_adapter import PolicyAdapter
from cbm_baselines.evaluation.stack import lock_of
from cbm_baselines.references import optimum
from cbm_baselines.simulation.estimators import DEFAULT_STEPS, after_warm_up
from cbm_baselines.simulation.rollouts import N_COPIES
from cbm_baselines.simulation.time_scale import LIVES_NEEDED, DriftWarning
from cbm_envs.interface import Array, System, system_of
from cbm_envs.parameters import check_number


def _exact_solution(system: System) -> Solution:
    if system.fidelity != "exact":
        raise ValueError("regret needs an env that simulates exactly the model that is solved")
    return optimum(system) or solve(system)


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds `info["regret"]`: what the action adds to the long-run cost, zero if it is optimal.

    Summed and divided by time, it estimates the excess cost rate. It comes from the solution, so
    use it to watch an agent, never to train one. Put it inside wrappers that change the spaces.

    Args:
        env: A single cbm environment whose optimum can be solved for.

    Raises:
        ValueError: If the env does not simulate exactly the model that is solved.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import RecordRegret
        >>> env = RecordRegret(gym.make("cbm/LoadSharing-v0"))
        >>> _ = env.reset(seed=0)
        >>> round(env.step([1, 1])[-1]["regret"], 2)  # replacing new components is pure waste
        14.0
    """

    only_watches = True

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._observation: Any = None
        _exact_solution(system_of(env))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._observation = np.array(observation)
        return observation, info | {"regret": 0.0}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        solution = _exact_solution(system_of(self.env))
        encoding = self.env.get_wrapper_attr("encoding")
        before, show = (
            encoding.read_observations(self._observation)[0],
            encoding.system.cached_simulator.show,
        )
        info["regret"] = float(
            solution.regret(show(before), show(encoding.actions(action, None)))[0]
        )
        self._observation = np.array(observation)
        return observation, reward, terminated, truncated, info


@dataclass(frozen=True)
class Loss:
    """A mistake: `regret` each time it is made, and `share` of the policy's whole excess."""

    observation: Array
    action: Array
    optimal_action: Array
    regret: float
    share: float


def worst_states(
    env: Any, policy: Any, *, top: int = 10, steps: int = DEFAULT_STEPS, seed: int = 0
) -> list[Loss]:
    """The state-action pairs that contribute most to a policy's excess cost.

    Args:
        env: A cbm environment whose optimum can be solved for.
        policy: Any policy that `evaluate` takes.
        top: How many to return.
        steps: The budget of the simulation that estimates how often each occurs.
        seed: Its seed.

    Returns:
        Records of `observation`, `action`, `optimal_action`, the exact `regret` of each visit, and
        the estimated `share` of the whole excess, from the largest share down.

    Raises:
        ValueError: If an argument is out of range, or the env has no exact solution.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import worst_states
        >>> env = gym.make("cbm/LoadSharing-v0")
        >>> (worst,) = worst_states(env, lambda levels: levels >= 0, top=1, steps=5_000)
        >>> worst.observation.tolist(), worst.action.tolist(), worst.optimal_action.tolist()
        ([0, 0], [1, 1], [0, 0])
    """
    top = check_number("top", top, at_least=1, whole=True)
    steps = check_number("steps", steps, at_least=10 * N_COPIES, whole=True)
    with lock_of(env):
        return _worst_states(PolicyAdapter(env, policy, seed=seed), top, steps, seed)


def _worst_states(adapter: PolicyAdapter, top: int, steps: int, seed: int) -> list[Loss]:
    system, schedule = adapter.system, adapter.schedule(steps)
    solution, show = _exact_solution(system), system.cached_simulator.show
    if schedule.length < LIVES_NEEDED * system.cached_model.steps_per_life():
        message = f"this system wears too slowly for steps={steps:,} to tell long-run shares"
        warnings.warn(message, DriftWarning, stacklevel=3)
    mistakes, regrets = [], []
    for taken, _ in after_warm_up(adapter.runs(schedule, seed), schedule):
        regret = solution.regret(show(taken.observations), show(taken.actions))
        wrong = regret > solution.upper - solution.lower
        mistakes.append(np.hstack([taken.observations, taken.actions.astype(np.int64)])[wrong])
        regrets.append(regret[wrong])
    rows, which, counts = np.unique(
        np.vstack(mistakes), axis=0, return_inverse=True, return_counts=True
    )
    totals = np.bincount(which.ravel(), np.concatenate(regrets))
    observations, actions = map(
        show, np.split(rows, [len(system.cached_simulator.observation_sizes)], axis=1)
    )
    return [
        Loss(
            observations[i],
            actions[i],
            solution.policy(observations[i]),
            float(totals[i] / counts[i]),
            float(totals[i] / totals.sum()),
        )
        for i in np.argsort(-totals)[:top]
    ]
