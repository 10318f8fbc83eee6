"""Representative states, on which a declaration about a shared cost can be checked exhaustively.

For a small model they are all its states. A large one needs a cost that reads its levels only
through reductions over the components, such as sums and maxima, which `dp/lumping.py` detects.
States on which those agree have the same cost. Dynamic programming over the components then lists
one state for each joint value of the reductions and the declared sum, up to rounding.
"""

from collections.abc import Iterator

import numpy as np

from cbm_baselines.dp.lumping import Pool, pools_of
from cbm_baselines.dp.operators.base import chunks
from cbm_envs.interface import Array, ComponentModel, SharedCost

MAX_WORK = 2 * 10**7  # levels that are listed for one declaration, over all intervals
LEVELS_AT_ONCE = 2**19
DROPPED_BITS = 8  # of the 52 of a sum, so that the order of its terms does not matter


class UnverifiableError(ValueError):
    """A shared cost's declaration could be neither proven nor refuted."""


class Covering:
    """The representative states for one cost at one of `n` inspection intervals.

    `terms[position][level]` are those of the sum that the cost declares, if any.
    """

    def __init__(
        self, model: ComponentModel, cost: SharedCost, interval: int, n: int, terms: list[Array]
    ) -> None:
        self._cost, self._interval = cost, interval
        self._sizes, self._budget = np.array(model.sizes), MAX_WORK // n
        self.is_exhaustive = model.n_states * len(self._sizes) <= self._budget
        self._pools: list[Pool] | None = None
        if self.is_exhaustive:
            return
        # Row l has every component at level l, or at its last.
        probe = np.minimum(np.arange(self._sizes.max())[:, None], self._sizes - 1)
        if not (terms and cost.sums and cost.function == cost.sums.function):
            self._pools = pools_of(cost, probe, interval)
            if self._pools is None:
                raise self._opaque()
        statistics = [x for pool in self._pools or [] for x in _statistics(pool)]
        if terms:
            tables = [own[levels] for own, levels in zip(terms, probe.T, strict=True)]
            statistics.append((np.column_stack(tables), True))
        statistics = statistics or [(0 * probe, True)]
        # `[position, level, statistic]`, and whether each is a sum or else a maximum.
        self._tables = np.stack([x.T for x, _ in statistics], axis=-1).astype(float)
        self._is_sum = np.array([is_sum for _, is_sum in statistics])

    def states(self) -> Iterator[Array]:
        """Rows of levels, in batches. Every state has the cost and the sum of one of them."""
        return self._states(list(range(len(self._sizes))), self._budget)

    def neighbourhoods(self) -> Iterator[tuple[int, Array]]:
        """A position, and rows in which it is new and that represent all levels of the others."""
        everyone = range(len(self._sizes))
        positions = list(everyone)
        if not self.is_exhaustive:  # of those that add the same to every statistic, one will do
            positions = list({self._signature(at): at for at in everyone}.values())
        for position in positions:
            others = [at for at in everyone if at != position]
            for levels in self._states(others, self._budget // len(positions)):
                yield position, levels

    def costs(self, levels: Array) -> Array:
        """The cost of rows of levels, after checking that it uses the same reductions on them."""
        if self._pools is not None:
            pools, columns = (
                pools_of(self._cost, levels, self._interval),
                np.arange(levels.shape[1]),
            )
            if pools is None or [x.name for x in pools] != [x.name for x in self._pools]:
                raise self._opaque()
            for now, first in zip(pools, self._pools, strict=True):
                if not np.array_equal(now.numbers, first.numbers[levels, columns]):
                    raise self._opaque()
        return self._cost(levels, self._interval)

    def treats_alike(self, positions: list[int]) -> bool:
        """Whether `states` also represent every reordering of the levels at these positions."""
        return self.is_exhaustive or len(set(map(self._signature, positions))) == 1

    def _signature(self, position: int) -> bytes:
        return self._tables[position, : self._sizes[position]].tobytes()

    def _states(self, positions: list[int], budget: int) -> Iterator[Array]:
        sizes = self._sizes[positions]
        origins = [] if self.is_exhaustive else self._origins(positions, budget)
        n_rows = len(origins[-1]) if origins else int(sizes.prod())
        for part in chunks(n_rows, 1 + LEVELS_AT_ONCE // len(self._sizes)):
            rows = np.arange(part.start, part.stop)
            levels = np.zeros((len(rows), len(self._sizes)), np.int64)
            for slot in reversed(range(len(positions))):
                pairs = origins[slot][rows] if origins else rows
                rows, levels[:, positions[slot]] = np.divmod(pairs, sizes[slot])
            yield levels

    def _origins(self, positions: list[int], budget: int) -> list[Array]:
        """As each component joins, for every distinct value: `value before * size + level`."""
        values, origins = np.where(self._is_sum, 0.0, -np.inf)[None], []
        for position in positions:
            table = self._tables[position, : self._sizes[position]]
            levels = _distinct(table)
            budget -= len(values) * len(levels)
            if budget < 0 or values.size * len(levels) > MAX_WORK // 8:
                raise self._unverifiable("its sums take too many values. Put its terms on a grid")
            before, own = values[:, None], table[levels]
            joined = np.where(self._is_sum, before + own, np.maximum(before, own))
            rows, kept = np.divmod(_distinct(joined.reshape(-1, own.shape[1])), len(levels))
            values = joined[rows, kept]
            origins.append(rows * len(table) + levels[kept])
        return origins

    def _opaque(self) -> UnverifiableError:
        return self._unverifiable(
            "there are too many states to try. Let it read its levels only by sums, extremes or "
            "sorting over axis 1, or give it the `function` of its Sums"
        )

    def _unverifiable(self, reason: str) -> UnverifiableError:
        return UnverifiableError(f"what the {self._cost.name} cost declares is unproven: {reason}")


def _statistics(pool: Pool) -> list[tuple[Array, bool]]:
    """Tables whose sums (True) or maxima (False) over the components determine the reduction."""
    name, numbers = pool.name, pool.numbers.astype(float)
    if name in ("sum", "mean"):
        return [(numbers, True)]
    if name in ("count_nonzero", "any", "all"):
        return [(numbers != 0, True)]
    if name in ("max", "amax", "min", "amin", "ptp"):
        return [(numbers, False), (-numbers, False)]
    return [(numbers == value, True) for value in np.unique(numbers)]


def _distinct(rows: Array) -> Array:
    """The index of one row for each that differs from the others by more than rounding."""
    keys = ((rows + 0.0).view(np.int64) + 2 ** (DROPPED_BITS - 1)) >> DROPPED_BITS
    order = np.lexsort(keys.T)
    return np.asarray(order[np.append(True, (np.diff(keys[order], axis=0) != 0).any(axis=1))])
