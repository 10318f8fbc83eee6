"""The step of a `ComponentModel`, from the tables of `component_step` and `maintenance_step`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cbm_envs.jax import shared_costs
from cbm_envs.jax.dynamics import Dynamics, Outcome
from cbm_envs.jax.sampling import Fixed, draw, survival
from cbm_envs.jax.tables import floats, integers, total
from cbm_envs.models.components import ComponentModel
from cbm_envs.simulators.component_tables import PartRows, first_effects, with_wear, without_wear
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.simulators.maintenance_step import maintenance_tables

OWN_PARTS = ("preventive", "corrective", "running", "inspection")
MAINTAINED, INSPECTED = 1, 2  # the bits of the set-ups that an effect incurs
FEW = 32  # up to so many components or groups, comparing all pairs beats sorting or scattering


class Requests(NamedTuple):
    """The tables of a capacity and of repairs."""

    capacity: Any
    priority: Any  # [effect]
    repair_cost: Any  # [effect]
    outcome_row: Any  # [effect]
    outcomes: Fixed  # [row, outcome]
    shifts: Any  # [row, outcome]


class ComponentTables(NamedTuple):
    first_effect: Any  # [component]
    interval_stride: Any  # [component]
    load_stride: Any  # [component]; empty if there are no loads
    group: Any  # [component]
    # [effect, 5]: the post-decision level, the load, the row of wear, the set-ups incurred, and the
    # bits of the float32 cost. One look-up of a row is much quicker than one in each of five tables
    effects: Any
    parts: dict[str, Any]  # [effect], of that cost
    requests: Requests | None
    wear: Fixed  # [row, outcome]
    jumps: Any  # [row, outcome]
    durations: Any  # [interval]
    step_cost: Any
    setup_costs: Any  # [maintain or inspect]
    group_setup_costs: Any  # [maintain or inspect, group]
    shared: dict[str, Any]  # by the name of the cost
    shown: Any  # [entry of an observation, its component's level]; None if that is the level
    masks: Any  # [value of an action entry, its component's level]


class Shared(NamedTuple):
    name: str
    form: shared_costs.Form
    before: bool  # whether it is charged on the levels before the action


@dataclass(frozen=True)
class ComponentDynamics(Dynamics):
    """The state is the levels. Noise is a number per component, and with repairs a second one."""

    sizes: tuple[int, ...]
    inspected: bool
    has_intervals: bool
    has_repairs: bool
    shared_costs: tuple[Shared, ...]

    @property
    def n_draws(self) -> int:
        return len(self.sizes) * (1 + self.has_repairs)

    def start(self, tables: ComponentTables, noise: Fixed) -> jax.Array:
        return jnp.zeros(len(self.sizes), jnp.int32)

    def observe(self, tables: ComponentTables, state: jax.Array) -> jax.Array:
        if tables.shown is None:
            return state
        entries = np.arange(len(self.observation_sizes))
        shown: jax.Array = tables.shown[entries, jnp.tile(state, len(entries) // len(state))]
        return shown

    def masks(self, tables: ComponentTables, state: jax.Array) -> jax.Array:
        owners = (np.arange(len(self.action_sizes)) % len(state)).repeat(self.action_sizes)
        masks: jax.Array = tables.masks[np.arange(len(owners)), state[owners]]
        return masks

    def step(
        self, tables: ComponentTables, state: jax.Array, action: jax.Array, noise: Fixed
    ) -> tuple[jax.Array, Outcome]:
        n = len(self.sizes)
        interval = action[-1] if self.has_intervals else 0
        chosen, outcome = self._choose_effects(tables, state, action, noise.part(slice(n, None)))
        after, load, wear_row, incurs, cost_bits = tables.effects[chosen].T
        own_cost = total(jax.lax.bitcast_convert_type(cost_bits, jnp.float32))

        outcome["setup"] = self._setup_cost(tables, incurs)
        for name, form, before in self.shared_costs:
            point = (state, 0) if before else (after, interval)
            outcome[name] = form(tables.shared[name], *point)
        so_far = sum(cost for name, cost in outcome.items() if name != "dropped")
        outcome["cost"] = so_far + own_cost + tables.step_cost.whole
        outcome["duration"] = tables.durations[interval]
        # These are compiled away unless the caller reads them.
        own = {name: total(costs[chosen]) for name, costs in tables.parts.items()}
        own["inspection"] += tables.step_cost.whole

        row = wear_row + interval * tables.interval_stride.whole
        if tables.load_stride.shape != (0,):
            row += total(load) * tables.load_stride.whole
        jumps = tables.jumps[row, draw(tables.wear, (row,), noise.part(slice(n)))]
        levels = jnp.clip(after + jumps, 0, integers(self.sizes) - 1)
        return levels, {key: (own | outcome)[key] for key in self.info_keys}

    def _choose_effects(
        self, tables: ComponentTables, levels: jax.Array, action: jax.Array, noise: Fixed
    ) -> tuple[jax.Array, Outcome]:
        """Each component's entry of the effects, once requests are served and repairs are drawn."""
        n, requests = len(self.sizes), tables.requests
        n_options, options = integers(self.action_sizes[:n]), action[:n]
        chosen = tables.first_effect.whole + 2 * n_options * levels + options
        if self.inspected:
            chosen += n_options * action[n:]
        outcome: Outcome = {}
        if requests and "dropped" in self.info_keys:
            priorities = requests.priority[chosen]
            dropped = (priorities > 0) & (_ranks(priorities) >= requests.capacity.whole)
            chosen -= dropped * options
            outcome["dropped"] = dropped.sum(dtype=jnp.float32)
        if requests and self.has_repairs:
            outcome["repair"] = total(requests.repair_cost[chosen])
            row = requests.outcome_row[chosen]
            chosen += requests.shifts[row, draw(requests.outcomes, (row,), noise)]
        return chosen, outcome

    def _setup_cost(self, tables: ComponentTables, incurs: jax.Array) -> jax.Array:
        groups, n_groups = tables.group.whole, tables.group_setup_costs.shape[1]
        cost = jnp.zeros((), jnp.float32)
        for kind, bit in enumerate((MAINTAINED, INSPECTED)[: 1 + self.inspected]):
            own = (incurs & bit) > 0
            if n_groups <= FEW:
                in_group = (own & (groups == np.arange(n_groups)[:, None])).any(axis=1)
            else:
                in_group = jnp.zeros(n_groups, bool).at[groups].max(own)
            cost += own.any() * tables.setup_costs[kind]
            cost += total(in_group * tables.group_setup_costs[kind])
        return cost


