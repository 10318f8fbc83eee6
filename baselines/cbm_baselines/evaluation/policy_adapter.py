"""Adapts a user's policy and wrapped env to the fastest mode of evaluation that is valid for them.

1. Tabulation: the policy is a function of the current observation, and the wrappers are stateless.
2. Batched simulation: it is stochastic or recurrent, but known to treat the rows of a batch
   independently, so it can run on the system's own simulator.
3. Stepping the env that was passed, wrappers and all. This is always valid, and slow.
"""

import contextlib
import math
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from cbm_baselines.dp.markov_chain import Mixture
from cbm_baselines.dp.objective import Objective
from cbm_baselines.evaluation.action_probabilities import (
    action_probabilities,
    all_actions,
    entry_sizes,
)
from cbm_baselines.evaluation.actors import PolicyCaller, PolicyInput
from cbm_baselines.evaluation.fingerprint import Fingerprint, fingerprint
from cbm_baselines.evaluation.purity import INCONSISTENT, RANDOM, STATEFUL, why_not_a_function
from cbm_baselines.evaluation.shapes import infer_input_shape
from cbm_baselines.evaluation.stack import WrapperStack
from cbm_baselines.evaluation.stepping import EnvRunner
from cbm_baselines.evaluation.teams import WrappedTeam, through_team_wrappers
from cbm_baselines.evaluation.translation import NativePolicyTranslation, TrainedModelTranslation
from cbm_baselines.simulation.estimators import budget_for
from cbm_baselines.simulation.rollouts import N_COPIES, Schedule, Steps, run_batch
from cbm_envs.adapters.encoding import Encoding
from cbm_envs.adapters.single import MaintenanceEnv
from cbm_envs.interface import Array

MOST_ACTIONS = 256  # of a stochastic policy, for its action probabilities to be tabulated
FEW_ROUNDS = 8
FEW_RUNS = 32  # where steps are slow, so that each run can still be long
REMEDY = (
    "Pass WithMemory(start), where start() returns a fresh policy for each run, or give it "
    "Stable-Baselines3's predict(observation, state, episode_start, deterministic)"
)


