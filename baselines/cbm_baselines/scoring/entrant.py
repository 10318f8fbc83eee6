"""A policy in the env where it is scored, and the quickest road that is right for the two.

1. A function of the present observation, behind pure wrappers, can be tabulated.
2. One that is random or has memory, but is known to treat runs apart, runs on the native batch.
3. Anything else steps the env that was passed.
"""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from cbm_baselines.rates.chain import Mixture
from cbm_baselines.rates.runs import N_COPIES, Schedule, Steps, run_batch
from cbm_baselines.rates.simulation import DEFAULT_STEPS
from cbm_baselines.scoring.actors import Actor, View
from cbm_baselines.scoring.habits import RANDOM, UNSTEADY, observe_habits
from cbm_baselines.scoring.stack import Stack
from cbm_baselines.scoring.stepping import Driver
from cbm_baselines.scoring.traces import traces_of
from cbm_baselines.scoring.translation import ForModel, ForOurPolicy
from cbm_baselines.solving.objective import Objective
from cbm_envs.faces.single import MaintenanceEnv
from cbm_envs.interface import Array

MOST_ACTIONS = 256  # of a random model, for its chances to be listed
FEW_RUNS = 32  # on the slow roads, where a run should be long
REMEDY = (
    "Pass WithMemory(start), where start() returns a fresh policy for each run, or give it "
    "Stable-Baselines3's predict(observation, state, episode_start, deterministic)"
)


