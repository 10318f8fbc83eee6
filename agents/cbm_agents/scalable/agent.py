"""The agent's training schedule: a rising discount factor, and a second run if one is needed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from cbm_agents.agent import Agent, check_with_context
from cbm_agents.problem import Problem
from cbm_agents.scalable.contextual.layout import ContextLayout
from cbm_agents.scalable.copies import Copies
from cbm_agents.scalable.experience import Experience
from cbm_agents.scalable.layout import Layout
from cbm_agents.scalable.learner import Learner
from cbm_agents.scalable.network import Actor
from cbm_agents.scalable.sites.agent import SitesAgent
from cbm_agents.scalable.spaces import Spaces
from cbm_envs.interface import Array
from cbm_envs.parameters import check_number

TRIAL_SHARE = 0.4  # of the steps, after which a learner is judged
DISCOUNT_WARMUP = 0.75  # the share of its trial over which the first learner's discount rises
ANNEAL_AFTER_TRIAL = 0.4  # the factor on learning rate and exploration, which falls from 1 to 0
ABANDONED_BELOW = 0.003  # the share of the steps in which a component is worked on

# Where this agent asks more of a setting than `check_settings` does.
LIMITS: dict[str, dict[str, Any]] = {
    "clip_range": {"at_most": 1},
    "restart": {"at_most": 1},
    "learning_rate": {"above": 0},
    "target_kl": {"above": 0},
    "ent_coef": {"at_least": 0},
}


class ScalableAgent(Agent):
    """It learns from observations, costs and durations, and knows only the system's layout.

    It has its own training loop: Stable-Baselines3 has no gated actions, and takes longer over a
    step than this whole agent does. It never takes more steps than its budget.
    """

    name = "scalable"
    network: Actor

    def __init__(self, problem: Problem, settings: dict[str, Any]) -> None:
        super().__init__(problem, settings)
        for name, limits in LIMITS.items():
            settings[name] = check_number(name, settings[name], **limits)
        layout = ContextLayout if problem.context else Layout
        self.layout = layout(Spaces.of(problem), settings["ramps"])
        self.network = Actor(self.layout, settings)

    @classmethod
    def _class_for(cls, problem: Problem) -> type[Agent]:
        if problem.system.cached_simulator.n_sites:
            return SitesAgent
        return AnySizeAgent if problem.context and Spaces.of(problem).is_resizable else cls

    def act(self, observations: Array) -> Array:
        layout = self._layout_for(observations.shape[1] - self.timed)
        return layout.for_env(self.network.decide(layout.encode(observations), _mode).actions)

    def _layout_for(self, n_entries: int) -> Layout:
        return self.layout

    def to_arrays(self) -> dict[str, Array]:
        """All that it takes to act as this agent does. The table of references stores these."""
        return self.layout.to_arrays() | self.network.to_arrays()

    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        """Train one learner, or two if the first abandons a component.

        Whether to leave a redundant component failed for good separates local optima, which
        one-step policy gradients do not cross. So the first learner starts with a low discount
        factor, under which it abandons components that barely pay. As the discount factor rises,
        it takes back those that do pay. Any that stay abandoned may be the wrong ones, so a second
        learner then gets as many steps at the final discount factor. The cheaper of the two gets
        the rest of the budget. Until that is settled, the agent acts as the first learner does.
        """
        settings, rng = self.settings, np.random.default_rng(seed)
        length = min(settings["n_steps"], steps)
        n_envs = min(settings["n_envs"], steps // length)
        n_iterations, done = steps // (n_envs * length), 0
        n_trial = int(TRIAL_SHARE * n_iterations)

        def new_learner() -> Learner:
            copies = Copies(self._problem, n_envs, rng)
            return Learner(Experience(copies, self.layout, settings, rng))

        def run(learner: Learner, gammas: Array, first: float, last: float) -> None:
            nonlocal done
            factors = np.linspace(first, last, len(gammas), endpoint=False)
            for gamma, anneal in zip(gammas.tolist(), factors.tolist(), strict=True):
                learner.improve(length, gamma, anneal)
                done += 1
                report(done * n_envs * length)

        gamma, learner = settings["gamma"], new_learner()
        self.network = learner.actor
        along = np.minimum(1, np.arange(n_trial) / max(1, DISCOUNT_WARMUP * n_trial))
        rising = 1 - (1 - settings["initial_gamma"]) ** (1 - along) * (1 - gamma) ** along
        run(learner, rising, 1, ANNEAL_AFTER_TRIAL)
        abandons = learner.activity.min() < max(ABANDONED_BELOW, learner.activity.mean() / 10)
        if n_trial and abandons and self._problem.discount is None and not self._problem.instances:
            run(second := new_learner(), np.full(n_trial, gamma), 1, ANNEAL_AFTER_TRIAL)
            learner = min(learner, second, key=lambda x: sum(x.cost_rates[-n_trial // 5 :]))
            self.network = learner.actor
        run(learner, np.full(n_iterations - done, gamma), ANNEAL_AFTER_TRIAL, 0)


class AnySizeAgent(ScalableAgent):
    """With a context it acts on any number of components, which an observation's length shows."""

    @classmethod
    def _spaces(cls, problem: Problem) -> list[Any]:
        return Spaces.of(problem).resized(2).as_lists()

    def _layout_for(self, n_entries: int) -> Layout:
        own = self.layout.spaces
        if n_entries == own.n_entries:
            return self.layout
        n_shared = own.resized(0).n_entries
        n_each = (own.n_entries - n_shared) // self.layout.n
        n, rest = divmod(n_entries - n_shared, n_each)
        if n < 1 or rest:
            raise ValueError(
                f"an observation must have {n_shared} entries and {n_each} more for each "
                f"component, as under context=True, got {n_entries}"
            )
        return ContextLayout(own.resized(n), self.settings["ramps"])

    def _checked(self, observations: Any) -> tuple[Array, bool]:
        rows, single = check_with_context(observations)
        spaces = self._layout_for(rows.shape[1]).spaces
        state = rows[:, : len(spaces.highest)]
        nearest = state.clip(0, 1) if spaces.has_beliefs else state.round().clip(0, spaces.highest)
        if (outside := (state != nearest).any(axis=1)).any():
            raise ValueError(
                f"the state {state[outside.argmax()]} is outside the observation space"
            )
        return rows, single


def _mode(logits: Tensor) -> tuple[Array, Array]:
    return logits.numpy().argmax(axis=0), np.zeros(logits.shape[1])
