"""`diagnose`: where a policy's excess cost comes from."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.operators.base import chunks
from cbm_baselines.dp.solution import Solution
from cbm_baselines.evaluation.comparison import Comparison
from cbm_baselines.evaluation.cost_parts import Parts, PartSums, parts_of_chain
from cbm_baselines.evaluation.findings import Diagnosis
from cbm_baselines.evaluation.occupancy import Visits, exact_visits, simulated_visits
from cbm_baselines.evaluation.policy_adapter import PolicyAdapter
from cbm_baselines.evaluation.policy_map import PolicyMap, choose_slice, map_of, why_no_map
from cbm_baselines.evaluation.score import Score
from cbm_baselines.evaluation.scoring import best_policy, check_options, score_policy
from cbm_baselines.evaluation.stack import lock_of
from cbm_baselines.evaluation.units import TimeByLevel, scales, sites_of, unit_entries
from cbm_baselines.references import optimum
from cbm_baselines.simulation.rollouts import CHUNK
from cbm_baselines.simulation.time_scale import LIVES_NEEDED
from cbm_envs.interface import Array, System, system_of
from cbm_envs.parameters import check_number


def diagnose(
    env: Any,
    policy: Any,
    *,
    discount: float | None = None,
    deterministic: bool = True,
    top: int = 5,
    steps: int | None = None,
    seed: int = 0,
) -> Diagnosis:
    """Explain why `policy` costs more than the optimal policy, or else the best known one.

    Print the result for a table, and call its `plot` for a figure.

    Args:
        env: Any env that `evaluate` takes.
        policy: Any policy that `evaluate` takes.
        discount: The discount factor per unit of time. By default the average cost is explained.
        deterministic: Passed on to `predict`.
        top: How many of the costliest mistakes to list.
        steps: The budget of each simulation, as for `evaluate`.
        seed: Their seed.

    Returns:
        Both policies' costs by part, where they spend their time and how often they disagree. With
        an exact solution, also the regret by kind of mistake, and the costliest mistakes.

    Raises:
        ValueError: If an argument is out of range, or the actions are outside the action space.
        TypeError: If `env` is no cbm environment, or `policy` cannot be called.

    Example:
        >>> import gymnasium as gym
        >>> from cbm_baselines import diagnose
        >>> found = diagnose(gym.make("cbm/LoadSharing-v0"), lambda levels: levels >= 2)
        >>> max(found.regret, key=found.regret.get), round(found.regret["too late"], 4)
        ('too early', 0.0)
    """
    system, top = system_of(env), check_number("top", top, at_least=1, whole=True)
    steps, seed = check_options(steps, seed, deterministic)
    system.cached_model.require("diagnose")
    objective = Objective.checked(system, discount, None)
    with lock_of(env):
        adapter = PolicyAdapter(env, policy, objective, deterministic, seed)
        solution = optimum(system, objective.discount) if system.fidelity == "exact" else None
        solution = solution if solution and solution.exact else None
        best = solution.policy if solution else best_policy(system, objective.discount)
        comparison = Comparison(system, best, solution, steps or adapter.default_steps)
        own = _profile(adapter, solution, steps, seed, comparison)
        best_adapter = PolicyAdapter(system, best, objective, seed=seed)
        reference = _profile(best_adapter, solution, steps, seed, None)
        maps = _maps(adapter, best_adapter)
    disagreement = comparison.disagreement()
    errors = [x.parts.error for x in (own, reference) if x.parts.error is not None]
    notes = [
        *_what_is_missing(system, solution, disagreement is not None),
        _what_is_estimated(own, reference, max(errors)) if errors else "",
        system.caveat,
    ]
    if of_starts := comparison.of_starts(own.score):
        notes.append(f"Of the regret 'other', {of_starts:.4g} comes from where the runs started.")
    names = dict.fromkeys(own.parts.rates | reference.parts.rates, 0.0)
    return Diagnosis(
        score=own.score,
        reference="optimal" if solution else "best known",
        reference_score=reference.score,
        cost_parts=names | own.parts.rates,
        reference_parts=names | reference.parts.rates,
        parts_error=max(errors, default=0.0),
        occupancy=own.occupancy,
        reference_occupancy=reference.occupancy,
        disagreement=None if disagreement is None else sum(disagreement.values()),
        disagreement_parts=disagreement,
        regret=comparison.regret(own.score),
        worst_states=comparison.worst_states(own.score, top),
        exact=not errors,
        discount=objective.discount,
        notes=tuple(filter(None, notes)),
        _maps=maps,
        _has_levels=system.cached_model.ordered_levels,
    )


class _Profile(NamedTuple):
    score: Score
    parts: Parts
    occupancy: dict[str, Array]
    simulated: bool = False


def _profile(
    adapter: PolicyAdapter,
    solution: Solution | None,
    steps: int | None,
    seed: int,
    comparison: Comparison | None,
) -> _Profile:
    """Score a policy, and go through the visits behind that score."""
    system, objective = adapter.system, adapter.objective
    score, cost = score_policy(adapter, "auto", solution, steps, seed)
    simulator, budget = system.cached_simulator, steps or adapter.default_steps
    by_level = [TimeByLevel(site) for site in sites_of(system)]

    def add_times(visits: Visits) -> None:
        times = visits.weights * objective.criterion.weight(visits.durations)
        for site in by_level:
            site.add(visits, times)

    def occupancy() -> dict[str, Array]:
        return {name: shares for site in by_level for name, shares in site.shares().items()}

    if cost.chain and (listed := exact_visits(adapter, cost.chain, score.cost_rate)):
        add_times(listed)
        if comparison:
            for part in chunks(len(listed.weights), CHUNK):
                comparison.add(listed.where(part))
        return _Profile(score, parts_of_chain(simulator, listed, score, budget, seed), occupancy())
    schedule = cost.schedule or adapter.schedule(budget)
    sums, n_steps, time = PartSums(simulator, schedule, seed), 0, 0.0
    for visits in simulated_visits(adapter, schedule, seed):
        sums.add(visits)
        add_times(visits)
        n_steps, time = n_steps + len(visits.durations), time + visits.durations.sum()
        if comparison:
            comparison.add_simulated(visits)
    parts = sums.parts(score, objective.is_long_run)
    life = system.cached_model.steps_per_life(time / n_steps)
    if objective.is_long_run and schedule.length < LIVES_NEEDED * life:
        parts = parts._replace(error=math.inf)
    return _Profile(score, parts, occupancy(), simulated=True)


def _maps(adapter: PolicyAdapter, best: PolicyAdapter) -> list[PolicyMap]:
    """Both policies on the slice where the first one acts most, if it has a map."""
    if why_no_map(adapter):
        return []
    where = choose_slice(adapter)
    return [map_of(own, where) for own in (adapter, best) if not why_no_map(own)]


def _what_is_missing(system: System, solution: Solution | None, compared: bool) -> Iterator[str]:
    sites = [site.system for site in sites_of(system)]
    if solution is None:
        why = "this system is too large, or the solver refuses it"
        if system.fidelity != "exact":
            why = "this system has hidden or continuous wear, or departs from its model"
        elif system.cached_model.crews_bind:
            why = "sites that share crews have none"
        yield (
            f"No regret and no costliest states: they need an exact solution, and {why}. Where "
            "the policies disagree, the best known one may be the one that is wrong."
        )
    if not compared:
        yield "No disagreement: the best known policy has memory, and cannot join another's runs."
    elif not all(len(unit_entries(site)) for site in sites):
        yield "Where actions do not say which are maintenance, every mistake counts as 'other'."
    if not all(map(scales, sites)):
        yield "No time by level where observations do not show levels."
    if system.cached_model.sites:
        yield "Actions are compared site by site, so each step counts once for each site."


def _what_is_estimated(own: _Profile, reference: _Profile, error: float) -> str:
    if error == math.inf:
        return "The runs were too short for this system to forget its start: give more steps."
    precision = f"The parts of the cost are estimated to within {error:.2g}, at 95% confidence."
    if own.simulated:
        return f"{precision} All shares come from simulated runs too."
    if reference.simulated:
        return f"{precision} The other policy's time by level is estimated too."
    return f"{precision} The rest is exact."
