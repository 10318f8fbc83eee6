"""A policy in the env where it is scored, and the quickest road that is right for the two.

1. A function of the present observation, behind pure wrappers, can be tabulated.
2. One that is random or has memory, but is known to treat runs apart, runs on the native batch.
3. Anything else steps the env that was passed.
"""

import contextlib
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
from cbm_baselines.evaluation.actors import Actor, View
from cbm_baselines.evaluation.fingerprint import Fingerprint, fingerprint
from cbm_baselines.evaluation.purity import INCONSISTENT, RANDOM, STATEFUL, why_impure
from cbm_baselines.evaluation.shapes import settle_shape
from cbm_baselines.evaluation.stack import Stack
from cbm_baselines.evaluation.stepping import Driver
from cbm_baselines.evaluation.teams import WrappedTeam, through_team_wrappers
from cbm_baselines.evaluation.translation import ForModel, ForOurPolicy
from cbm_baselines.simulation.estimators import DEFAULT_STEPS
from cbm_baselines.simulation.rollouts import N_COPIES, Schedule, Steps, run_batch
from cbm_envs.adapters.single import MaintenanceEnv
from cbm_envs.interface import Array

MOST_ACTIONS = 256  # of a random model, for its chances to be listed
FEW_ROUNDS = 8
FEW_RUNS = 32  # on the slow roads, where a run should be long
REMEDY = (
    "Pass WithMemory(start), where start() returns a fresh policy for each run, or give it "
    "Stable-Baselines3's predict(observation, state, episode_start, deterministic)"
)