class PolicyAdapter:
    """A policy together with the env in which it is scored.

    Attributes:
        why_inexact: Why the policy cannot be tabulated, or "" if it can.
        stepped: Whether the env that was passed must be stepped.
        trusted: Whether all code involved is known to be stateless, and so needs no checks.
    """

    def __init__(
        self,
        env: Any,
        policy: Any,
        objective: Objective = Objective(),  # noqa: B008 (it cannot change)
        deterministic: bool = True,
        seed: int = 0,
        vouched: bool = False,
    ) -> None:
        """A policy that is `vouched` for may change what it holds, if no effect of that is seen."""
        self._vouched = vouched
        env, policy = through_team_wrappers(env, policy)
        self.stack, self.policy, self.objective = WrapperStack(env), policy, objective
        self.system = self.stack.system
        self.caller = PolicyCaller(policy, deterministic, bool(objective.horizon), seed)
        self._ours: NativePolicyTranslation | None = None
        self._with_context: Encoding | None = None
        if getattr(policy, "takes_context", False):
            if self.stack.encoding.context is None:
                raise ValueError("this policy reads the context: make env with context=True")
            self._with_context = Encoding(self.system, context=True)
        if getattr(policy, "raw", self.caller.is_ours):
            self._ours = NativePolicyTranslation(self.stack)
            if not self._ours.is_affected_by_wrappers:
                self.stack = WrapperStack(self.system)
                self._ours = NativePolicyTranslation(self.stack)
        self._model = TrainedModelTranslation(self.stack, None if self._ours else policy)
        self._functions = [function for layer in self.stack.layers for function in layer.functions]
        self.trusted = self.caller.is_vetted and not self._functions
        self.why_inexact = ""
        self.stepped = self._has_state = self._uses_torch = False
        self._watched: Fingerprint | None = None
        with self.seeded(seed):
            self._choose_mode()

    @property
    def is_random(self) -> bool:
        """Whether it samples actions, independently for each row, with known probabilities."""
        return self.caller.is_sb3 and not self.caller.deterministic

    @property
    def is_slow(self) -> bool:
        return self.stepped or self.caller.is_slow or self.caller.by_single

    def is_unwrapped(self, policy: Any) -> bool:
        """Whether it is `policy`, with nothing between that and the system."""
        return (
            self.policy is policy
            and self._ours is not None
            and not self._ours.is_affected_by_wrappers
        )

    def act_on_rows(self, rows: Array, number: int = 0) -> Array:
        """Checked actions for the system's own observations, `number` steps into a run."""
        view = PolicyInput(self.stack.observe(rows), number, lambda: self.stack.masks(rows))
        return self.stack.act(self._choose(view, lambda: rows), len(rows))

    def action_distribution(self, rows: Array, time: int = 0) -> Array | Mixture:
        """As `act_on_rows`; for a stochastic policy, each possible action with its probability."""
        if not self.is_random:
            return self.act_on_rows(rows, time)
        view = self._for_model(
            PolicyInput(self.stack.observe(rows), 0, lambda: self.stack.masks(rows)), lambda: rows
        )
        options = all_actions(self.policy.action_space)
        probabilities = action_probabilities(self.caller, view, options)
        owners, picks = probabilities.nonzero()
        actions = self.stack.act(self._model.actions(options), len(options))
        return Mixture(owners, actions[picks], probabilities[owners, picks])

    def n_choices(self) -> float:
        """How many actions it may take in one state."""
        if not self.is_random:
            return 1
        sizes = entry_sizes(self.policy.action_space)
        count = np.inf if sizes is None else math.prod(map(int, sizes))
        return float(count) if count <= MOST_ACTIONS else np.inf

    @property
    def default_steps(self) -> int:
        """Fewer where each takes long, so that a score still comes within about ten seconds."""
        steps = budget_for(self.system)
        heavy_env = self.stack.is_remote or isinstance(self.stack.env, WrappedTeam)
        if self.stepped and (self.caller.is_sb3 or self._uses_torch or heavy_env):
            return steps // 16 * min(getattr(self.stack.env, "num_envs", 1), 8)
        return steps // 2 if self.is_slow else steps

    def schedule(self, steps: int, step_duration: float | None = None) -> Schedule:
        n_envs = getattr(self.stack.env, "num_envs", 1)
        most = min(max(FEW_RUNS, n_envs), N_COPIES) if self.is_slow else N_COPIES
        schedule = Schedule.of(self.system, self.objective, steps, most, step_duration)
        if n_envs == 1 or self.why_inexact not in (INCONSISTENT, RANDOM, STATEFUL):
            return schedule
        # The policy may share its randomness among copies, so only rounds of them are independent.
        rounds = max(FEW_ROUNDS, schedule.n_runs // n_envs)
        length = schedule.length
        if self.objective.is_long_run:
            length = max(min(length, 500), steps // (rounds * n_envs))
        return schedule._replace(n_runs=rounds * n_envs, length=length, tied=n_envs)

    def runs(self, schedule: Schedule, seed: int) -> Iterator[Steps]:
        with self.seeded(seed):
            if not self.stepped:
                yield from run_batch(
                    self.system, self.act_on_rows, schedule, np.random.default_rng(seed)
                )
                return
            if self._has_state and not self.objective.is_long_run:
                raise ValueError(f"the policy keeps a state that no run can start afresh. {REMEDY}")
            runner = EnvRunner(self.stack)
            yield from runner.run(
                lambda x: self._choose(x, runner.true_observations), schedule, seed
            )

    def step_the_env(self, why: str) -> None:
        """Fall back on stepping the env that was passed."""
        self.why_inexact, self.stepped = why, True
        runner = EnvRunner(self.stack)
        choose = partial(self._choose, truth=runner.true_observations)
        # A policy whose answers depend on the batch was most likely written for one observation.
        infer_input_shape(
            self.caller, choose, runner, alone=why in (INCONSISTENT, RANDOM, STATEFUL)
        )

    def check_purity(self) -> None:
        """Fall back on stepping if a policy that seemed stateless has since changed its state."""
        if self._watched is None or self.why_inexact:
            return
        now = self._fingerprint()
        if now.random_state != self._watched.random_state:
            self.step_the_env(RANDOM)
        elif now.contents != self._watched.contents and not self._vouched:
            self.step_the_env(STATEFUL)

    def _fingerprint(self) -> Fingerprint:
        return fingerprint([self.policy, *self._functions])

    @contextlib.contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """A random model draws from torch's generator, which is put back afterwards."""
        if not self.is_random:
            yield
            return
        torch = sys.modules["torch"]
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            yield

    def _choose(self, view: PolicyInput, truth: Any) -> Any:
        """Actions in the outermost wrapper's space. `truth()` gives the unwrapped observations."""
        if self._ours is None:
            return self._model.actions(self.caller(self._for_model(view, truth)))
        simulator = self.system.cached_simulator
        if self._with_context:
            view = view._replace(observations=self._with_context.observations(truth()))
        elif self._ours.needs_raw_observations:
            view = view._replace(observations=simulator.show(truth()))
        return self._ours.actions(self.caller(view), len(view.observations))

    def _for_model(self, view: PolicyInput, truth: Any) -> PolicyInput:
        shown = self._model.observations(view.observations)
        return PolicyInput(shown, view.number, lambda: self._model.masks(view.masks(), truth))

    def _choose_mode(self) -> None:
        before = None if self.trusted else self._fingerprint()
        if self.stack.pure and not (self.caller.takes_masks and self.stack.has_own_masks):
            self._try_in_turn(before)
        else:
            names = {type(x.wrapper).__name__ for x in self.stack.all_layers if not x.pure}
            self.step_the_env(f"{', '.join(sorted(names)) or 'the env'} must be stepped")
        if self.stepped and before is not None:
            after = self._fingerprint()
            restarts = self.caller.remembers or self.caller.takes_episode_start
            changes = after.contents != before.contents or after.is_partial
            self._has_state = changes and not restarts and self.why_inexact != STATEFUL
            self._uses_torch = after.uses_torch

    def _try_in_turn(self, before: Fingerprint | None) -> None:
        """Try the policy on any batch, then on single observations, then on the env's own batch."""
        try:
            return self._try_on_the_native_batch(before)
        except Exception as error:
            if before is None or self.stepped:
                raise
            failure = error
        if not self.caller.is_slow:
            with contextlib.suppress(Exception):
                self.caller.by_single = True
                return self._try_on_the_native_batch(before)
        self.caller.by_single = False
        unchanged = self._fingerprint().contents == before.contents
        if unchanged and not hasattr(self.stack.env, "num_envs"):
            raise failure
        try:
            self.step_the_env(INCONSISTENT)
        except Exception:
            raise ValueError(
                f"the policy fails with: {failure}. If it has memory: {REMEDY}"
            ) from failure

    def _try_on_the_native_batch(self, before: Fingerprint | None) -> None:
        simulator = self.system.cached_simulator
        # A broken policy should fail now, not after a long solve.
        self.act_on_rows(simulator.observe(simulator.start(3)))
        if self.caller.remembers:
            self.why_inexact = "the policy has memory"
        if self._functions and (self.caller.remembers or self.is_random):
            self.step_the_env("the wrappers must be stepped")
        elif before is not None and not self.caller.remembers:
            # A first call may set things up, but not draw random numbers.
            self._watched = self._fingerprint()._replace(random_state=before.random_state)
            roots, horizon = [self.policy, *self._functions], self.objective.horizon
            why = why_not_a_function(
                self.system, self.act_on_rows, roots, self._watched, self._pretend, horizon
            )
            if why and not (why == STATEFUL and self._vouched):
                self.step_the_env(why)

    def _pretend(self, steps: Steps) -> Iterator[int]:
        """Put a single env in the state of each of `steps`, for a policy that may look at it."""
        inner = self.stack.copies[0][1]
        if not isinstance(inner, MaintenanceEnv):
            return
        for i, (state, elapsed) in enumerate(zip(steps.states, steps.elapsed, strict=True)):
            with inner.pretending(state, elapsed):
                yield i
