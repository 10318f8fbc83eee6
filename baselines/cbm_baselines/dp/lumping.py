"""Proving that a NumPy function is symmetric, by tracing what it does with its argument.

Symmetry reduction (lumping) needs costs that do not change when identical components swap places. A
function is called on a stand-in for its array of levels, which allows only operations that cannot
tell such components apart. If the call succeeds, the function is symmetric on those rows. To *pool*
is to reduce over the components, by a sum, an extreme or a sort.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_envs.interface import Array, SharedCost


class Pool(NamedTuple):
    """A reduction over the components, by its NumPy name, of `numbers[n, component]`."""

    name: str
    numbers: Array


def pools_of(cost: SharedCost, levels: Array, wait: int) -> list[Pool] | None:
    """The reductions through which a cost reads these levels; None if it reads them otherwise.

    Each pooled number is a function of one component's level alone. `wait` is the index of the
    inspection interval.
    """
    pools: list[Pool] = []
    return pools if only_pools(cost, Unordered(levels.copy(), [], pools), levels, wait) else None


def only_pools(cost: SharedCost, watched: "Unordered", levels: Array, wait: int) -> bool:
    """Whether the cost gives its usual result on `watched`, the stand-in for `levels`."""
    try:
        costs = cost.function(watched, np.full(len(levels), wait))  # type: ignore[arg-type]
    except Exception:
        return False
    return isinstance(costs, np.ndarray) and np.array_equal(costs, cost(levels, wait))


class Unordered(np.lib.mixins.NDArrayOperatorsMixin):
    """An array `[n, component]` that allows only what cannot tell identical components apart.

    That is elementwise arithmetic, and pooling a row. Whatever is computed from it in these ways
    alone is symmetric. Anything else raises. `kinds` lists the positions of each set of identical
    components.

    Given a list of `pools`, it records each reduction there, and refuses to combine a pooled number
    with the levels again.
    """

    POOLS = frozenset({"sum", "mean", "prod", "any", "all", "min", "max", "std", "var", "sort"})
    POOLS |= {"amin", "amax", "ptp", "median", "count_nonzero"}
    ENTRYWISE = frozenset({"where", "clip", "astype", "copy"})

    def __init__(
        self, numbers: Array, kinds: list[list[int]], pools: list[Pool] | None = None
    ) -> None:
        self._numbers, self._kinds, self._pools = numbers, kinds, pools
        self.shape, self.ndim, self.dtype = numbers.shape, numbers.ndim, numbers.dtype

    def __len__(self) -> int:
        return len(self._numbers)

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("the order of the components would show")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.matmul:  # with a vector of weights, a weighted sum
            if inputs[0] is not self or np.ndim(inputs[1]) != 1:
                return NotImplemented
            if self._pools is not None:
                self._pools.append(Pool("sum", self._numbers * np.asarray(inputs[1])))
            return ufunc(*map(self._plain, inputs))
        return self._like(ufunc(*map(self._plain, inputs)))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return self._apply(function.__name__, function, arguments, options)

    def __getattr__(self, name: str) -> Any:
        if name not in (self.POOLS | self.ENTRYWISE) - {"sort"}:
            raise AttributeError(name)
        method = getattr(np.ndarray, name)
        return lambda *arguments, **options: self._apply(name, method, (self, *arguments), options)

    def _apply(self, name: str, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        plain = [self._plain(x) for x in arguments]
        if name in self.ENTRYWISE and not options:
            return self._like(function(*plain))
        axis = options.get("axis", arguments[1] if len(arguments) > 1 else None)
        known_options = options.keys() <= {"axis", "keepdims", "dtype"}
        if name in self.POOLS and axis in (1, -1) and known_options:
            if self._pools is not None:
                dtype = options.get("dtype", arguments[2] if len(arguments) > 2 else None)
                self._pools.append(Pool(name, np.array(plain[0], dtype)))
            return function(*plain, **options)
        raise TypeError(f"{name} may tell components apart")

    def _like(self, numbers: Any) -> "Unordered":
        if not isinstance(numbers, np.ndarray) or numbers.shape != self.shape:
            raise TypeError("the axes have changed")
        return Unordered(numbers, self._kinds, self._pools)

    def _plain(self, operand: Any) -> Any:
        """The numbers of an operand, which must be the same for identical components."""
        if isinstance(operand, Unordered):
            return operand._numbers
        if self._pools is not None and np.ndim(operand) > 1 and len(operand) > 1:
            raise TypeError("a number that differs by row may tell of the other components")
        if np.ndim(operand) and (given := np.asarray(operand)).shape[-1] > 1:
            for at in self._kinds:
                if (given[..., at] != given[..., at[:1]]).any():
                    raise TypeError("identical components meet different numbers")
        return operand
