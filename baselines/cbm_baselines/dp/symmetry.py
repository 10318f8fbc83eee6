"""Whether a model's shared costs treat identical components alike, as counting them requires."""

import math
import warnings
from collections.abc import Iterator
from enum import IntEnum
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from cbm_baselines.dp.lumping import Unordered, only_pools
from cbm_baselines.dp.operators.base import chunks
from cbm_baselines.dp.operators.counts import CountOperator
from cbm_envs.interface import Array, ComponentModel, SharedCost

EXHAUSTIVE_UP_TO = 20_000_000  # joint states times waits


class Symmetry(IntEnum):
    """From the weakest verdict to the strongest."""

    REFUTED, UNPROVEN, PROVEN = range(3)


_verdicts: WeakKeyDictionary[ComponentModel, Symmetry] = WeakKeyDictionary()


class UnprovenSymmetryWarning(UserWarning):
    """Components are counted, though a shared cost could not be shown to treat them alike."""


def costs_are_symmetric(model: ComponentModel) -> bool:
    """Whether components may be counted. Where that is unproven, it warns."""
    return symmetry_of(model) != Symmetry.REFUTED


def symmetry_of(model: ComponentModel) -> Symmetry:
    """By watching what a cost does with its levels, or by trying every state.

    A user's declaration proves nothing, and a false one would give a wrong optimum.
    """
    if model not in _verdicts:
        costs = [(model.state_cost, 1), (model.running_cost, len(model.durations))]
        _verdicts[model] = min(
            (_symmetry(model, cost, n_waits) for cost, n_waits in costs if cost),
            default=Symmetry.PROVEN,
        )
    return _verdicts[model]


def _symmetry(model: ComponentModel, cost: SharedCost, n_waits: int) -> Symmetry:
    if cost.symmetric and cost.is_proven(model.components):
        return Symmetry.PROVEN
    kinds = list(model.kinds.values())
    if cost.sums and cost.function == cost.sums.function:
        table = cost.sums.table
        if all(np.array_equal(table(at[0]), table(other)) for at in kinds for other in at[1:]):
            return Symmetry.PROVEN
    operator = CountOperator(model)
    cases = [(part, wait) for part in chunks(operator.n_states, 8192) for wait in range(n_waits)]

    def counted() -> Iterator[tuple[Array, int]]:
        return ((operator.levels(np.arange(part.start, part.stop)), wait) for part, wait in cases)

    if all(only_pools(cost, Unordered(x, kinds), x, wait) for x, wait in counted()):
        return Symmetry.PROVEN

    def agree(levels: Array, others: Array, wait: int) -> bool:
        return np.allclose(cost(levels, wait), cost(others, wait), rtol=1e-12, atol=0)

    if model.n_states * n_waits <= EXHAUSTIVE_UP_TO:
        everywhere = all(
            agree(levels, operator.levels(operator.cells(levels)), wait)
            for levels in joint_states(model)
            for wait in range(n_waits)
        )
        return Symmetry.PROVEN if everywhere else Symmetry.REFUTED
    rng = np.random.default_rng(0)
    if not all(agree(x, y, wait) for x, wait in counted() for y in rearrangements(x, kinds, rng)):
        return Symmetry.REFUTED
    warnings.warn(
        f"the {cost.name} cost treats identical components alike in every order that was tried, "
        "but there are too many to try them all, and the result is right only if it always does. "
        "To have that proven, let it read its levels only by sums, extremes or sorting over axis 1",
        UnprovenSymmetryWarning,
        stacklevel=7,
    )
    return Symmetry.UNPROVEN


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
        return isinstance(policy(Unordered(levels.copy(), kinds)), Unordered)
    except Exception:
        return False
