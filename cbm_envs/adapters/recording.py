"""Recording the steps that reach an env through its wrappers, so that `evaluate` can score them."""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.arrays import Array


class Recording(NamedTuple):
    """One copy's steps: the simulator's state before each, its action as a row, and its outcome."""

    states: Array
    actions: Array
    costs: Array
    durations: Array


class Taped:
    """Gives an env the method `tape`, which vector envs can call on their copies by name."""

    _state: Array
    _tape: "_Tape"

    def tape(self, command: str) -> Any:
        """Not for users. While it records, a reset ends the episode but leaves the system as it is.

        "start": record from now on. "take": stop, and return a `Recording` per copy.
        "progress": each copy's steps and time so far. "state": the simulator's state.
        """
        if command == "state":
            return self._state.copy()
        if command == "start":
            self._tape = _Tape(self)
            vars(self).update(self._tape.overrides())
            return None
        if command == "progress":
            return self._tape.progress()
        tape = vars(self).pop("_tape", None)
        if tape is None:
            return []
        for name in tape.overrides():
            del vars(self)[name]
        return tape.recordings()


class _Tape:
    """Stands in for an env's methods, so that an env which is not recorded pays nothing for it."""

    def __init__(self, env: Any) -> None:
        self.env, self.batched = env, hasattr(env, "num_envs")
        self._step, self._reset = env.step, env.reset
        self._entries: list[tuple[Any, ...]] = []
        self._totals = np.zeros((2, len(env._state)))
        self._counted = 0

    def overrides(self) -> dict[str, Any]:
        own: dict[str, Any] = {"step": self.step, "reset": self.reset}
        return own | {"_renew": self.renew} if self.batched else own

    def step(self, action: Any) -> Any:
        before, asked = self.env._state.copy(), np.array(action)
        result = self._step(action)
        info = result[-1]
        taken = info["_cost"].copy() if self.batched else True
        if self.batched:  # a copy that only resets must not wear
            self.env._state[~taken] = before[~taken]
            result = self.env._observe(), *result[1:]
        self._entries.append((before, asked, taken, +info["cost"], +info["duration"]))
        return result

    def reset(self, **options: Any) -> Any:
        state = self.env._state.copy()
        info = self._reset(**options)[1]
        self.env._state[:] = state
        return self.env._observe(), info

    def renew(self, which: Array, *instances: Any) -> None:
        state = self.env._state[which]
        type(self.env)._renew(self.env, which, *instances)
        self.env._state[which] = state

    def progress(self) -> Array:
        """`[steps or time, copy]`."""
        fresh, self._counted = self._entries[self._counted :], len(self._entries)
        for row, column in enumerate((2, 4)):
            self._totals[row] += np.sum([entry[column] for entry in fresh], axis=0)
        return self._totals.copy()

    def recordings(self) -> list[Recording]:
        if not self._entries:
            return []
        states, asked, *columns = map(np.array, zip(*self._entries, strict=True))
        n_steps, n_copies = states.shape[:2]
        asked = asked.reshape(n_steps * n_copies, *asked.shape[1 + self.batched :])
        actions = self.env.encoding.actions(asked, len(asked)).reshape(n_steps, n_copies, -1)
        taken, costs, durations = (x.reshape(n_steps, n_copies) for x in columns)
        return [
            Recording(*(x[taken[:, i], i] for x in (states, actions, costs, durations)))
            for i in range(n_copies)
        ]
