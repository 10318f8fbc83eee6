"""A k-out-of-n system with noisy inspections (Bhustali, Morato, Papakonstantinou and Andriotis)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbm_envs.context import Context, cost_features, size_features
from cbm_envs.models.components import Component, share
from cbm_envs.models.noisy import VIEWS, NoisyModel
from cbm_envs.models.wear import Wear
from cbm_envs.parameters import alternating, check_number, optional, parameter
from cbm_envs.system import Case, System
from cbm_envs.systems import families


def _probabilities(*published: float) -> Any:
    return parameter(alternating("n_components", *published), at_most=1, per="n_components")


def _costs(*published: float) -> Any:
    return parameter(alternating("n_components", *published), per="n_components")


@dataclass(frozen=True, kw_only=True)
class KOutOfN(System):
    """Components that are intact (0), damaged (1) or failed (2), seen only by noisy inspections.

    A step starts with the penalty, if too few work. Repairs follow, which make a component intact
    or else change nothing. Then all wear, by one level at most, and inspections read the new level.
    A step is charged its expected cost given the readings so far, so rewards reveal no level.

    The parameters from `damage_chance` to `inspection_cost`, and `start_damaged`, take one number
    or one per component. Their defaults are the four published components, in turn.

    Observation: by `observe`. "belief": the probabilities of each component's three levels.
    "readings": each component's last reading (3 for none), then each one's last action.
    "state": the levels.
    Action: one number per component: 0 nothing, 1 repair, 2 inspect.
    Parts of the cost: `setup`, `repair`, `inspection`, `penalty`.

    Args:
        n_components: n.
        min_working: k. By default half of n, rounded up.
        damage_chance: The probability per step of intact to damaged: 0.18, 0.28, 0.21, 0.28.
        failure_chance: That of damaged to failed: 0.13, 0.22, 0.15, 0.22.
        repair_chance: The probability that a repair works: 0.95, 0.9, 0.98, 1.
        accuracy: The probability of reading an intact or damaged one rightly: 0.8, 0.85, 0.9, 0.9.
            A wrong reading is one level off, either way alike.
        failure_accuracy: The same for a failed one: 0.95, 0.9, 0.98, 1.
        repair_cost: At any level, whether or not it works: 50, 30, 80, 90.
        inspection_cost: 5, 3, 8, 4.
        setup_cost: Mobilisation, once per step with any repair or inspection.
        penalty: Per step that starts with fewer than `min_working` components not failed. By
            default three times the sum of the repair costs.
        start_damaged: The probability of starting damaged, not intact.
        observe: "belief", "readings" or "state".
        capacity: The most components that are repaired in a step. By default all.
        instance: Draws unequal components and their costs, by number.
        horizon: Steps per episode.

    Raises:
        ValueError: If a parameter is out of range.

    Example:
        >>> import gymnasium as gym
        >>> env = gym.make("cbm_envs:cbm/KOutOfN-v0", n_components=2)
        >>> env.observation_space.shape, env.action_space.nvec.tolist()
        ((6,), [3, 3])
    """

    _family = families.K_OUT_OF_N

    n_components: int = parameter(4, at_least=1, at_most=1_000, whole=True)
    min_working: int = parameter(lambda system: (system.n_components + 1) // 2, whole=True)
    damage_chance: tuple[float, ...] = _probabilities(0.18, 0.28, 0.21, 0.28)
    failure_chance: tuple[float, ...] = _probabilities(0.13, 0.22, 0.15, 0.22)
    repair_chance: tuple[float, ...] = _probabilities(0.95, 0.9, 0.98, 1)
    accuracy: tuple[float, ...] = _probabilities(0.8, 0.85, 0.9, 0.9)
    failure_accuracy: tuple[float, ...] = _probabilities(0.95, 0.9, 0.98, 1)
    repair_cost: tuple[float, ...] = _costs(50, 30, 80, 90)
    inspection_cost: tuple[float, ...] = _costs(5, 3, 8, 4)
    setup_cost: float = parameter(4.0)
    penalty: float = parameter(lambda system: 3 * sum(system.repair_cost))
    start_damaged: tuple[float, ...] = parameter(0.4, at_most=1, per="n_components")
    observe: str = parameter("belief", choices=VIEWS)
    capacity: int | None = optional(at_least=1, whole=True)
    horizon: float = parameter(50.0, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("min_working", self.min_working, at_most=self.n_components)

    def model(self) -> NoisyModel:
        components = share(
            _component,
            self.damage_chance,
            self.failure_chance,
            self.repair_chance,
            self.accuracy,
            self.failure_accuracy,
            self.repair_cost,
            self.inspection_cost,
            self.start_damaged,
        )
        working = self.n_components - np.arange(self.n_components + 1)
        penalty = self.penalty * (working < self.min_working)
        return NoisyModel(
            components, self.setup_cost, penalty.tolist(), self.observe, self.capacity
        )

    def context_features(self) -> Context:
        own, shared = cost_features(
            "repair_cost",
            {"repair_cost": self.repair_cost, "inspection_cost": self.inspection_cost},
            {"setup_cost": self.setup_cost, "penalty": self.penalty},
        )
        names = "damage_chance", "failure_chance", "repair_chance", "accuracy", "failure_accuracy"
        shared |= size_features(self.n_components, self.min_working, self.capacity)
        return Context.of({name: getattr(self, name) for name in names} | own, shared)


def _component(
    damage: float,
    failure: float,
    repair_chance: float,
    right: float,
    failure_right: float,
    repair_cost: float,
    inspection_cost: float,
    damaged: float,
) -> Component:
    wrong = 1 - right
    return Component(
        wear=Wear.from_matrices([[1 - damage, damage, 0], [0, 1 - failure, failure], [0, 0, 1]]),
        replacement_cost=[repair_cost] * 3,
        repair_chance=repair_chance,
        inspection_cost=inspection_cost,
        readings=[
            [right, wrong, 0],
            [wrong / 2, right, wrong / 2],
            [0, 1 - failure_right, failure_right],
        ],
        start=[1 - damaged, damaged, 0],
    )


def _published(k: int, n: int, setup: int, penalty: int) -> Case:
    parameters = {"n_components": n, "min_working": k, "setup_cost": setup, "penalty": penalty}
    return Case(f"KOutOfN-{k}of{n}{f'-Setup{setup}' if setup else ''}-v0", parameters)


CASES = [
    Case("KOutOfN-v0", {}, "k-out-of-n"),
    *(
        _published(k, n, setup, penalty)
        for n, setup, penalty in ((2, 0, 240), (3, 0, 480), (4, 0, 375), (4, 4, 750))
        for k in range(1, n + 1)
    ),
    *(
        Case(f"KOutOfN{n}-v0", {"n_components": n, "setup_cost": n}, "k-out-of-n")
        for n in (8, 20, 40, 100)
    ),
    *(
        Case(f"KOutOfN{n}-Instance{i}-v0", {"n_components": n, "instance": i})
        for n, i in ((4, 2), (12, 2))
    ),
]
