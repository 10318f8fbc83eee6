"""Whether a model's shared costs treat identical components alike, as counting them requires."""

import math
import warnings
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from cbm_baselines.solving.forms.base import chunks
from cbm_baselines.solving.forms.counts import CountForm
from cbm_envs.interface import Array, ComponentModel, SharedCost

EXHAUSTIVE_UP_TO = 20_000_000  # joint states times waits

_verdicts: WeakKeyDictionary[ComponentModel, bool] = WeakKeyDictionary()


class UnprovenSymmetryWarning(UserWarning):
    """Components are counted, though a shared cost could not be shown to treat them alike."""


def costs_are_symmetric(model: ComponentModel) -> bool:
    """By declaration, by watching what a cost does with its levels, or by trying every state."""
    if model not in _verdicts:
        costs = [(model.state_cost, 1), (model.running_cost, len(model.durations))]
        _verdicts[model] = all(
            cost.symmetric or _is_symmetric(model, cost, n_waits) for cost, n_waits in costs if cost
        )
    return _verdicts[model]


def _is_symmetric(model: ComponentModel, cost: SharedCost, n_waits: int) -> bool:
    form = CountForm(model)
    kinds = list(model.kinds.values())
    cases = [(part, wait) for part in chunks(form.n_states, 8192) for wait in range(n_waits)]

    def counted() -> Iterator[tuple[Array, int]]:
        return ((form.levels(np.arange(part.start, part.stop)), wait) for part, wait in cases)

    if all(_only_pools(cost, levels, wait, kinds) for levels, wait in counted()):
        return True

    def agree(levels: Array, others: Array, wait: int) -> bool:
        return np.allclose(cost(levels, wait), cost(others, wait), rtol=1e-12, atol=0)

    if model.n_states * n_waits <= EXHAUSTIVE_UP_TO:
        return all(
            agree(levels, form.levels(form.cells(levels)), wait)
            for levels in joint_states(model)
            for wait in range(n_waits)
        )
    rng = np.random.default_rng(0)
    if not all(agree(x, y, wait) for x, wait in counted() for y in rearrangements(x, kinds, rng)):
        return False
    warnings.warn(
        f"the {cost.name} cost treats identical components alike in every order that was tried, "
        "but there are too many to try them all, and the result is right only if it always does. "
        "Declare SharedCost(..., symmetric=True) if so; otherwise build separate components",
        UnprovenSymmetryWarning,
        stacklevel=6,
    )
    return True


def joint_states(model: ComponentModel) -> Iterator[Array]:
    """Every row of levels, some at a time."""
    for part in chunks(math.prod(model.sizes)):
        yield np.column_stack(np.unravel_index(np.arange(part.start, part.stop), model.sizes))


def rearrangements(
    levels: Array, kinds: list[list[int]], rng: np.random.Generator
) -> Iterator[Array]:
    """Every rotation of each kind's levels, so that each level stands everywhere; and shuffles."""
    for at in kinds:
        own = levels[:, at]
        turned = (np.roll(own, shift, axis=1) for shift in range(1, len(at)))
        shuffled = (rng.permuted(own, axis=1) for _ in range(4))
        for orders in (turned, [own[:, ::-1]], shuffled):
            for order in orders:
                moved = levels.copy()
                moved[:, at] = order
                yield moved


def acts_alike(policy: Any, levels: Array, kinds: list[list[int]]) -> bool:
    """Whether a policy's answers for these levels provably follow any reordering of them."""
    try:
        return isinstance(policy(_Unordered(levels.copy(), kinds)), _Unordered)
    except Exception:
        return False


def _only_pools(cost: SharedCost, levels: Array, wait: int, kinds: list[list[int]]) -> bool:
    try:
        costs = cost.function(_Unordered(levels, kinds), np.full(len(levels), wait))  # type: ignore[arg-type]
    except Exception:
        return False
    return isinstance(costs, np.ndarray) and np.array_equal(costs, cost(levels, wait))


class _Unordered(np.lib.mixins.NDArrayOperatorsMixin):
    """An array `[n, component]` that allows only what cannot tell identical components apart.

    That is arithmetic entry by entry, and pooling a row by a sum, an extreme or a sort. Whatever is
    worked out from it in these ways alone is symmetric. Anything else raises.
    """

    POOLS = frozenset({"sum", "mean", "prod", "any", "all", "min", "max", "std", "var", "sort"})
    POOLS |= {"amin", "amax", "ptp", "median", "count_nonzero"}
    ENTRYWISE = frozenset({"where", "clip", "astype", "copy"})

    def __init__(self, numbers: Array, kinds: list[list[int]]) -> None:
        self._numbers, self._kinds = numbers, kinds
        self.shape, self.ndim, self.dtype = numbers.shape, numbers.ndim, numbers.dtype

    def __len__(self) -> int:
        return len(self._numbers)

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("the order of the components would show")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.matmul:  # with a vector of weights, a weighted sum
            weighs = inputs[0] is self and np.ndim(inputs[1]) == 1
            return ufunc(*map(self._plain, inputs)) if weighs else NotImplemented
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
        if (
            name in self.POOLS
            and axis in (1, -1)
            and options.keys() <= {"axis", "keepdims", "dtype"}
        ):
            return function(*plain, **options)
        raise TypeError(f"{name} may tell components apart")

    def _like(self, numbers: Any) -> "_Unordered":
        if not isinstance(numbers, np.ndarray) or numbers.shape != self.shape:
            raise TypeError("the axes have changed")
        return _Unordered(numbers, self._kinds)

    def _plain(self, operand: Any) -> Any:
        """The numbers of an operand, which must be the same for identical components."""
        if isinstance(operand, _Unordered):
            return operand._numbers
        if np.ndim(operand) and (given := np.asarray(operand)).shape[-1] > 1:
            for at in self._kinds:
                if (given[..., at] != given[..., at[:1]]).any():
                    raise TypeError("identical components meet different numbers")
        return operand
