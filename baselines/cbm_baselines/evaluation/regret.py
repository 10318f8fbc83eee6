"""Where a policy loses: its regret `Q*(state, action) - V*(state)`, by step and by state."""

import warnings
from dataclasses import dataclass
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from cbm_baselines.dp.independent_sites import SitesSolution
from cbm_baselines.dp.solution import Solution
from cbm_baselines.dp.solver import solve
from cbm_baselines.evaluation.occupancy import Visits, simulated_visits
from cbm_baselines.evaluation.policy_adapter import PolicyAdapter
from cbm_baselines.evaluation.stack import lock_of
from cbm_baselines.evaluation.units import sites_of
from cbm_baselines.references import optimum
from cbm_baselines.simulation.estimators import budget_for
from cbm_baselines.simulation.rollouts import N_COPIES
from cbm_baselines.simulation.time_scale import LIVES_NEEDED, DriftWarning
from cbm_envs.interface import Array, System, system_of
from cbm_envs.parameters import check_number


def _exact_solution(system: System) -> Solution:
    system.cached_model.require("regret")
    try:
        if system.fidelity != "exact":
            raise ValueError("regret needs an env that simulates exactly the model that is solved")
        return optimum(system) or solve(system)
    except ValueError as error:
        advice = "diagnose() compares a policy with the best known one instead"
        error.args = (f"{str(error).rstrip('.')}. {advice}",)
        raise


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
    """A mistake: `regret` each time it is made, and `share` of the policy's whole excess.

    In a multi-site system it is one `site`'s mistake, with that site's observation and actions.
    """

    observation: Array
    action: Array
    optimal_action: Array
    regret: float
    share: float
    site: int | None = None


def worst_states(
    env: Any, policy: Any, *, top: int = 10, steps: int | None = None, seed: int = 0
) -> list[Loss]:
    """The state-action pairs that contribute most to a policy's excess cost.

    Args:
        env: A cbm environment whose optimum can be solved for.
        policy: Any policy that `evaluate` takes.
        top: How many to return.
        steps: The budget of the simulation that estimates how often each occurs. By default
            512,000, or fewer for many sites.
        seed: Its seed.

    Returns:
        Records of `observation`, `action`, `optimal_action`, the exact `regret` of each visit, and
        the estimated `share` of the whole excess, from the largest share down. In a multi-site
        system, each is about one `site`, which counts from 0.

    Raises:
        ValueError: If an argument is out of range, or the env has no exact solution. `diagnose`
            then compares the policy with the best known one.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import worst_states
        >>> env = gym.make("cbm/LoadSharing-v0")
        >>> (worst,) = worst_states(env, lambda levels: levels >= 0, top=1, steps=5_000)
        >>> worst.observation.tolist(), worst.action.tolist(), worst.optimal_action.tolist()
        ([0, 0], [1, 1], [0, 0])
    """
    top = check_number("top", top, at_least=1, whole=True)
    steps = budget_for(system_of(env)) if steps is None else steps
    steps = check_number("steps", steps, at_least=10 * N_COPIES, whole=True)
    with lock_of(env):
        return _worst_states(PolicyAdapter(env, policy, seed=seed), top, steps, seed)


def _worst_states(adapter: PolicyAdapter, top: int, steps: int, seed: int) -> list[Loss]:
    system, schedule = adapter.system, adapter.schedule(steps)
    solution = _exact_solution(system)
    if schedule.length < LIVES_NEEDED * system.cached_model.steps_per_life():
        message = f"this system wears too slowly for steps={steps:,} to tell long-run shares"
        warnings.warn(message, DriftWarning, stacklevel=3)
    sites, mistakes = sites_of(system), Mistakes.of_sites(solution)
    for visits in simulated_visits(adapter, schedule, seed):
        for site, own in zip(sites, mistakes, strict=True):
            own.add(site.part_of(visits))
    return costliest(mistakes, top)


class Mistakes:
    """Sums the weights and the regrets of each distinct state-action pair of a system or a site."""

    def __init__(self, solution: Solution, site: int | None = None) -> None:
        self._solution, self._site = solution, site
        self._pairs: list[Array] = []
        self._sums: list[Array] = []

    @classmethod
    def of_sites(cls, solution: Solution) -> list["Mistakes"]:
        """One for each of `sites_of` its system."""
        if isinstance(solution, SitesSolution):
            return [cls(own, site) for site, own in enumerate(solution.sites)]
        return [cls(solution)]

    def add(self, visits: Visits) -> tuple[Array, Array]:
        """Returns the regrets, and which of them exceed the solution's tolerance."""
        solution = self._solution
        regrets = solution._advantages(visits.observations, visits.actions)
        if np.isnan(regrets).any():
            raise ValueError("the runs met states that the start cannot reach: they have no regret")
        wrong = regrets > (solution.upper - solution.lower) * solution._values.objective.length
        made = visits.where(wrong)
        pairs = np.hstack([made.observations, made.actions]).astype(np.int32)
        distinct, sums = _merged(pairs, np.array([made.weights, made.weights * regrets[wrong]]))
        self._pairs.append(distinct)
        self._sums.append(sums)
        return regrets, wrong

    @property
    def total(self) -> float:
        return float(sum(sums[1].sum() for sums in self._sums))

    def costliest(self, top: int, whole: float) -> list[Loss]:
        """With shares of the `whole` regret."""
        policy = self._solution.policy
        simulator = policy.system.cached_simulator
        pairs, (weights, totals) = _merged(np.vstack(self._pairs), np.hstack(self._sums))
        worst = np.argsort(-totals, kind="stable")[: min(top, np.count_nonzero(totals))]
        columns = np.hsplit(pairs[worst].astype(np.int64), [len(simulator.observation_sizes)])
        regrets, shares = totals[worst] / weights[worst], totals[worst] / whole
        each = zip(*map(simulator.show, columns), regrets.tolist(), shares.tolist(), strict=True)
        return [
            Loss(observation, action, policy(observation), regret, share, self._site)
            for observation, action, regret, share in each
        ]


def costliest(mistakes: list[Mistakes], top: int) -> list[Loss]:
    whole = sum(own.total for own in mistakes)
    losses = (loss for own in mistakes for loss in own.costliest(top, whole))
    return sorted(losses, key=lambda loss: -loss.share)[:top]


def _merged(rows: Array, sums: Array) -> tuple[Array, Array]:
    """The distinct `rows`, and `sums [k, row]` added up over equal ones."""
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    return distinct, np.array([np.bincount(which.ravel(), x, len(distinct)) for x in sums])
