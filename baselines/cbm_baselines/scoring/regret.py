"""Where a policy loses: regret step by step, and state by state."""

from dataclasses import dataclass
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from cbm_baselines.rates.policies import as_rows
from cbm_baselines.rates.simulation import DEFAULT_STEPS, N_COPIES, count_copies, rollout
from cbm_baselines.references import optimum
from cbm_baselines.solving.solution import Solution
from cbm_baselines.solving.solver import solve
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
    """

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
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        solution = _exact_solution(system_of(self.env))
        info["regret"] = float(solution.regret(self._observation, action))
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
    """The mistakes that cost a policy most. Regrets are exact; shares are simulated."""
    system = system_of(env)
    top = check_number("top", top, at_least=1, whole=True)
    steps = check_number("steps", steps, at_least=10 * N_COPIES, whole=True)
    solution, show = _exact_solution(system), system.engine.show
    mistakes, regrets = [], []
    runs = rollout(system, as_rows(env, policy), steps, seed, count_copies(system, steps))
    for _, shown, actions, _ in runs:
        regret = solution.regret(show(shown), show(actions))
        wrong = regret > solution.upper - solution.lower
        mistakes.append(np.hstack([shown, actions.astype(np.int64)])[wrong])
        regrets.append(regret[wrong])
    rows, which, counts = np.unique(
        np.vstack(mistakes), axis=0, return_inverse=True, return_counts=True
    )
    totals = np.bincount(which.ravel(), np.concatenate(regrets))
    observations, taken = map(show, np.split(rows, [len(system.engine.observation_sizes)], axis=1))
    return [
        Loss(
            observations[i],
            taken[i],
            solution.policy(observations[i]),
            float(totals[i] / counts[i]),
            float(totals[i] / totals.sum()),
        )
        for i in np.argsort(-totals)[:top]
    ]
