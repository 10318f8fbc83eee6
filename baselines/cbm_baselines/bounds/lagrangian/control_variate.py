"""A control variate for simulating components, from the values of the Lagrangian subproblems.

For any h, `cost + E h(next state) - h(state)` has the same average as the cost (proof in
docs/guarantees.md). With h the sum of the components' own relative values, most of the sampling
noise of wear cancels, including that of rare failures. What is left comes mainly from shared costs.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbm_baselines.bounds.assumptions import curvature
from cbm_baselines.bounds.lagrangian.coupling import CouplingVariable
from cbm_baselines.bounds.lagrangian.decomposition import Relaxation, obstacle, relax
from cbm_envs.interface import Array, ComponentModel, ComponentSimulator, System, per_system

SECONDS = 2.0


def has_control_variate(system: System) -> bool:
    """Whether `controlled_costs` applies."""
    if system.fidelity != "exact" or not is_decomposable(system):
        return False
    model = system.cached_model.expect(ComponentModel)
    # Otherwise the expectation would have to list the joint outcomes of all repairs.
    return model.deterministic_actions or not (model.running_cost or _repairs_vary_loads(model))


def _repairs_vary_loads(model: ComponentModel) -> bool:
    """Whether the load of a component after a repair can depend on chance."""
    for kind in model.kinds:
        loads, possible = kind.load[kind.actions.targets], kind.actions.probabilities > 0
        if (possible & (loads != loads[..., :1])).any():  # the first outcome is always possible
            return True
    return False


def is_decomposable(system: System) -> bool:
    model = system.cached_model
    return isinstance(model, ComponentModel) and obstacle(_declared_only(model)) is None


@per_system
def single_component_relaxation(system: System, discount: float | None) -> Relaxation:
    """The subproblems of one component each. No declaration is verified, so this is no bound."""
    model = _declared_only(system.cached_model.expect(ComponentModel))
    return relax(model, discount, SECONDS, size=1)


def controlled_costs(
    system: System, discount: float | None = None, values: list[Array] | None = None
) -> Callable[[Array, Array], Array]:
    """A function of observations and actions that gives a step's cost with the control variate.

    Under a `discount` it has the same expected total from the all-new state. Each component's
    `values` are by default those of its subproblem; any others also preserve the mean.
    """
    model = system.cached_model.expect(ComponentModel)
    simulator, coupling = ComponentSimulator(model), CouplingVariable(model)
    alike: dict[tuple[int, int], list[int]] = {}
    values = values or single_component_relaxation(system, discount).values
    for position, (kind, own) in enumerate(zip(model.components, values, strict=True)):
        alike.setdefault((id(kind), id(own)), []).append(position)
    tables = []
    for at in alike.values():
        kind, own = model.components[at[0]], values[at[0]] - values[at[0]][0]
        ahead = [coupling.wear(kind, bit) @ own for bit in range(1 + model.inspected)]
        tables.append((at, kind, own, np.reshape(ahead, (len(ahead), coupling.count, -1))))

    is_random = not model.deterministic_actions

    def costs(observations: Array, actions: Array) -> Array:
        levels = simulator.restore(observations)
        # Of random repairs this is one outcome. All have the same loads and inspections.
        made = simulator.decide(levels, actions, np.zeros(levels.shape) if is_random else None)
        options = simulator.options(levels, actions) if is_random else None
        load = simulator.flags("load", made.levels).sum(axis=1)
        value = (made.wait * (coupling.most + 1) + load)[:, None]  # of the coupling variable
        total, factor = made.outcome[0], (1 if discount is None else discount) ** made.outcome[1]
        for at, kind, own, ahead in tables:
            bits, after = made.inspect[:, at].astype(int), made.levels[:, at]
            if options is None:
                expected = ahead[bits, value, after]
            else:
                asked = levels[:, at], options[:, at]
                targets, weights = kind.actions.targets[asked], kind.actions.probabilities[asked]
                expected = (weights * ahead[bits[..., None], value[..., None], targets]).sum(axis=2)
                running = (weights * kind.running_cost[targets]).sum(axis=2)
                total += (running - kind.running_cost[after]).sum(axis=1)
            total += factor * expected.sum(axis=1) - own[levels[:, at]].sum(axis=1)
        return np.asarray(total)

    return costs


def _declared_only(model: ComponentModel) -> ComponentModel:
    """The model without the shared costs that cannot be decomposed."""
    state, running = (
        cost if cost and (cost.monotone or curvature(cost)) else None
        for cost in (model.state_cost, model.running_cost)
    )
    return replace(model, state_cost=state, running_cost=running)
