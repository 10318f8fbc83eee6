"""Refusing to set on a made env what only its constructor reads."""

from typing import Any

from cbm_envs.system import System

# What every adapter is made from, besides the system's parameters.
COMMON = (
    *("system", "encoding", "instance", "instances", "context"),
    *("float_observations", "flat_actions", "max_episode_steps"),
)


class FixedParameters:
    """Once `_fix` has been called, setting a parameter or an option raises an `AttributeError`.

    Every assignment to an attribute passes through here, so `step` should change state in place.
    """

    _fixed: frozenset[str] = frozenset()

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse_fixed(name)
        super().__setattr__(name, value)

    def _fix(self, system: System, *options: str) -> None:
        self._fixed = frozenset([*system.parameters(), *COMMON, *options])

    def _refuse_fixed(self, name: str) -> None:
        if name in self._fixed:
            raise AttributeError(f"{name} is fixed when the env is made: make another instead")
