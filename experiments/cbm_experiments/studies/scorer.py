"""Scoring a job's policies, at an effort that suits the job."""

import contextlib
import math
import textwrap
import warnings
from collections.abc import Generator
from statistics import fmean
from typing import Any

from cbm_baselines import DriftWarning, Score, Solution
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.plan import plan
from cbm_baselines.dp.policy_evaluation import TABULATE_UP_TO, is_symmetric
from cbm_baselines.evaluation.estimators import choose_estimator
from cbm_baselines.evaluation.instances import pinned, scored_numbers
from cbm_baselines.evaluation.policy_adapter import PolicyAdapter
from cbm_baselines.evaluation.policy_map import has_map, policy_map
from cbm_baselines.evaluation.score import gap_half_width
from cbm_baselines.evaluation.scoring import optimum_under, score_policy
from cbm_baselines.references import shipped
from cbm_baselines.simulation.estimators import DEFAULT_STEPS, FINE_STEPS, budget_for
from cbm_envs.interface import System, instances_of, same_system, share_results, system_of
from cbm_experiments.studies.jobs import Failure, Job
from cbm_experiments.studies.runs import PackedMap
from cbm_experiments.suites.suite import FEWEST_SCORING_STEPS

# The most work per sweep of a solve: about a minute in all for a study, and seconds for a suite.
STUDY_WORK, SUITE_WORK = 2 * 10**9, 10**8
CURVE_SHARE = 8  # a point of a learning curve gets this many times fewer steps
SUITE_SEEDS = 2**32  # and up, which no agent trains on
PRECISION = 0.001  # the half-width of a gap's 95% interval that suites aim for, from version 2 on
LONGEST_RERUN = 4  # times the scoring steps, to reach that
SPARE_STEPS = 1.5  # a margin, as the steps that are needed rest on an estimated variance


def affordable_optimum(
    system: System, objective: Objective, work: int = STUDY_WORK
) -> Solution | None:
    """With a shipped optimum a solve only reduces variance, so it must be quick."""
    if shipped(system, *objective) and plan(system.cached_model, quick=True).work > work:
        return None
    return optimum_under(system, objective)


def mean_score(scores: list[Score]) -> Score:
    """The mean gap over instances. Their costs are on different scales, so it has none."""
    least, most = (fmean(ends) for ends in zip(*(x.gap_range for x in scores), strict=True))
    kinds = {x.reference for x in scores}
    return Score(
        cost_rate=math.nan,
        gap=fmean(x.gap for x in scores),
        excess=math.nan,
        exact=all(x.exact for x in scores),
        interval=(math.nan, math.nan),
        reference=min(kinds),  # as it happens, the least informative comes first in the alphabet
        reference_rate=math.nan,
        method="/".join(sorted({x.method for x in scores})),
        gap_range=(least, most),
    )