def _ranks(priorities: jax.Array) -> jax.Array:
    """How many are served before each: those of higher priority, then of lower position."""
    if len(priorities) > FEW:
        return jnp.argsort(jnp.argsort(-priorities, stable=True))
    earlier = np.tri(len(priorities), k=-1, dtype=np.int32)
    return (priorities + earlier > priorities[:, None]).sum(axis=1)


def convert(simulator: ComponentSimulator) -> tuple[ComponentDynamics, ComponentTables]:
    model = simulator.model
    source = with_wear(model, without_wear(model, PartRows(-1, -1, -1, -1), None))
    members, effects = source.members[np.argsort(source.members["position"])], source.effects
    shared, shared_tables = [], {}
    for cost, before in ((model.state_cost, True), (model.running_cost, False)):
        if cost:
            n_intervals = 1 if before else len(model.durations)
            form, shared_tables[cost.name] = shared_costs.convert(model, cost, n_intervals)
            shared.append(Shared(cost.name, form, before))
    incurs = MAINTAINED * effects["replaced"] + INSPECTED * effects["inspected"]
    cost_bits = floats(sum(effects[name] for name in OWN_PARTS)).view(np.int32)
    columns = effects["level"], effects["load"], effects["wear_row"], incurs, cost_bits
    most = max(model.sizes)
    shown = simulator.observe(np.minimum(np.arange(most)[:, None], np.subtract(model.sizes, 1)))
    dynamics = ComponentDynamics(
        observation_sizes=tuple(simulator.observation_sizes.tolist()),
        action_sizes=tuple(simulator.action_sizes.tolist()),
        info_keys=simulator.info_keys,
        sizes=model.sizes,
        inspected=model.inspected,
        has_intervals=model.waits is not None,
        has_repairs=model.has_repairs,
        shared_costs=tuple(shared),
    )
    return dynamics, ComponentTables(
        first_effect=integers(members["first_effect"]),
        interval_stride=integers(members["interval_stride"]),
        load_stride=integers(members["load_stride"] if model.total_load else []),
        group=integers([component.group for component in model.components]),
        effects=integers(np.column_stack(columns)),
        parts={name: floats(effects[name]) for name in OWN_PARTS},
        requests=_requests(model) if model.capacity or model.has_repairs else None,
        wear=survival(source.wear["cdf"]),
        jumps=integers(source.wear["jump"].clip(-most, most)),
        durations=floats(model.durations),
        step_cost=floats(model.step_cost),
        setup_costs=floats([model.setup_cost, model.inspection_setup_cost]),
        group_setup_costs=floats(model.group_setups),
        shared=shared_tables,
        shown=integers(shown.T) if shown.shape[1] > len(model.sizes) else None,
        masks=simulator.masks(shown).T,
    )


def _requests(model: ComponentModel) -> Requests:
    source = maintenance_tables(model, first_effects(model))
    return Requests(
        capacity=integers(source.capacity[0]),
        priority=integers(source.requests["priority"]),
        repair_cost=floats(source.requests["repair_cost"]),
        outcome_row=integers(source.requests["outcome_row"]),
        outcomes=survival(source.outcomes["cdf"]),
        shifts=integers(source.outcomes["shift"]),
    )
