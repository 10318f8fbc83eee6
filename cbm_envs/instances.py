"""A set of instances of one family, from which an env draws at every reset.

The instances of a family differ only in rates and costs. They have the same spaces, initial
distribution and masks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from cbm_envs.parameters import check_number, is_list
from cbm_envs.system import System, build_system, system_class

SETS = {"train": range(100, 2**31), "test": range(100)}
MOST_KEPT = 128  # built systems, with whatever is cached for them


class Instances:
    """The systems `system(**parameters, instance=k)`, for each k of `numbers`.

    Attributes:
        name: "train" or "test", or the numbers that were listed.
        numbers: The instances to draw from, with equal probabilities.
    """

    def __init__(
        self, system: str | type[System] | System, parameters: Mapping[str, Any], which: Any
    ) -> None:
        if isinstance(system, System):
            raise ValueError("instances needs an id or a class: a built system has all its values")
        self.kind, self.parameters = system_class(system), dict(parameters)
        if not self.kind.has_instances():
            raise ValueError(
                f"instances needs a family of systems, and {self.kind.__name__} has none. Load "
                "sharing, series, bridge, k-out-of-n and multi-site have one"
            )
        if self.parameters.pop("instance", None) is not None:
            raise ValueError("give instance or instances, not both; some ids set instance")
        self.numbers: Sequence[int]
        self.name: str | list[int]
        if isinstance(which, str) and which in SETS:
            self.name, self.numbers = which, SETS[which]
        elif (is_list(which) or isinstance(which, range)) and len(which):
            self.name = self.numbers = [_check("instances", number) for number in which]
        else:
            raise ValueError(
                f"instances must be 'train', 'test' or a list of instance numbers, got {which!r}"
            )
        self._built: dict[int, System] = {}

    def only(self, which: Any) -> "Instances":
        """Other instances of the same family."""
        other = Instances(self.kind, self.parameters, which)
        other._built = self._built
        return other

    def system(self, number: int) -> System:
        """Instance `number`, which need not be in the set."""
        if (found := self._built.pop(number, None)) is None:
            found = self.kind.create(**self.parameters, instance=number)
        self._built[number] = found  # the most recently used come last
        if len(self._built) > MOST_KEPT:
            del self._built[next(iter(self._built))]
        return found

    def draw(self, n: int, rng: np.random.Generator) -> list[int]:
        return [self.numbers[k] for k in rng.integers(len(self.numbers), size=n)]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}


def chosen_instances(given: Any, n: int | None) -> list[int] | None:
    """`options["instance"]` of a reset, if given: one number, or one for each of `n` copies."""
    name = "options['instance']"
    if given is None:
        return None
    if not is_list(given):
        return [_check(name, given)] * (n or 1)
    if len(given) != n:
        wanted = "one number" + (f", or one per copy ({n})" if n else "")
        raise ValueError(f"{name} takes {wanted}, got {len(given)}")
    return [_check(name, number) for number in given]


def _check(name: str, number: Any) -> int:
    return int(check_number(name, number, below=2**53, whole=True))


def take_env_options(
    system: str | type[System] | System, parameters: dict[str, Any]
) -> tuple[Instances | None, Any]:
    """Take `instances` and `context` from an env's keywords, unless its system has such fields."""
    own = {field.name for field in fields(system_class(system))}
    which, context = (
        default if name in own else parameters.pop(name, default)
        for name, default in (("instances", None), ("context", False))
    )
    return None if which is None else Instances(system, parameters, which), context


def first_system(
    system: str | type[System] | System, parameters: dict[str, Any], instances: Instances | None
) -> System:
    """An env's system before its first reset."""
    return instances.system(instances.numbers[0]) if instances else build_system(system, parameters)


def instances_of(env: Any) -> Instances | None:
    """The instances that an env draws, single or vector, wrapped or not. None if it has one."""
    inner = getattr(env, "unwrapped", env)
    if isinstance(inner, System):
        return None
    if copies := getattr(inner, "envs", None):
        return instances_of(copies[0])
    if hasattr(inner, "system"):
        found: Instances | None = getattr(getattr(inner, "native", inner), "instances", None)
        return found
    ask = getattr(inner, "env_method", None) or getattr(inner, "call", None)
    if ask and all(ask("has_wrapper_attr", "tape")):  # copies in other processes
        drawn: Instances | None = ask("get_wrapper_attr", "instances")[0]
        return drawn
    return None
