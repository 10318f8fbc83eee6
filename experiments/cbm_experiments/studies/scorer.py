"""Scoring a job's policies, at an effort that suits the job."""

import contextlib
import warnings
from typing import Any

from cbm_baselines import DriftWarning, Score, evaluate
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.policy_evaluation import TABULATE_UP_TO, is_symmetric
from cbm_baselines.evaluation.estimators import choose_estimator
from cbm_baselines.evaluation.policy_map import has_map, policy_map
from cbm_baselines.references import optimum, shipped
from cbm_baselines.simulation.estimators import DEFAULT_STEPS, FINE_STEPS, budget_for
from cbm_envs.interface import System, same_system, share_results, system_of
from cbm_experiments.studies.jobs import Job
from cbm_experiments.studies.runs import PackedMap
from cbm_experiments.suites.suite import FEWEST_SCORING_STEPS

# The most work per sweep of a solve: about a minute in all for a study, and seconds for a suite.
STUDY_WORK, SUITE_WORK = 2 * 10**9, 10**8
CURVE_SHARE = 8  # a point of a learning curve gets this many times fewer steps
SUITE_SEEDS = 2**32  # and up, which no agent trains on


def may_solve(system: System, work: int = STUDY_WORK) -> bool:
    """Whether to solve. With a shipped optimum that only reduces variance, so it must be quick."""
    return shipped(system) is None or plan(system.cached_model, quick=True).work <= work


class Scorer:
    """Each method takes a policy, or a pair of a policy and the wrapped env in which it acts."""

    def __init__(self, env: Any, job: Job) -> None:
        self.env, self.system, self._job = env, system_of(env), job
        self.drifting: list[str] = []

    def score(self, name: str, entry: Any) -> Score:
        """The final score. If its simulation drifted, `name` is added to `drifting`."""
        steps = self._job.scoring_steps
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DriftWarning)
            score = self._evaluate(entry, steps, steps or TABULATE_UP_TO)
        for warning in caught:
            if issubclass(warning.category, DriftWarning):
                self.drifting.append(name)
            else:
                warnings.warn(warning.message, stacklevel=2)
        return score

    def quick_score(self, entry: Any) -> Score:
        """A score from a shorter simulation, for a learning curve."""
        full = self._job.scoring_steps or budget_for(self.system, DEFAULT_STEPS)
        steps = max(full // CURVE_SHARE, FEWEST_SCORING_STEPS)
        with warnings.catch_warnings():  # these runs are short on purpose
            warnings.simplefilter("ignore", DriftWarning)
            return self._evaluate(entry, steps, steps)

    def map(self, entry: Any) -> PackedMap | None:
        if has_map(self.env):
            with contextlib.suppress(ValueError):  # a policy that must be stepped has none
                return PackedMap.pack(policy_map(*self._env_and_policy(entry)))
        return None

    def _evaluate(self, entry: Any, steps: int | None, tabulate_up_to: int) -> Score:
        """Evaluate exactly if there are at most `tabulate_up_to` states, and else by simulation."""
        env, policy = self._env_and_policy(entry)
        method = self._least_variance_method()
        # Plain simulation is the noisiest method, so it gets a longer run.
        steps = steps or budget_for(
            self.system, FINE_STEPS if method == "simulation" else DEFAULT_STEPS
        )
        # With a seed for each run, the spread of a suite's runs includes their sampling noise.
        seed = SUITE_SEEDS + self._job.seed if self._job.scoring_steps else 0
        size = plan(self.system.cached_model, counts=is_symmetric(policy), quick=True).n_states
        if size <= tabulate_up_to:
            if method == "advantage":  # the optimum is at hand, so "auto" costs no solve
                return evaluate(env, policy, steps=steps, seed=seed)
            with contextlib.suppress(ValueError):  # the policy cannot be tabulated
                return evaluate(env, policy, method="exact")
        return evaluate(env, policy, method=method, steps=steps, seed=seed)

    def _least_variance_method(self) -> str:
        """The simulation method with the best control variate that is affordable."""
        work = SUITE_WORK if self._job.scoring_steps else STUDY_WORK
        solves = self.system.fidelity == "exact" and may_solve(self.system, work)
        solution = optimum(self.system) if solves else None
        return choose_estimator(self.system, Objective(), solution, "auto").method

    def _env_and_policy(self, entry: Any) -> tuple[Any, Any]:
        if not isinstance(entry, tuple):
            return self.env, entry
        if len(entry) != 2 or not hasattr(entry[1], "reset"):
            raise TypeError(f"an agent gives a policy, or a pair (policy, env); got {entry!r:.200}")
        policy, env = entry
        theirs = system_of(env)
        if not same_system(theirs, self.system):
            raise ValueError(
                f"the env that came with the policy is not {self._job.system}. "
                "Make it from the env that the agent was given, or from its spec"
            )
        share_results(self.system, theirs)
        return env, policy