class Entrant:
    """`why_inexact` says what bars road 1, and `stepped` whether it takes road 3."""

    def __init__(
        self,
        env: Any,
        policy: Any,
        objective: Objective = Objective(),  # noqa: B008 (it cannot change)
        deterministic: bool = True,
        seed: int = 0,
    ) -> None:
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
        self.trusted = (self.actor.is_ours or self.actor.is_sb3) and not self._functions
        self.why_inexact, self.stepped, self._has_state = "", False, False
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
        options = _all_actions(self.policy.action_space)
        chances = _chances(self.actor, view, options)
        owners, picks = chances.nonzero()
        actions = self.stack.act(self._model.actions(options), len(options))
        return Mixture(owners, actions[picks], chances[owners, picks])

    def n_choices(self) -> float:
        """How many actions it may take in one state."""
        if not self.is_random:
            return 1
        sizes = _sizes(self.policy.action_space)
        count = np.inf if sizes is None else np.prod(sizes, dtype=float)
        return float(count) if count <= MOST_ACTIONS else np.inf

    @property
    def default_steps(self) -> int:
        """Fewer where each takes long, so that a score still comes within about ten seconds."""
        if self.stepped and (self.actor.is_sb3 or self.stack.is_remote):
            return DEFAULT_STEPS // 16 * min(getattr(self.stack.env, "num_envs", 1), 8)
        return DEFAULT_STEPS // 2 if self.is_slow else DEFAULT_STEPS

    def schedule(self, steps: int) -> Schedule:
        most = max(FEW_RUNS, getattr(self.stack.env, "num_envs", 1)) if self.is_slow else N_COPIES
        return Schedule.of(self.system, self.objective, steps, min(most, N_COPIES))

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
        """Take road 3, and find out in which shape the policy wants its observations there."""
        self.why_inexact, self.stepped = why, True
        driver = Driver(self.stack)
        view, space = driver.first_view(), self.stack.action_space
        # What depends on its company, in a single env, was most likely written for one observation.
        alone = why == UNSTEADY and isinstance(self.stack.env, gym.Env) and not self.actor.is_slow
        failure = None
        for self.actor.by_single in (alone, not alone):
            try:
                actions = self._choose(view, driver.true_observations)
                if space.shape is None or np.shape(actions) == (driver.n, *space.shape):
                    return
                raise ValueError(
                    f"the action must have shape {(driver.n, *space.shape)} for a batch of "
                    f"{driver.n} and the action space {space}, got {np.shape(actions)}"
                )
            except Exception as error:
                failure = failure or error
        assert failure is not None
        raise failure

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Go over to road 3 if a function that seemed pure tosses a coin meanwhile."""
        if self.trusted or self.why_inexact:
            yield
            return
        before = traces_of([self.policy, *self._functions])
        yield
        if traces_of([self.policy, *self._functions]).coins != before.coins and not self.stepped:
            self.step_for_real(UNSTEADY)
            self.why_inexact = RANDOM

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
        engine = self.system.engine
        if self._ours.sees_the_truth:
            view = view._replace(observations=engine.show(truth()))
        return self._ours.actions(self.actor(view), len(view.observations))

    def _for_model(self, view: View) -> View:
        shown = self._model.observations(view.observations)
        return View(shown, view.number, lambda: self._model.masks(view.masks()))

    def _choose_road(self) -> None:
        if not self.stack.pure:
            names = {type(x.wrapper).__name__ for x in self.stack.all_layers if not x.pure}
            self._watch_while_stepping(f"{', '.join(sorted(names)) or 'the env'} must be stepped")
            return
        try:
            self._try_batches()
        except Exception as failure:
            try:
                self._try_singles()
            except Exception:
                raise failure from None

    def _try_batches(self) -> None:
        engine = self.system.engine
        if self.actor.is_ours or self.actor.is_sb3 or hasattr(self.policy, "predict"):
            self.play(engine.observe(engine.start(3)))  # a broken policy fails before a long solve
        if self.actor.remembers:
            self.why_inexact = "the policy has memory"
        if self._functions and (self.actor.remembers or self.is_random):
            self.step_for_real("the wrappers must be stepped")
        elif not (self.trusted or self.actor.remembers):
            roots = [self.policy, *self._functions]
            habits = observe_habits(self.system, self.play, roots, self._pretend)
            self._has_state = habits.has_state and habits.why == UNSTEADY
            if habits.why:
                self.step_for_real(UNSTEADY)
                self.why_inexact = habits.why

    def _try_singles(self) -> None:
        """It failed on a batch, so it may have been written for one observation."""
        if self.trusted or self.actor.is_slow:
            raise TypeError
        self.actor.by_single, self.stepped = True, False
        self._try_batches()

    def _watch_while_stepping(self, why: str) -> None:
        before = traces_of([self.policy])
        self.step_for_real(why)
        changed = traces_of([self.policy]).contents != before.contents
        self._has_state = changed and not self.actor.remembers

    def _pretend(self, steps: Steps) -> Iterator[int]:
        """Put a single env in the state of each of `steps`, for a policy that may look at it."""
        inner = self.stack.copies[0][1]
        if not isinstance(inner, MaintenanceEnv):
            return
        for i, (state, elapsed) in enumerate(zip(steps.states, steps.elapsed, strict=True)):
            with inner.pretending(state, elapsed):
                yield i


def _sizes(space: Any) -> list[int] | None:
    if isinstance(space, gym.spaces.Discrete):
        return [int(space.n)]
    if isinstance(space, gym.spaces.MultiBinary):
        return [2] * int(np.prod(space.shape))
    return space.nvec.tolist() if isinstance(space, gym.spaces.MultiDiscrete) else None


def _all_actions(space: Any) -> Array:
    sizes = _sizes(space) or []
    return np.indices(sizes).reshape(len(sizes), -1).T.reshape(-1, *space.shape)


def _chances(actor: Actor, view: View, options: Array) -> Array:
    """`[observation, option]`, of a Stable-Baselines3 model."""
    if actor.exploration is not None:
        greedy = np.asarray(actor.greedy(view))[:, None] == options
        return np.asarray((1 - actor.exploration) * greedy + actor.exploration / len(options))
    torch = sys.modules["torch"]
    network = actor.policy if isinstance(actor.policy, torch.nn.Module) else actor.policy.policy
    if not hasattr(network, "get_distribution"):  # a bare Q network is greedy whatever is asked
        return np.asarray(np.asarray(actor.greedy(view))[:, None] == options, float)
    network.set_training_mode(False)
    masks = {"action_masks": view.masks()} if actor.takes_masks else {}
    with torch.no_grad():
        law = network.get_distribution(network.obs_to_tensor(view.observations)[0], **masks)
        like = law.mode()
        asked = (torch.as_tensor(option).to(like).expand_as(like) for option in options)
        logs = torch.stack([law.log_prob(actions) for actions in asked], dim=1)
        return np.asarray(torch.softmax(logs.double(), dim=1).cpu().numpy())
