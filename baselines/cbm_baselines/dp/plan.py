"""Choosing a Bellman operator by a model's structure, and sizing it before allocating it."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cbm_baselines.dp.acceleration import history_bytes
from cbm_baselines.dp.operators.base import BellmanOperator
from cbm_baselines.dp.operators.counts import CountOperator, n_boxes
from cbm_baselines.dp.operators.factored import LEVELS_AT_ONCE, has_mode_costs
from cbm_baselines.dp.operators.joint_options import (
    JointCountOperator,
    JointOptions,
    JointProductOperator,
    JointStencilOperator,
    option_search,
)
from cbm_baselines.dp.operators.option_search import needs_search
from cbm_baselines.dp.operators.product import ProductOperator, load_runs
from cbm_baselines.dp.operators.random_repairs import RandomRepairOperator, n_useful_actions
from cbm_baselines.dp.operators.renewal import RenewalOperator
from cbm_baselines.dp.operators.stencil import STORED_UP_TO, StencilOperator
from cbm_baselines.dp.operators.tabular import TabularOperator
from cbm_baselines.dp.symmetry import costs_are_symmetric
from cbm_envs.interface import (
    Component,
    ComponentModel,
    Model,
    NoisyModel,
    RenewalModel,
    TableModel,
)
from cbm_envs.runtime.memory import format_count, require_memory
from cbm_envs.runtime.threads import n_threads

ADVICE = (
    "Use fewer components or levels, or make components identical. Or do without the optimum: "
    "evaluate() and `cbm bench` score against a lower bound or the best known policy."
)
# Beyond this, a model is refused or listed without a look at its wear tables, which may be large.
HOPELESS = 10**9
TYPICAL_SWEEPS = 50
# The time of a whole solve on one core, per unit of `Plan.work`. The keys are `Solution.method`.
SECONDS_PER_WORK = {
    "product": 5e-8,
    "counts": 3e-8,
    "stencil": 5e-8,
    "lattice": 2e-7,
    "table": 1e-6,
    "sites": 5e-8,
    "repairs": 2e-8,
}


class Plan(NamedTuple):
    """A Bellman operator that is yet to be built by `make`, and what it will take.

    `name` becomes `Solution.method`. `work` is roughly the number of arithmetic operations in one
    sweep, and `n_bytes` the peak memory of a solve. `speedup` is what a whole solve gains from a
    quicker method that proposes the values.
    """

    name: str
    n_states: int
    n_bytes: int
    work: int
    make: Callable[[], BellmanOperator]
    speedup: float = 1

    def require_memory(self, extra_bytes: int = 0) -> None:
        what = f"Solving {format_count(self.n_states)} states"
        require_memory(self.n_bytes + extra_bytes, what, ADVICE)

    def build(self) -> BellmanOperator:
        self.require_memory()
        return self.make()

    def seconds(self, sweeps: int | None = None) -> float:
        """The time of a solve, or of so many sweeps, good to a factor of about 3."""
        share = 1 / self.speedup if sweeps is None else sweeps / TYPICAL_SWEEPS
        return share * self.work * SECONDS_PER_WORK[self.name] / math.sqrt(n_threads(self.work))


def plan(model: Model, *, counts: bool = True, quick: bool = False) -> Plan:
    """The cheapest Bellman operator for a model.

    `counts` allows symmetry reduction. `quick` estimates the size without building wear tables or
    checking symmetry, so do not build from such a plan.
    """
    n = model.n_states
    if model.sites:
        return _sites_plan(model, counts, quick)
    if isinstance(model, TableModel):
        entries = model.transitions.nnz
        n_bytes = 500 * n + 40 * model.costs.size + 40 * entries // model.costs.shape[1]
        return Plan("table", n, n_bytes, entries, partial(TabularOperator, model))
    if isinstance(model, RenewalModel):
        n_bytes = n * (50 + 8 * len(model.names))
        work = n * model.probabilities.size
        return Plan("lattice", n, n_bytes, work, partial(RenewalOperator, model), 20)
    if isinstance(model, NoisyModel):
        work = 20 * n * math.prod(n_useful_actions(part.transitions) for part in model.parts)
        n_bytes = 8 * n * (8 + len(model.sizes)) + history_bytes(n, False)
        return Plan("repairs", n, n_bytes, work, partial(RandomRepairOperator, model))
    return _factored_plan(model.expect(ComponentModel), counts, quick)


def _sites_plan(model: Model, counts: bool, quick: bool) -> Plan:
    """Sites are solved one by one, unless they compete for crews. They have no joint operator."""

    def refuse() -> BellmanOperator:
        raise ValueError("the joint states of a multi-site system are never listed: use its sites")

    distinct = {id(site): site.cached_model for site in model.sites}.values()
    plans = [plan(own, counts=counts, quick=quick) for own in distinct]
    work = HOPELESS**2 if model.crews_bind else sum(own.work for own in plans)
    return Plan("sites", model.n_states, max(own.n_bytes for own in plans), work, refuse)


def _factored_plan(model: ComponentModel, counts: bool, quick: bool) -> Plan:
    n = model.n_states
    if counts and _countable(model):
        counted = _with_search(_count_plan(model), model, len(model.durations), JointCountOperator)
        if quick:
            return counted
        # No operator is smaller, so a hopeless model is refused before the slow checks below.
        counted.require_memory()
        if _may_count(model):
            return counted
    n_modes = 2 ** len(model.components) if model.inspected else len(model.durations)
    n_bytes = _factored_bytes(model, n, n_modes)
    runs = {kind: len(load_runs(kind)) for kind in model.kinds}
    if max(runs.values()) > 4:
        width = 2 ** len(model.components)
        if not quick and n < HOPELESS:
            width = math.prod(_mean_width(model, k) ** len(at) for k, at in model.kinds.items())
        is_lean = n > STORED_UP_TO and n_modes == 1 and not needs_search(model)
        n_bytes += n * (40 + int(width) * 8 if is_lean else 400 + int(width) * 12 * (2 + n_modes))
        work, make = 20 * n * int(width), partial(StencilOperator, model)
        found = Plan("stencil", n, n_bytes, work, make, 2 if is_lean else 1)
        return _with_search(found, model, n_modes, JointStencilOperator)
    # Boxes of constant load overlap where they read: working levels lead to failed ones too.
    read = math.prod((k.n_levels + runs[k] - 1) ** len(at) for k, at in model.kinds.items())
    work = n_modes * read * sum(min(size, 20) for size in model.sizes) // 3
    spare = 8 * n * max(0, 2 * n_threads(work) - model.sizes[0]) // model.sizes[0]
    found = Plan(
        "product", n, n_bytes + spare, work, partial(ProductOperator, model), _speedup(n_modes)
    )
    return _with_search(found, model, n_modes, JointProductOperator)


def _with_search(
    plain: Plan, model: ComponentModel, n_modes: int, joint: type[JointOptions]
) -> Plan:
    """The plan for the operator `joint` in place of the `plain` one, if the model needs that."""
    lumped = joint is JointCountOperator
    if not (needs_search(model) or (lumped and model.has_repairs)):
        return plain
    if plain.n_states > HOPELESS:
        return plain._replace(make=partial(joint, model))
    search = option_search(model, lumped, n_modes)
    work, n_numbers = search.size()
    n_bytes = plain.n_bytes + 10 * n_numbers
    n_bytes += sum(4 * axis.kind.n_levels * axis.sizes[-2] for axis in search.axes)
    work = plain.work + n_modes * work
    return plain._replace(n_bytes=n_bytes, work=work, make=partial(joint, model), speedup=1)


def _factored_bytes(model: ComponentModel, n: int, n_modes: int) -> int:
    """The memory for values, residuals, totals, cost tables and the acceleration's history."""
    per_state = 24 + bool(model.state_cost) + 8 * n_modes * has_mode_costs(model)
    per_state += 16 * (n_modes > 1) + 8 * any(model.group_setup_cost)
    wear = sum(30 * size**2 for size in model.sizes) * len(model.durations)
    chunk = 32 * min(n * len(model.components), LEVELS_AT_ONCE)  # while costs are tabulated
    return n * per_state + history_bytes(n, low_memory=n_modes == 1) + wear + chunk


