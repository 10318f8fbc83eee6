"""The factored operators for a capacity or random repairs, whose options are chosen jointly.

The mode (inspections, or the interval) is chosen before the outcome of any repair is known. So

    W_mode(y) = its cost + running costs(y) + discount * E[v | y]
    T v(x)    = state cost(x) + min over modes of F(W_mode, capacity)(x),

with the minimum F over feasible joint options from `option_search`. A request beyond the capacity
is cut down to a feasible one, so no action does better than these.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from cbm_baselines.dp.operators.base import NO_DECISIONS, Best, Criterion
from cbm_baselines.dp.operators.counts import CountOperator
from cbm_baselines.dp.operators.factored import (
    EMPTY,
    FactoredOperator,
    Interval,
    finish,
    has_mode_costs,
)
from cbm_baselines.dp.operators.option_search import OptionAxis, OptionSearch
from cbm_baselines.dp.operators.pending_repairs import PendingRepairs, Resolution
from cbm_baselines.dp.operators.product import ProductOperator
from cbm_baselines.dp.operators.simplex import Simplex
from cbm_baselines.dp.operators.stencil import StencilOperator
from cbm_envs.interface import Array, ComponentModel
from cbm_envs.runtime.threads import over_range


def option_search(model: ComponentModel, lumped: bool, n_modes: int) -> OptionSearch:
    """The search on the axes of a count operator if `lumped`, and else of a product operator."""
    if lumped:
        kinds = model.kinds.items()
        axes = [OptionAxis(model, at, Simplex(kind.n_levels - 1, len(at))) for kind, at in kinds]
    else:
        axes = [OptionAxis(model, [i], None) for i in range(len(model.components))]
    return OptionSearch(model, axes, n_modes)


class JointOptions(FactoredOperator):
    """Replaces a factored operator's minimum over options, and keeps its states and its wear."""

    def __init__(self, model: ComponentModel) -> None:
        super().__init__(model)  # type: ignore[call-arg]
        self.search = option_search(model, isinstance(self, CountOperator), len(self.modes))
        self._n_codes = self.search.n_codes
        if self.n_decisions >= 2**63:
            raise ValueError("there are too many joint options to number: lower the capacity")
        self._pending = None
        if not model.deterministic_actions:
            self._pending = PendingRepairs(self, [axis.positions for axis in self.search.axes])
            # Each average over a repair's outcomes adds a rounding error per term.
            n_terms = sum(part.actions.targets.shape[2] for part in model.components)
            self.rounding += n_terms * float(np.finfo(float).eps)

    def encode(self, levels: Array, options: Array) -> Array:
        codes = np.zeros(len(levels), np.int64)
        for axis, place in zip(self.search.axes, self.search.places, strict=True):
            codes += place * axis.encode(levels[:, axis.positions], options[:, axis.positions])
        return codes

    def decode(self, levels: Array, codes: Array) -> Array:
        options = np.empty(levels.shape, np.int64)
        for axis, place in zip(self.search.axes, self.search.places, strict=True):
            digits = codes // place % axis.n_codes
            options[:, axis.positions] = axis.decode(levels[:, axis.positions], digits)
        return options

    def backup(
        self, values: Array, criterion: Criterion, residual: Array, decisions: Array | None = None
    ) -> Array | None:
        found = Best(residual, NO_DECISIONS if decisions is None else decisions)
        ahead, best, weights = self.buffer("stay"), found, EMPTY
        if len(self.modes) > 1:
            best = Best(self.buffer("act"), np.empty_like(found.decisions))
            weights = self.buffer("weights")
        for mode, duration in enumerate(np.resize(self.durations, len(self.modes)).tolist()):
            self._after_wear(values, mode, criterion.discount_factor(duration), ahead, best.totals)
            self.search.minimise(ahead, best, self.buffer)
            best.decisions[:] += mode
            terms = Interval(0.0, criterion.weight(duration), mode == 0)
            task = partial(finish, values, best, best, self.state_costs, terms, found, weights)
            over_range(task, len(values), len(values))
        return weights if len(self.durations) > 1 else None

    def outcome(self, observations: Array, actions: Array) -> tuple[Array, Array, Array]:
        if self._pending is None:
            return super().outcome(observations, actions)
        model, levels = self.model, self.simulator.restore(observations)
        # Of all that is decided, only the levels and their running costs depend on the outcome.
        sample = self.simulator.decide(levels, actions.astype(float), np.zeros(levels.shape))
        options = self.simulator.options(levels, actions)
        post_states = self._pending.after(levels, options, self._modes_of(sample))
        running = "running", model.running_cost and model.running_cost.name
        paid = [2 + i for i, name in enumerate(self.simulator.parts) if name not in running]
        costs = sample.outcome[paid].sum(axis=0)
        if len(paid) < len(self.simulator.parts):
            costs += self._pending.resolve(post_states).expect(self._running_costs)
        return post_states, costs, sample.outcome[1]

    def lookahead(self, values: Array) -> Callable[[Array], Array]:
        look, pending = super().lookahead(values), self._pending
        if pending is None:
            return look
        return lambda x: pending.resolve(x.ravel()).expect(look).reshape(x.shape)

    def resolve_repairs(self, post_states: Array) -> Resolution:
        """How post-decision states turn into those in which every repair's outcome is known."""
        return self._pending.resolve(post_states) if self._pending else Resolution([], post_states)

    def rows(self, post_states: Array) -> Any:
        if self._pending is None or self._pending.are_certain(post_states):
            return super().rows(post_states)
        return self._pending.resolve(post_states).expect(super().rows)

    def successors(self, post_states: Array) -> Array:
        if self._pending is not None:
            post_states = self._pending.resolve(post_states).certain
        return super().successors(post_states)

    def _cells_from(self, states: Array) -> Array:
        return self.search.reach(states)

    def release(self) -> None:
        super().release()
        if self._pending is not None:
            self._pending.release()

    @cached_property
    def mode_costs(self) -> Array | None:
        """The costs after maintenance, `[mode, cell]`; infinite without a forced inspection.

        A level that forces a replacement is not barred, because a repair may lead to it.
        """
        model = self.model
        if not has_mode_costs(model):
            return None
        table = np.empty((len(self.modes), self.n_states))
        for part, levels in self.all_levels():
            must_inspect = self.simulator.flags("must_inspect", levels) & model.inspected
            for mode, choice in enumerate(self.modes):
                costs = model.step_cost + self._running_at(levels, mode)
                costs += self._inspection_cost(choice > 0) if model.inspected else 0
                table[mode, part] = np.where((must_inspect > choice).any(axis=1), np.inf, costs)
        return table

    def _inspection_cost(self, inspected: Array) -> float:
        model = self.model
        parts = [part for part, bit in zip(model.components, inspected, strict=True) if bit]
        setups = model.group_setups[1, list({part.group for part in parts})].sum()
        own = sum(part.inspection_cost for part in parts)
        return float(own + setups + model.inspection_setup_cost * bool(parts))

    def _running_at(self, levels: Array, modes: Any) -> Array:
        costs = self.simulator.flags("running_cost", levels).sum(axis=1)
        if self.model.running_cost:
            costs += self.model.running_cost(levels, 0 if self.model.inspected else modes)
        return np.asarray(costs)

    def _running_costs(self, post_states: Array) -> Array:
        modes, cells = np.divmod(post_states, self.n_states)
        return self._running_at(self.levels(cells), modes)


class JointProductOperator(JointOptions, ProductOperator):
    """With an axis for each component."""


class JointStencilOperator(JointOptions, StencilOperator):
    """With sparse rows."""


class JointCountOperator(JointOptions, CountOperator):
    """With identical components lumped."""
