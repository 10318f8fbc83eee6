"""How a policy's actions differ from the optimal or the best known ones, over its own visits.

By the performance difference lemma (Kakade and Langford 2002), a policy's excess cost rate is the
sum of its regrets, weighted by its occupancy measure. So classing each action splits the excess.
Sites are compared one by one, as nearly every step of many sites has mistakes of every kind.
"""

from typing import Any, cast

import numpy as np

from cbm_baselines.dp.solution import Solution
from cbm_baselines.evaluation.occupancy import Visits
from cbm_baselines.evaluation.regret import Loss, Mistakes, costliest
from cbm_baselines.evaluation.score import Score
from cbm_baselines.evaluation.units import (
    MISTAKES,
    OTHER,
    compare_actions,
    has_beliefs,
    sites_of,
)
from cbm_baselines.heuristic_policies.belief_policies import FilterPolicy
from cbm_baselines.simulation.belief_rollouts import Information
from cbm_baselines.simulation.policies import as_rows
from cbm_envs.interface import Array, NoisySimulator, System

COMPARED = 50_000  # steps at which a best known policy is asked, as each may need a search
COMPARED_SITES = 4  # with more sites, fewer of the steps are compared


class Comparison:
    """Sums over visits. Of a simulation of `steps` steps, it may compare only a random share."""

    def __init__(self, system: System, best: Any, solution: Solution | None, steps: int) -> None:
        self._system, self._best, self._solution = system, best, solution
        self._sites = sites_of(system)
        self._mistakes = Mistakes.of_sites(solution) if solution else []
        self._share = min(1, COMPARED_SITES / len(self._sites), 1 if solution else COMPARED / steps)
        self._rng = np.random.default_rng(0)
        self._differing, self._regrets = np.zeros((2, len(MISTAKES)))
        self._total = self._of_starts = 0.0

    def add_simulated(self, visits: Visits) -> None:
        if (first := visits.numbers == 0).any():
            self._add_starts(visits.where(first))
        if self._share < 1:
            n = len(visits.weights)
            visits = visits.where(self._rng.permutation(n)[: 1 + int(self._share * n)])
            visits = visits._replace(weights=visits.weights * n / len(visits.weights))
        self.add(visits)

    def add(self, visits: Visits) -> None:
        if (best := self._best_actions(visits)) is None:
            return
        simulator, asked = self._system.cached_simulator, visits.actions
        if self._system.cached_model.crews_bind:
            asked, best = (simulator.feasible(visits.observations, x) for x in (asked, best))
        for i, site in enumerate(self._sites):
            own = site.part_of(visits._replace(actions=asked))
            differs, kinds = compare_actions(site.system, own, best[:, site.actions])
            if self._mistakes:  # another action that is as good is no disagreement
                regrets, differs = self._mistakes[i].add(own)
                self._regrets += np.bincount(kinds, own.weights * regrets, len(MISTAKES))
            self._differing += np.bincount(kinds, own.weights * differs, len(MISTAKES))
            self._total += own.weights.sum()

    def disagreement(self) -> dict[str, float] | None:
        return _by_kind(self._differing / self._total) if self._total else None

    def of_starts(self, score: Score) -> float:
        """The part of a discounted excess that comes from starting elsewhere than the optimum."""
        solution = self._solution
        if not solution or score.method != "advantage":
            return 0.0
        return self._of_starts * (abs(self._of_starts) > solution.upper - solution.lower)

    def regret(self, score: Score) -> dict[str, float] | None:
        """The score's excess, shared out in proportion to the regrets that were summed.

        If they are exact, this only adds the solver's tolerance.
        """
        if not self._solution:
            return None
        is_other, total = np.arange(len(MISTAKES)) == OTHER, self._regrets.sum()
        shares, of_starts = self._regrets / total if total else is_other, self.of_starts(score)
        return _by_kind(shares * (score.excess - of_starts) + is_other * of_starts)

    def worst_states(self, score: Score, top: int) -> list[Loss] | None:
        if not self._solution:
            return None
        return costliest(self._mistakes, top) if score.excess else []

    def _add_starts(self, first: Visits) -> None:
        if self._solution and not (objective := self._solution._values.objective).is_long_run:
            values = self._solution.value(self._system.cached_simulator.show(first.observations))
            extra = values - self._solution.cost_rate * objective.length
            self._of_starts += float(first.weights @ extra)

    def _best_actions(self, visits: Visits) -> Array | None:
        """None if the best policy has a memory that cannot be rebuilt from these states."""
        if callable(self._best):
            return as_rows(self._system, self._best)(visits.observations)
        if not (isinstance(self._best, FilterPolicy) and has_beliefs(self._system)):
            return None
        simulator = cast(NoisySimulator, self._system.cached_simulator)
        beliefs, last = simulator.beliefs(visits.states).copy(), simulator.last_step(visits.states)
        return self._best.rule(Information(beliefs, *last, visits.numbers))


def _by_kind(numbers: Array) -> dict[str, float]:
    return dict(zip(MISTAKES, numbers.tolist(), strict=True))