class PolicyAdapter:
    """`why_inexact` says what bars road 1, and `stepped` whether it takes road 3."""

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
        self.stack, self.policy, self.objective = Stack(env), policy, objective
        self.system = self.stack.system
        self.actor = Actor(policy, deterministic, bool(objective.horizon), seed)
        self._ours: ForOurPolicy | None = None
        if getattr(policy, "raw", self.actor.is_ours):
            self._ours = ForOurPolicy(self.stack)
            if not self._ours.meets_wrappers:
                self.stack = Stack(self.system)
                self._ours = ForOurPolicy(self.stack)
        self._model = ForModel(self.stack, None if self._ours else policy)
        self._functions = [function for layer in self.stack.layers for function in layer.functions]
        self.trusted = self.actor.is_vetted and not self._functions
        self.why_inexact = ""
        self.stepped = self._has_state = self._uses_torch = False
        self._watched: Fingerprint | None = None
        with self.seeded(seed):
            self._choose_road()

    @property
    def is_random(self) -> bool:
        """In a way that is known, and row by row."""
        return self.actor.is_sb3 and not self.actor.deterministic

    @property
    def is_slow(self) -> bool:
        return self.stepped or self.actor.is_slow or self.actor.by_single

    def is_plainly(self, policy: Any) -> bool:
        """Whether it is `policy`, with nothing between that and the system."""
        return self.policy is policy and self._ours is not None and not self._ours.meets_wrappers

    def play(self, rows: Array, number: int = 0) -> Array:
        """Checked rows of actions. For roads 1 and 2."""
        view = View(self.stack.observe(rows), number, lambda: self.stack.masks(rows))
        return self.stack.act(self._choose(view, lambda: rows), len(rows))

    def behave(self, rows: Array, time: int = 0) -> Array | Mixture:
        """`play`; or for a random model, all that it may do."""
        if not self.is_random:
            return self.play(rows, time)
        view = self._for_model(View(self.stack.observe(rows), 0, lambda: self.stack.masks(rows)))
        options = all_actions(self.policy.action_space)
        probabilities = action_probabilities(self.actor, view, options)
        owners, picks = probabilities.nonzero()
        actions = self.stack.act(self._model.actions(options), len(options))
        return Mixture(owners, actions[picks], probabilities[owners, picks])

    def n_choices(self) -> float:
        """How many actions it may take in one state."""
        if not self.is_random:
            return 1
        sizes = entry_sizes(self.policy.action_space)
        count = np.inf if sizes is None else np.prod(sizes, dtype=float)
        return float(count) if count <= MOST_ACTIONS else np.inf

    @property
    def default_steps(self) -> int:
        """Fewer where each takes long, so that a score still comes within about ten seconds."""
        heavy_env = self.stack.is_remote or isinstance(self.stack.env, WrappedTeam)
        if self.stepped and (self.actor.is_sb3 or self._uses_torch or heavy_env):
            return DEFAULT_STEPS // 16 * min(getattr(self.stack.env, "num_envs", 1), 8)
        return DEFAULT_STEPS // 2 if self.is_slow else DEFAULT_STEPS

    def schedule(self, steps: int, step_duration: float | None = None) -> Schedule:
        n_envs = getattr(self.stack.env, "num_envs", 1)
        most = min(max(FEW_RUNS, n_envs), N_COPIES) if self.is_slow else N_COPIES
        schedule = Schedule.of(self.system, self.objective, steps, most, step_duration)
        if n_envs == 1 or self.why_inexact not in (INCONSISTENT, RANDOM, STATEFUL):
            return schedule
        # One coin may serve all copies, so only whole rounds of them are independent.
        rounds = max(FEW_ROUNDS, schedule.n_runs // n_envs)
        length = schedule.length
        if self.objective.is_long_run:
            length = max(min(length, 500), steps // (rounds * n_envs))
        return schedule._replace(n_runs=rounds * n_envs, length=length, tied=n_envs)

    def runs(self, schedule: Schedule, seed: int) -> Iterator[Steps]:
        with self.seeded(seed):
            if not self.stepped:
                yield from run_batch(self.system, self.play, schedule, np.random.default_rng(seed))
                return
            if self._has_state and not self.objective.is_long_run:
                raise ValueError(f"the policy keeps a state that no run can start afresh. {REMEDY}")
            driver = Driver(self.stack)
            yield from driver.run(
                lambda x: self._choose(x, driver.true_observations), schedule, seed
            )

    def step_for_real(self, why: str) -> None:
        """Take road 3."""
        self.why_inexact, self.stepped = why, True
        driver = Driver(self.stack)
        choose = partial(self._choose, truth=driver.true_observations)
        # What depends on its company was most likely written for one observation.
        settle_shape(self.actor, choose, driver, alone=why in (INCONSISTENT, RANDOM, STATEFUL))

    def check_purity(self) -> None:
        """Go over to road 3 if a function that seemed pure has since changed what it holds."""
        if self._watched is None or self.why_inexact:
            return
        now = self._fingerprint()
        if now.random_state != self._watched.random_state:
            self.step_for_real(RANDOM)
        elif now.contents != self._watched.contents and not self._vouched:
            self.step_for_real(STATEFUL)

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

    def _choose(self, view: View, truth: Any) -> Any:
        """Members of the outer action space."""
        if self._ours is None:
            return self._model.actions(self.actor(self._for_model(view)))
        simulator = self.system.cached_simulator
        if self._ours.sees_the_truth:
            view = view._replace(observations=simulator.show(truth()))
        return self._ours.actions(self.actor(view), len(view.observations))

    def _for_model(self, view: View) -> View:
        shown = self._model.observations(view.observations)
        return View(shown, view.number, lambda: self._model.masks(view.masks()))

    def _choose_road(self) -> None:
        before = None if self.trusted else self._fingerprint()
        if self.stack.pure and not (self.actor.takes_masks and self.stack.has_own_masks):
            self._try_in_turn(before)
        else:
            names = {type(x.wrapper).__name__ for x in self.stack.all_layers if not x.pure}
            self.step_for_real(f"{', '.join(sorted(names)) or 'the env'} must be stepped")
        if self.stepped and before is not None:
            after = self._fingerprint()
            restarts = self.actor.remembers or self.actor.hears_of_starts
            changes = after.contents != before.contents or after.is_partial
            self._has_state = changes and not restarts and self.why_inexact != STATEFUL
            self._uses_torch = after.uses_torch

    def _try_in_turn(self, before: Fingerprint | None) -> None:
        """On batches; on single observations; and on batches of the env's own size."""
        try:
            return self._try_on_the_native_batch(before)
        except Exception as error:
            if before is None or self.stepped:
                raise
            failure = error
        if not self.actor.is_slow:
            with contextlib.suppress(Exception):
                self.actor.by_single = True
                return self._try_on_the_native_batch(before)
        self.actor.by_single = False
        unchanged = self._fingerprint().contents == before.contents
        if unchanged and not hasattr(self.stack.env, "num_envs"):
            raise failure
        try:
            self.step_for_real(INCONSISTENT)
        except Exception:
            raise ValueError(
                f"the policy fails with: {failure}. If it has memory: {REMEDY}"
            ) from failure

    def _try_on_the_native_batch(self, before: Fingerprint | None) -> None:
        simulator = self.system.cached_simulator
        self.play(
            simulator.observe(simulator.start(3))
        )  # a broken policy fails before a long solve
        if self.actor.remembers:
            self.why_inexact = "the policy has memory"
        if self._functions and (self.actor.remembers or self.is_random):
            self.step_for_real("the wrappers must be stepped")
        elif before is not None and not self.actor.remembers:
            # A first call may set things up, but not draw random numbers.
            self._watched = self._fingerprint()._replace(random_state=before.random_state)
            roots, horizon = [self.policy, *self._functions], self.objective.horizon
            why = why_impure(self.system, self.play, roots, self._watched, self._pretend, horizon)
            if why and not (why == STATEFUL and self._vouched):
                self.step_for_real(why)

    def _pretend(self, steps: Steps) -> Iterator[int]:
        """Put a single env in the state of each of `steps`, for a policy that may look at it."""
        inner = self.stack.copies[0][1]
        if not isinstance(inner, MaintenanceEnv):
            return
        for i, (state, elapsed) in enumerate(zip(steps.states, steps.elapsed, strict=True)):
            with inner.pretending(state, elapsed):
                yield i
