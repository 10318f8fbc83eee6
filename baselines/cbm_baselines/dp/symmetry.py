"""Whether a model's shared costs allow symmetry reduction (lumping).

Identical components may be replaced by their counts per level if no cost changes when two of them
swap places. The lumped model then has the same optimum as the full one. The components' own costs
and wear are symmetric by construction, so only the shared costs, which are arbitrary functions,
need a check.
"""

import itertools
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

EXHAUSTIVE_UP_TO = 20_000_000  # joint states times inspection intervals


class Symmetry(IntEnum):
    """From the weakest verdict to the strongest."""

    REFUTED, UNPROVEN, PROVEN = range(3)


_verdicts: WeakKeyDictionary[ComponentModel, Symmetry] = WeakKeyDictionary()


class UnprovenSymmetryWarning(UserWarning):
    """Identical components were lumped, but a shared cost was not proven to treat them alike.

    The cost was symmetric in every order that was tried, and there are too many orders to try them
    all. The solution is not marked as `exact`. For a proof, let the cost read its levels only by
    sums, extremes or sorting over axis 1.

    Example:
        To refuse such a result:

        >>> import warnings
        >>> from cbm_baselines import UnprovenSymmetryWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", UnprovenSymmetryWarning)
        ...     warnings.warn("not proven", UnprovenSymmetryWarning)
        Traceback (most recent call last):
        cbm_baselines.dp.symmetry.UnprovenSymmetryWarning: not proven
    """


def costs_are_symmetric(model: ComponentModel) -> bool:
    """Whether identical components may be lumped. Where that is unproven, it warns."""
    return symmetry_of(model) != Symmetry.REFUTED


def symmetry_of(model: ComponentModel) -> Symmetry:
    """The verdict on a model's shared costs, by tracing them or by trying every state.

    A user's declaration is not taken as proof, because a false one would give a wrong optimum.
    """
    if model not in _verdicts:
        costs = [(model.state_cost, 1), (model.running_cost, len(model.durations))]
        _verdicts[model] = min(
            (_symmetry(model, cost, n_intervals) for cost, n_intervals in costs if cost),
            default=Symmetry.PROVEN,
        )
    return _verdicts[model]


def _symmetry(model: ComponentModel, cost: SharedCost, n_intervals: int) -> Symmetry:
    if cost.symmetric and cost.is_proven(model.components):
        return Symmetry.PROVEN
    kinds = list(model.kinds.values())
    if cost.sums and cost.function == cost.sums.function:
        table = cost.sums.table
        if all(np.array_equal(table(at[0]), table(other)) for at in kinds for other in at[1:]):
            return Symmetry.PROVEN
    operator = CountOperator(model)
    cases = list(itertools.product(chunks(operator.n_states, 8192), range(n_intervals)))

    def counted() -> Iterator[tuple[Array, int]]:
        return ((operator.levels(np.arange(part.start, part.stop)), i) for part, i in cases)

    if all(only_pools(cost, Unordered(x, kinds), x, interval) for x, interval in counted()):
        return Symmetry.PROVEN

    def agree(levels: Array, others: Array, interval: int) -> bool:
        return np.allclose(cost(levels, interval), cost(others, interval), rtol=1e-12, atol=0)

    if model.n_states * n_intervals <= EXHAUSTIVE_UP_TO:
        everywhere = all(
            agree(levels, operator.levels(operator.cells(levels)), interval)
            for levels in joint_states(model)
            for interval in range(n_intervals)
        )
        return Symmetry.PROVEN if everywhere else Symmetry.REFUTED
    rng = np.random.default_rng(0)
    if not all(agree(x, y, i) for x, i in counted() for y in rearrangements(x, kinds, rng)):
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
    """Every row of levels, in chunks."""
    for part in chunks(math.prod(model.sizes)):
        yield np.column_stack(np.unravel_index(np.arange(part.start, part.stop), model.sizes))


def rearrangements(
    levels: Array, kinds: list[list[int]], rng: np.random.Generator
) -> Iterator[Array]:
    """The levels, with those of identical components rotated in every way, and shuffled.

    The rotations put each level in every position.
    """
    for at in kinds:
        own = levels[:, at]
        rotated = (np.roll(own, shift, axis=1) for shift in range(1, len(at)))
        shuffled = (rng.permuted(own, axis=1) for _ in range(4))
        for orders in (rotated, [own[:, ::-1]], shuffled):
            for order in orders:
                moved = levels.copy()
                moved[:, at] = order
                yield moved


def acts_alike(policy: Any, levels: Array, kinds: list[list[int]]) -> bool:
    """Whether permuting identical components provably permutes the policy's actions alike."""
    try:
        return isinstance(policy(Unordered(levels.copy(), kinds)), Unordered)
    except Exception:
        return False
