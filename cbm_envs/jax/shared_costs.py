"""A `SharedCost` within a JAX step: as a table where there is one, and else as a traced function.

Each form is static, and is called with its own tables, the levels and the interval's index.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cbm_envs.arrays import stack_padded
from cbm_envs.jax.tables import Table, floats, integers, select, total
from cbm_envs.models.components import ComponentModel, SharedCost
from cbm_envs.models.downtime import Downtime, DowntimeTables
from cbm_envs.simulators.shared_costs import TABULATE_UP_TO, by_count, by_state

MAX_CELLS = 1_000_000  # of a table over joint states and intervals
N_CHECKS, TOLERANCE = 256, 1e-4  # states at which a traced cost is compared with NumPy's

Form = Callable[[Any, jax.Array, Any], jax.Array]


def convert(model: ComponentModel, cost: SharedCost, n_intervals: int) -> tuple[Form, Any]:
    """The form of a cost, and its tables."""
    n_cells = model.n_states * n_intervals
    if isinstance(cost.function, Downtime) and n_cells > TABULATE_UP_TO:
        kinds, *rest = cost.function.tables
        return _downtime, DowntimeTables(integers(kinds), *map(floats, rest))
    strides = np.ones(len(model.sizes), np.int64)
    if (found := by_count(model, cost, n_intervals)) is None:
        if n_cells > MAX_CELLS:
            return _trace(model, cost, n_intervals)
        found, strides = by_state(model, cost, n_intervals), n_cells // np.cumprod(model.sizes)
        strides //= n_intervals
    terms = stack_padded([found[0][component] for component in model.components])
    return _look_up, (integers(terms * strides[:, None]), floats(found[1]))


def _look_up(tables: tuple[Table, Table], levels: jax.Array, interval: Any) -> jax.Array:
    terms, costs = tables
    return costs[interval, total(terms[np.arange(len(levels)), levels])]


def _downtime(tables: Any, levels: jax.Array, interval: Any) -> jax.Array:
    logs = total(tables.log_reliabilities[tables.kinds.whole, interval, levels])
    cost: jax.Array = tables.costs[interval] * (-jnp.expm1(logs) * tables.weights.whole).sum()
    return cost


@dataclass(frozen=True)
class _Traced:
    """The model's own function of the levels or, if there are `terms`, of their sums."""

    function: Callable[[Any, Any], Any] = field(compare=False)
    program: str = ""  # as it is compiled, constants included, by which two of them are compared

    def __call__(self, terms: Table | None, levels: jax.Array, interval: Any) -> jax.Array:
        given = levels
        if terms is not None:
            given = terms[np.arange(len(levels)), interval, levels].sum(axis=0)
        with jax.default_matmul_precision("highest"):  # a GPU's default has three digits
            costs = self.function(given[None], jnp.full(1, interval, jnp.int32))
        return jnp.asarray(costs, jnp.float32).reshape(())


def _trace(model: ComponentModel, cost: SharedCost, n_intervals: int) -> tuple[Form, Any]:
    form, terms = _Traced(cost.function), None
    if cost.sums and cost.function == cost.sums.function:
        rows = np.arange(n_intervals)
        each = map(cost.sums.table, range(len(model.sizes)))
        terms = floats(stack_padded([x[np.minimum(rows, len(x) - 1)] for x in each]))
        form = _Traced(cost.sums.outer)
    rng = np.random.default_rng(0)
    ages = np.linspace(0, 1, N_CHECKS)[:, None]  # from all new to all failed
    levels = rng.binomial(np.subtract(model.sizes, 1), ages)
    intervals = rng.integers(n_intervals, size=N_CHECKS)
    batched = jax.jit(jax.vmap(lambda x, *point: form(select(x), *point), (None, 0, 0)))
    arguments = terms, integers(levels), integers(intervals)
    refusal = (
        f"the shared cost {cost.name!r} has too many states for a table (over {MAX_CELLS:,}), and "
        "{}. Write it with operators and array methods alone, or as `Sums` that count"
    )
    try:
        lowered = batched.lower(*arguments)
    except Exception as error:
        raise ValueError(refusal.format("JAX cannot trace its function")) from error
    expected = cost(levels, intervals)
    allowed = TOLERANCE * (abs(expected) + np.median(abs(expected)))
    if not (abs(np.asarray(lowered.compile()(*arguments)) - expected) <= allowed).all():
        raise ValueError(refusal.format("its function gives other values in 32 bits"))
    return _Traced(form.function, lowered.as_text()), terms
