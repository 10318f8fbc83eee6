"""A block's minimisation over its maintenance options, one component at a time.

With q the cost-to-go of the post-decision state, and `left` the capacity that is still free,

    q_i(x, left) = min over the options a of component i of
                   cost(x_i, a) + multiplier * work(x_i, a) + E q_(i+1)(y, left - work(x_i, a)),

where y is x with the outcome of a in place of x_i. For certain outcomes that is the exact minimum
over joint actions. With random repairs, a component's option is chosen after the outcomes of the
earlier ones are known. That is an information relaxation: it is at most the exact minimum, which
is all that a lower bound needs, and its time does not double with each component.
"""

from typing import Any, NamedTuple

import numpy as np

from cbm_baselines.bounds.lagrangian.options import Options, options_of
from cbm_baselines.bounds.lagrangian.sizing import n_layers
from cbm_baselines.bounds.lagrangian.state_spaces import Space
from cbm_envs.interface import NOTHING, Array, Component
from cbm_envs.runtime.compiler import compiled


class _Slot(NamedTuple):
    """One component's options, for the states of the block."""

    options: Options
    levels: Array  # [state]
    successors: Array  # [option - 1, state, outcome]; doing nothing keeps the state


class GroupMinimum(NamedTuple):
    """The minimisers within one group of components. Arrays are `[interval, left, state]`."""

    setup: int  # the number of the group's set-up cost
    pays: Array  # whether to pay it
    options: dict[int, Array]  # by slot, if it is paid


class Outcomes(NamedTuple):
    """Where a policy's maintenance leads from each state: to one or more *ends*.

    Attributes:
        factors: Sparse matrices, whose product has the probabilities `[state, end]`. Without any,
            each state has one end, with its own number.
        post_states, intervals, joins: For each end, its post-decision state, and the inspection
            interval and the choice to join a set-up that led to it.
        work: `[state]`, the expected units of capacity that are used.
        setups: `[state, set-up]`, the probability of paying each group's set-up cost.
    """

    factors: list[Any]
    post_states: Array
    intervals: Array
    joins: Array
    work: Array
    setups: Array

    def push(self, mass: Array) -> Array:
        """From mass on the states to mass on the ends."""
        for factor in self.factors:
            mass = mass @ factor
        return mass


def expect(factors: list[Any], of_ends: Array) -> Array:
    """For each state, the expectation of numbers, or of rows, that are given for each end."""
    for factor in reversed(factors):
        of_ends = factor @ of_ends
    return of_ends


