"""Post-decision states in which repairs are ordered, but their outcomes are not yet known.

A component's *extended level* is a level, or a number above those for each random repair at each
level. Identical components that are lumped are counted by extended level. Repairs turn out
independently, so they are resolved one at a time, and equal states are merged on the way.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.dp.operators.base import chunks
from cbm_baselines.dp.operators.binomial_passes import sorted_levels
from cbm_baselines.dp.operators.factored import FactoredOperator
from cbm_baselines.dp.operators.simplex import Simplex
from cbm_envs.interface import Array, Component, stack_padded
from cbm_envs.runtime.memory import require_memory


class Resolution(NamedTuple):
    """The distribution of the `certain` post-decision states is the product of the `steps`."""

    steps: list[Any]
    certain: Array

    def expect(self, of_certain: Callable[[Array], Any]) -> Any:
        """The expectation of a number, or of a sparse row, per certain post-decision state."""
        found = of_certain(self.certain)
        for step in reversed(self.steps):
            found = step @ found
        return found


class _Extension(NamedTuple):
    levels: Array  # [level, option]: the extended level to which it leads
    targets: Array  # [extended level, outcome]
    probabilities: Array

    @classmethod
    def of(cls, kind: Component) -> "_Extension":
        table, own = kind.actions, np.arange(kind.n_levels)
        levels, random = table.next_levels.copy(), table.next_levels < 0
        levels[random] = kind.n_levels + np.arange(random.sum())
        targets = stack_padded([*own[:, None], *table.targets[random]])
        probabilities = stack_padded([*np.ones((len(own), 1)), *table.probabilities[random]])
        return cls(levels, targets, probabilities)


class PendingRepairs:
    """Numbers such states after the operator's certain ones. `axes` has each axis's components."""

    def __init__(self, operator: FactoredOperator, axes: list[list[int]]) -> None:
        self._operator, self._axes = operator, axes
        self._first = len(operator.modes) * operator.n_states
        kinds = {kind: _Extension.of(kind) for kind in operator.model.kinds}
        self._extensions = [kinds[kind] for kind in operator.model.components]
        self._counts = [Simplex(len(self._extensions[at[0]].targets) - 1, len(at)) for at in axes]
        self._shape = len(operator.modes), *(counts.size for counts in self._counts)
        if self._first + math.prod(self._shape) >= 2**63:
            raise ValueError("repairs have too many joint outcomes to number: use fewer components")
        self._sizes = np.array(operator.model.sizes)
        self._last: tuple[Array, Resolution] | None = None

    def after(self, levels: Array, options: Array, modes: Array) -> Array:
        """The post-decision state once `options [n, component]` are ordered at `levels`."""
        each = zip(self._extensions, levels.T, options.T, strict=True)
        return self._number(np.column_stack([own.levels[x, a] for own, x, a in each]), modes)

    def are_certain(self, post_states: Array) -> bool:
        return bool((post_states < self._first).all())

    def resolve(self, post_states: Array) -> Resolution:
        """The last result is kept, as evaluating a policy asks for the same one in every sweep."""
        from scipy.sparse import csr_array

        if (last := self._last) is not None and np.array_equal(last[0], post_states):
            return last[1]
        steps, current, n_entries = [], post_states, 0
        while not self.are_certain(current):
            sources, following, probabilities = self._resolve_one(current)
            distinct, columns = np.unique(following, return_inverse=True)
            shape = len(current), len(distinct)
            steps.append(csr_array((probabilities, (sources, columns)), shape))
            current, n_entries = distinct, n_entries + len(sources)
            if n_entries > 2**22:
                advice = "Use fewer components, or a capacity."
                require_memory(200 * n_entries, "Listing the outcomes of the repairs", advice)
        found = Resolution(steps, current)
        self._last = post_states.copy(), found
        return found

    def release(self) -> None:
        self._last = None

    def _resolve_one(self, post_states: Array) -> list[Array]:
        """Each outcome of each state's first pending repair: its source, state and probability."""
        done = np.flatnonzero(post_states < self._first)
        found = [(done, post_states[done], np.ones(len(done)))]
        pending = np.flatnonzero(post_states >= self._first)
        for part in chunks(len(pending), 8192):
            levels, modes = self._extended_levels(post_states[pending[part]])
            firsts = (levels >= self._sizes).argmax(axis=1)
            for i in np.unique(firsts):
                own, rows = self._extensions[i], np.flatnonzero(firsts == i)
                at, outcome = own.probabilities[levels[rows, i]].nonzero()
                rows = rows[at]
                resolved, entries = levels[rows], (levels[rows, i], outcome)
                resolved[:, i] = own.targets[entries]
                following = self._number(resolved, modes[rows])
                found.append((pending[part][rows], following, own.probabilities[entries]))
        return [np.concatenate(column) for column in zip(*found, strict=True)]

    def _number(self, levels: Array, modes: Array) -> Array:
        digits = [modes]
        for counts, at in zip(self._counts, self._axes, strict=True):
            digits.append(counts.rank_of_levels(levels[:, at]))
        numbers = self._first + np.ravel_multi_index(digits, self._shape)
        certain = (levels < self._sizes).all(axis=1)
        cells = self._operator.cells(levels[certain])
        numbers[certain] = modes[certain] * self._operator.n_states + cells
        return np.asarray(numbers)

    def _extended_levels(self, post_states: Array) -> tuple[Array, Array]:
        modes, *digits = np.unravel_index(post_states - self._first, self._shape)
        levels = np.empty((len(modes), len(self._sizes)), np.int64)
        for counts, at, digit in zip(self._counts, self._axes, digits, strict=True):
            levels[:, at] = sorted_levels(digit.copy(), counts.below)
        return levels, modes