def _mean_width(model: ComponentModel, kind: Component) -> float:
    """The mean number of levels that can follow one level of a component."""
    return float(np.count_nonzero(model.wear_of(kind).probabilities, axis=-1).mean())


def _count_plan(model: ComponentModel) -> Plan:
    n, read, passes = 1, 1, 0
    for kind, at in model.kinds.items():
        size, levels = math.comb(len(at) + kind.n_levels - 1, len(at)), kind.n_levels
        pairs = math.comb(levels, 2)
        n *= size
        read *= math.comb(len(at) + levels, levels) if kind.load.any() else size
        passes += pairs * (2 + len(at) // levels)
    n_modes = len(model.durations)
    n_bytes = _factored_bytes(model, n, n_modes) + 8 * n * (n_boxes(n) - 1)
    work = n_modes * read * passes
    return Plan("counts", n, n_bytes, work, partial(CountOperator, model), _speedup(n_modes))


def _speedup(n_modes: int) -> float:
    """`Plan.speedup` for products and counts: a rough figure, which only time estimates use."""
    return 3 if n_modes == 1 else 1


def _countable(model: ComponentModel) -> bool:
    """Whether lumping pays, and is possible as far as the small tables tell."""
    for kind in model.kinds:
        working = kind.load[0] * (np.arange(kind.n_levels) < kind.n_levels - 1)
        if kind.inspected or kind.replaced_to.any() or (kind.load != working).any():
            return False
    # A count sweep has a pass per pair of levels, and costs more per state.
    saving = math.log(model.n_states) - math.log(_count_plan(model).n_states)
    levels = max(model.sizes)
    alike = len(model.kinds) == 1 and len(model.components) > 1 and levels <= 8
    return alike or saving > math.log(max(8, levels / 2))


def _may_count(model: ComponentModel) -> bool:
    """The conditions that take longer to check: wear never heals, and costs are symmetric."""
    wears = map(model.wear_of, model.kinds)
    heals = any(((wear.jumps < 0) & (wear.probabilities > 0)).any() for wear in wears)
    return not heals and costs_are_symmetric(model)