class Scorer:
    """Each method takes a policy, or a pair of a policy and the wrapped env in which it acts.

    Attributes:
        numbers: The job's instances, if it has any. Scores are then taken within `each_system`.
    """

    def __init__(self, env: Any, job: Job) -> None:
        self.env, self.job = env, job
        self.drifting: list[str] = []
        instances = instances_of(env)
        self.numbers = list(scored_numbers(instances)) if instances else []

    @property
    def system(self) -> System:
        return system_of(self.env)

    def each_system(self, entry: Any = None) -> Generator[System, None, None]:
        """The job's one system, or its instances. Meanwhile the envs are held to each in turn."""
        if not self.numbers:
            yield self.system
        envs = [self.env, *([entry[1]] if _is_pair(entry) else [])]
        for number in self.numbers:
            with contextlib.ExitStack() as held:
                for env in envs:
                    held.enter_context(pinned(env, number))
                yield self.system

    def why_not(self, entry: Any) -> str | None:
        """Why a policy that was trained elsewhere cannot act here, if it cannot."""
        with contextlib.closing(self.each_system(entry)) as systems:
            system = next(systems)
            if _is_pair(entry):
                fits = same_system(system_of(entry[1]), system)
                fits &= bool(self.numbers) or not instances_of(entry[1])
                return None if fits else "its wrapped env is that of other parameters"
            try:
                PolicyAdapter(self.env, entry, self.job.objective)
            except Exception as error:  # a user's network may raise anything for another width
                return textwrap.shorten(Failure.of(error).reason, 120)
        return None

    def score(self, name: str, entry: Any) -> Score:
        """The final score. If its simulation drifted, `name` is added to `drifting`."""
        steps = self.job.scoring_steps
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DriftWarning)
            score = self._evaluate(entry, steps, steps or TABULATE_UP_TO)
            if steps and (factor := self._rerun_factor(score)):
                score = self._evaluate(entry, round(factor * steps), steps)
        for warning in caught:
            if not issubclass(warning.category, DriftWarning):
                warnings.warn(warning.message, stacklevel=2)
            elif name not in self.drifting:
                self.drifting.append(name)
        return score

    def quick_gap(self, entry: Any) -> float:
        """The gap from a shorter simulation, or its mean over instances, for a learning curve."""
        full = self.job.scoring_steps or budget_for(self.system, DEFAULT_STEPS)
        steps = max(full // CURVE_SHARE, FEWEST_SCORING_STEPS)
        with warnings.catch_warnings():  # these runs are short on purpose
            warnings.simplefilter("ignore", DriftWarning)
            return fmean(self._evaluate(entry, steps, steps).gap for _ in self.each_system(entry))

    def map(self, entry: Any) -> PackedMap | None:
        """None where one picture cannot show the policy: over instances, or up to a horizon."""
        if has_map(self.env) and not (self.numbers or self.job.horizon):
            with contextlib.suppress(ValueError):  # a policy that must be stepped has none
                return PackedMap.pack(policy_map(*self._env_and_policy(entry)))
        return None

    def _evaluate(self, entry: Any, steps: int | None, tabulate_up_to: int) -> Score:
        """Evaluate exactly if there are at most `tabulate_up_to` states, and else by simulation."""
        env, policy = self._env_and_policy(entry)
        system, method = self.system, self._least_variance_method()
        # Plain simulation is the noisiest method, so it gets a longer run.
        steps = steps or budget_for(system, FINE_STEPS if method == "simulation" else DEFAULT_STEPS)
        # With a seed for each run, the spread of a suite's runs includes their sampling noise.
        seed = SUITE_SEEDS + self.job.seed if self.job.scoring_steps else 0

        def by(method: str) -> Score:
            """As `evaluate`, but for the present instance alone."""
            exact = method == "exact"
            adapter = PolicyAdapter(env, policy, self.job.objective, seed=seed, vouched=exact)
            return score_policy(adapter, method, None, steps, seed)[0]

        if listed_states(system, is_symmetric(policy)) <= tabulate_up_to:
            if method == "advantage":  # the optimum is at hand, so "auto" costs no solve
                return by("auto")
            with contextlib.suppress(ValueError):  # the policy cannot be tabulated
                return by("exact")
        return by(method)

    def _rerun_factor(self, score: Score) -> float | None:
        """The factor by which to multiply the steps, so that a rerun reaches `PRECISION`.

        None if `score` is precise enough, or if even `LONGEST_RERUN` would fall short. This is
        two-stage sampling: a confidence interval narrows with the square root of the steps.
        """
        if self.job.suite_version == 1 or score.exact:
            return None
        needed = (gap_half_width(score, self.system.offset) / PRECISION) ** 2
        return min(SPARE_STEPS * needed, LONGEST_RERUN) if 1 < needed <= LONGEST_RERUN else None

    def _least_variance_method(self) -> str:
        """The simulation method with the best control variate that is affordable."""
        system, objective = self.system, self.job.objective
        work = SUITE_WORK if self.job.scoring_steps else STUDY_WORK
        solves = system.fidelity == "exact"
        solution = affordable_optimum(system, objective, work) if solves else None
        return choose_estimator(system, objective, solution, "auto").method

    def _env_and_policy(self, entry: Any) -> tuple[Any, Any]:
        if not _is_pair(entry):
            return self.env, entry
        policy, env = entry
        theirs = system_of(env)
        if not same_system(theirs, self.system) or (instances_of(env) and not self.numbers):
            raise ValueError(
                f"the env that came with the policy is not {self.job.system}. "
                "Make it from the env that the agent was given, or from its spec"
            )
        share_results(self.system, theirs)
        return env, policy


def listed_states(system: System, symmetric: bool = True) -> int:
    """The states that the solver lists, after any symmetry reduction. Without a model, 0."""
    model = system.cached_model
    return plan(model, counts=symmetric, quick=True).n_states if model.is_known else 0


def _is_pair(entry: Any) -> bool:
    if isinstance(entry, tuple) and (len(entry) != 2 or not hasattr(entry[1], "reset")):
        raise TypeError(f"an agent gives a policy, or a pair (policy, env); got {entry!r:.200}")
    return isinstance(entry, tuple)