class Maintenance:
    """The options of a block's `components`, of which at most `capacity` are served at a step.

    Attributes:
        idle_costs: `[state]`, infinite where maintenance is forced, and else 0.
    """

    def __init__(self, components: list[Component], space: Space, capacity: int | None) -> None:
        self._slots = [_slot_of(x, slot, space) for slot, x in enumerate(components)]
        self._n_layers = n_layers(capacity, len(components))
        # What a unit of work takes from `left`: nothing, if the block cannot exceed the capacity.
        self._unit = int(self._n_layers > 1)
        self._groups: dict[int, list[int]] = {}
        for slot, component in sorted(enumerate(components), key=lambda x: x[1].group):
            self._groups.setdefault(1 + component.group, []).append(slot)
        skipping = [x.options.costs[NOTHING, x.levels] for x in self._slots]
        self._skipping = {x: sum(skipping[i] for i in at) for x, at in self._groups.items()}
        self.idle_costs: Array = np.sum(skipping, axis=0)
        self.is_certain = all(x.options.is_certain for x in self._slots)

    def minimise(
        self, q: Array, setups: Array, on_work: Array, choose: bool
    ) -> tuple[Array, list[GroupMinimum]]:
        """The least cost plus `q[interval, post-decision state]`, and what to `choose` for it.

        `setups` are the shares of set-up costs, and `on_work` the multiplier for each interval.
        """
        q, minima = q[:, None].repeat(self._n_layers, axis=1), []
        for setup, slots in self._groups.items():
            within, chosen = q, {}
            # Maintenance sorts lumped components anew, which moves only the earlier slots.
            for slot in reversed(slots):
                later, within, options = within, np.empty(q.shape), np.empty(q.shape, np.int16)
                _minimise_slot(self._slots[slot], later, on_work, self._unit, within, options)
                if choose:
                    chosen[slot] = options
            within += setups[setup]
            q += self._skipping[setup]
            if choose:
                minima.append(GroupMinimum(setup, within < q, chosen))
            np.minimum(q, within, out=q)
        return q[:, -1], minima

    def follow(
        self, minima: list[GroupMinimum], intervals: Array, joins: Array, n_setups: int
    ) -> Outcomes:
        """Apply the minimisers in each state that `joins` a set-up, at its inspection interval."""
        n, factors = len(joins), list[Any]()
        states, left = np.arange(n), np.full(n, self._n_layers - 1)
        work, setups = np.zeros(n), np.zeros((n, n_setups))
        for group in reversed(minima):
            pays = joins & group.pays[intervals, left, states]
            setups[:, group.setup] = expect(factors, 1.0 * pays)
            for slot, chosen in reversed(group.options.items()):
                options, levels, successors = self._slots[slot]
                option = chosen[intervals, left, states] * pays
                at = option, levels[states]
                work += expect(factors, options.work[at])
                left = left - self._unit * options.work[at]
                reached = successors[option - 1, states]
                reached[option == NOTHING] = states[option == NOTHING, None]
                if options.is_certain:
                    states = reached[:, 0]
                    continue
                probabilities = options.probabilities[at]
                probabilities[option == NOTHING] = np.arange(reached.shape[1]) == 0
                kept = intervals, left, joins, pays
                factor, origins, states = _merge(kept, reached, probabilities)
                intervals, left, joins, pays = (x[origins] for x in kept)
                factors.append(factor)
        return Outcomes(factors, states, intervals, joins, work, setups)


def _slot_of(component: Component, slot: int, space: Space) -> _Slot:
    options, levels, after = options_of(component), space.levels[:, slot], space.levels.copy()
    n_options, _, n_outcomes = options.targets.shape
    successors = np.empty((n_options - 1, len(levels), n_outcomes), np.int32)
    for row, outcome in np.ndindex(n_options - 1, n_outcomes):
        after[:, slot] = options.targets[row + 1, levels, outcome]
        successors[row, :, outcome] = space.cells(after)
    return _Slot(options, levels.astype(np.int32), successors)


def _merge(
    kept: tuple[Array, ...], reached: Array, probabilities: Array
) -> tuple[Any, Array, Array]:
    """Number the outcomes `[end, outcome]` that differ in the state `reached` or in what is `kept`.

    Returns the matrix `[end, new end]`, and for each new end one that leads to it, and its state.
    """
    from scipy.sparse import csr_array

    rows, outcomes = probabilities.nonzero()
    parts = [*(x[rows].astype(np.int64) for x in kept), reached[rows, outcomes]]
    keys = np.ravel_multi_index(parts, [x.max() + 1 for x in parts])
    _, firsts, columns = np.unique(keys, return_index=True, return_inverse=True)
    entries = probabilities[rows, outcomes], (rows, columns)
    return csr_array(entries, (len(reached), len(firsts))), rows[firsts], parts[-1][firsts]


@compiled
def _minimise_slot(
    slot: _Slot, later: Array, on_work: Array, unit: int, least: Array, chosen: Array
) -> None:
    """The module's recursion for one component. Arrays are `[interval, left, state]`."""
    options = slot.options
    for interval in range(later.shape[0]):
        for left in range(later.shape[1]):
            for state in range(later.shape[2]):
                level, best = slot.levels[state], NOTHING
                lowest = later[interval, left, state] + options.costs[NOTHING, level]
                for option in range(1, len(options.costs)):
                    work = options.work[option, level]
                    rest = left - unit * work
                    if rest < 0:
                        continue
                    total = options.costs[option, level] + on_work[interval] * work
                    for outcome in range(slot.successors.shape[2]):
                        ahead = later[interval, rest, slot.successors[option - 1, state, outcome]]
                        total += options.probabilities[option, level, outcome] * ahead
                    if total < lowest:
                        lowest, best = total, option
                least[interval, left, state], chosen[interval, left, state] = lowest, best
