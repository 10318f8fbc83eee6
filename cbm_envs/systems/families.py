"""Families of systems with unequal components, whose members are numbered by `instance`.

What an instance is never changes. Each number comes from a hash of the family, the instance, the
parameter and the component, and is rounded to three digits. So no library's generator is involved,
and a larger system begins with the components of a smaller one.

Instances 0 to 99 are for reporting. Tune on those from 100 up.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from cbm_envs.parameters import check_number

T = TypeVar("T")


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


@dataclass(frozen=True)
class Draws:
    """The random numbers of one instance, by name."""

    key: str

    def uniform(self, name: str) -> float:
        digest = hashlib.sha256(f"{self.key}/{name}".encode()).digest()
        return int.from_bytes(digest[:6], "big") / 2**48

    def choice(self, name: str, options: Sequence[T]) -> T:
        return options[int(self.uniform(name) * len(options))]

    def between(self, name: str, low: float, high: float, times: float = 1.0) -> float:
        """Log-uniform from `low * times` to `high * times`."""
        return _rounded(times * low * (high / low) ** self.uniform(name))

    def each(self, name: str, low: float, high: float, times: Sequence[float]) -> list[float]:
        """As `between`, for each component's entry of `times`."""
        return [self.between(f"{name}/{i}", low, high, own) for i, own in enumerate(times)]


@dataclass(frozen=True)
class Family:
    """`draw(draws, value)` gives parameters, for the value of the parameter named `size`."""

    name: str
    size: str
    draw: Callable[[Draws, Any], dict[str, Any]]

    def __call__(self, system: type, instance: Any, given: dict[str, Any]) -> dict[str, Any]:
        """The parameters of an instance of `system`, with those `given` in the place of drawn."""
        number = check_number("instance", instance, below=2**53, whole=True)
        sized = system(**{name: given[name] for name in given.keys() & {self.size}})
        drawn = self.draw(Draws(f"{self.name}/{number}"), getattr(sized, self.size))
        if drawn.keys() <= given.keys():
            raise ValueError("instance has no effect, as every parameter that it draws is given")
        return drawn | given


def _load_sharing(draws: Draws, n: int) -> dict[str, Any]:
    sharing = draws.choice("load_sharing", (0.0, 0.5, 1.0, 1.5))
    preventive = draws.each("preventive_cost", 1, 20, [1.0] * n)
    growth = max(1, n / 6)  # or a large fleet would be cheapest left to fail
    return {
        "load_sharing": sharing,
        "rate": draws.each("rate", 0.15, 1, [n**sharing] * n),
        "preventive_cost": preventive,
        "corrective_cost": draws.each("corrective_cost", 1, 5, preventive),
        "setup_cost": draws.between("setup_cost", 3, 60, growth),
        "penalty": draws.between("penalty", 50, 1000, growth),
        "min_working": draws.choice("min_working", range(1, n + 1)),
    }


def _series(draws: Draws, n: int) -> dict[str, Any]:
    ones, growth = [1.0] * n, max(1, n / 4)
    shape = draws.each("shape", 1, 6, ones)
    preventive = draws.each("preventive_cost", 2, 40, ones)
    return {
        "shape": shape,
        # The mean wear reaches the default threshold of 2 after 1.25 to 4 units of time.
        "scale": draws.each("scale", 0.5, 1.6, [1 / own for own in shape]),
        "preventive_cost": preventive,
        "corrective_cost": draws.each("corrective_cost", 2, 10, preventive),
        "setup_cost": draws.between("setup_cost", 10, 100, growth),
        "inspection_cost": draws.between("inspection_cost", 0.5, 10, growth),
        "downtime_cost": draws.between("downtime_cost", 20, 500, growth),
    }


def _bridge(draws: Draws, counts: Sequence[int]) -> dict[str, Any]:
    ones = [1.0] * len(counts)
    setup = draws.between("setup_cost", 2_000, 30_000)
    type_setups = draws.each("type_setup_cost", 500, 5_000, ones)
    visit = draws.between("inspection_setup_cost", 200, 3_000)
    type_visits = draws.each("type_inspection_setup_cost", 50, 300, ones)
    inspections = draws.each("inspection_cost", 100, 1_000, ones)
    repairs = draws.each("repair_cost", 2_000, 15_000, ones)
    by_class = (0.3, 0.8, 1.0, 1.25, 3.0, 4.5)  # about the shape of the paper's costs
    return {
        "drift": draws.each("drift", 2.8, 5.5, ones),
        "spread": draws.each("spread", 0.5, 1.2, ones),
        "setup_cost": setup,
        "type_setup_cost": type_setups,
        "inspection_setup_cost": visit,
        "type_inspection_setup_cost": type_visits,
        # These two include the set-up costs.
        "inspection_cost": [visit + a + b for a, b in zip(type_visits, inspections, strict=True)],
        "repair_cost": [
            [setup + own + round(repair * share) for share in by_class]
            for own, repair in zip(type_setups, repairs, strict=True)
        ],
        "failure_cost": draws.each("failure_cost", 50_000, 400_000, ones),
    }


def _k_out_of_n(draws: Draws, n: int) -> dict[str, Any]:
    ones = [1.0] * n
    repairs = draws.each("repair_cost", 20, 120, ones)
    return {
        "damage_chance": draws.each("damage_chance", 0.08, 0.35, ones),
        "failure_chance": draws.each("failure_chance", 0.08, 0.3, ones),
        "repair_chance": draws.each("repair_chance", 0.85, 1, ones),
        "accuracy": draws.each("accuracy", 0.7, 0.95, ones),
        "failure_accuracy": draws.each("failure_accuracy", 0.85, 1, ones),
        "repair_cost": repairs,
        "inspection_cost": draws.each("inspection_cost", 0.03, 0.15, repairs),
        "setup_cost": draws.between("setup_cost", 2, 40, max(1, n / 4)),
        "penalty": draws.between("penalty", 100, 400, n),
        "min_working": draws.choice("min_working", range(1, n + 1)),
    }


LOAD_SHARING = Family("load sharing", "n_components", _load_sharing)
SERIES = Family("series", "n_components", _series)
BRIDGE = Family("bridge", "counts", _bridge)
K_OUT_OF_N = Family("k-out-of-n", "n_components", _k_out_of_n)
