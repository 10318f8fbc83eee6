"""A model-free agent whose weights are shared across components."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from cbm_agents.agent import Agent
from cbm_agents.scalable.experience import Experience
from cbm_agents.scalable.layout import Layout
from cbm_agents.scalable.learner import Learner
from cbm_agents.scalable.network import Actor
from cbm_envs.adapters.vector import ContinuingVectorEnv
from cbm_envs.interface import Array, System
from cbm_envs.parameters import check_number

TRIAL = 0.4  # the share of the steps that a learner gets to prove itself
LENGTHENING = 0.75  # the share of its trial over which the first learner's discount rises
PACE_AFTER_TRIAL = 0.4  # of learning and exploring, which fall from 1 to 0
IDLE = 0.003  # a component that is worked on in fewer of the steps has been given up

COUNTS = "n_envs", "n_steps", "batch_size", "width", "ramps"
SHARES = "initial_gamma", "gamma", "gae_lambda", "value_lambda", "clip_range", "restart"
LIMITS: dict[str, dict[str, Any]] = {
    **{name: {"at_least": 1, "whole": True} for name in COUNTS},
    **{name: {"at_most": 1} for name in SHARES},
    **{name: {"above": 0} for name in ("learning_rate", "target_kl")},
    **{name: {} for name in ("ent_coef", "barrier", "individuality")},
    "initial_logit": {"at_least": None},
}


class ScalableAgent(Agent):
    """Model-free: it sees observations, costs and durations, and is told its `Layout`.

    It has its own loop, since Stable-Baselines3 has no gated actions and takes longer over a step
    than this whole agent does. It never takes more steps than it is given.
    """

    name = "scalable"
    network: Actor

    def __init__(self, system: System, settings: dict[str, Any]) -> None:
        super().__init__(system, settings)
        for name, limits in LIMITS.items():
            settings[name] = check_number(name, settings[name], **limits)
        self.layout = Layout(system, settings["ramps"])
        self.network = Actor(self.layout, settings)

    def act(self, observations: Array) -> Array:
        return self.network.decide(self.layout.see(observations), _likeliest).actions

    def to_arrays(self) -> dict[str, Array]:
        """All that it takes to act as this agent does. The table of references stores these."""
        return self.layout.to_arrays() | self.network.to_arrays()

    def learn(self, steps: int, seed: int, report: Callable[[int], None]) -> None:
        """Which spares to give up is a choice between valleys, which no single step reveals.

        So the first learner starts short-sighted. That gives up components that barely pay, and as
        its sight lengthens it revives those that do. If any stay given up they may be the wrong
        ones, and a far-sighted learner gets as many steps. The better of the two gets the rest.
        Until that is settled, the agent acts as the first learner does.
        """
        settings, rng = self.settings, np.random.default_rng(seed)
        length = min(settings["n_steps"], steps)
        n_envs = min(settings["n_envs"], steps // length)
        n_rounds, done = steps // (n_envs * length), 0
        n_trial = int(TRIAL * n_rounds)

        def begin() -> Learner:
            envs = ContinuingVectorEnv(self.system, n_envs)
            return Learner(Experience(envs, self.layout, settings, rng))

        def run(learner: Learner, gammas: Array, first: float, last: float) -> None:
            nonlocal done
            paces = np.linspace(first, last, len(gammas), endpoint=False)
            for gamma, left in zip(gammas.tolist(), paces.tolist(), strict=True):
                learner.improve(length, gamma, left)
                done += 1
                report(done * n_envs * length)

        gamma, learner = settings["gamma"], begin()
        self.network = learner.actor
        along = np.minimum(1, np.arange(n_trial) / max(1, LENGTHENING * n_trial))
        rising = 1 - (1 - settings["initial_gamma"]) ** (1 - along) * (1 - gamma) ** along
        run(learner, rising, 1, PACE_AFTER_TRIAL)
        if n_trial and learner.activity.min() < max(IDLE, learner.activity.mean() / 10):
            run(rival := begin(), np.full(n_trial, gamma), 1, PACE_AFTER_TRIAL)
            learner = min(learner, rival, key=lambda x: sum(x.cost_rates[-n_trial // 5 :]))
            self.network = learner.actor
        run(learner, np.full(n_rounds - done, gamma), PACE_AFTER_TRIAL, 0)


def _likeliest(logits: Tensor) -> tuple[Array, Array]:
    return logits.numpy().argmax(axis=0), np.zeros(logits.shape[1])
