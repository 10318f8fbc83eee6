"""With a capacity and repairs: lower bound <= optimum <= the cost of each reference policy."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from capacity_models import Dense, RandomRepairs, options_by_definition
from cbm_baselines import lower_bound, solve
from cbm_baselines.bounds.continuous import increments
from cbm_baselines.bounds.continuous.methods import hidden_wear_policies
from cbm_baselines.bounds.direct import solve_directly
from cbm_baselines.bounds.lagrangian import block
from cbm_baselines.bounds.lagrangian.control_variate import (
    controlled_costs,
    has_control_variate,
    single_component_relaxation,
)
from cbm_baselines.bounds.lagrangian.decomposition import lagrangian_bound
from cbm_baselines.bounds.lagrangian.inspected import InspectedBlock
from cbm_baselines.bounds.lagrangian.low_memory import LowMemoryBlock
from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis
from cbm_baselines.bounds.pomdp.alpha_vectors import JointPOMDP
from cbm_baselines.bounds.pomdp.bracket import bracket
from cbm_baselines.bounds.pomdp.controller_bound import prove
from cbm_baselines.bounds.pomdp.decomposition import block_bound
from cbm_baselines.bounds.pomdp.lagrangian_policy import LagrangianPolicy
from cbm_baselines.dp.objective import Objective
from cbm_baselines.dp.operators.base import Criterion
from cbm_baselines.dp.policy_evaluation import exact_rate
from cbm_baselines.references.learning import learn
from cbm_envs import Component, Repair, Wear
from cbm_envs.systems.series import Series
from instances import instance, make
from noisy_instances import Joint, Noisy
from random_models import COSTS, Given, random_system

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")


def system_named(name, **parameters):
    return make(name, **parameters).unwrapped.system


def least_cost(model, discount):
    return solve(Given(given=model), discount=discount).upper / (1 - (discount or 0))


def declared(seed):
    """A model of `RandomRepairs`, whose shared costs are monotone but do not say so."""
    model = RandomRepairs(seed=seed).cached_model
    costs = {name: getattr(model, name) for name in ("state_cost", "running_cost")}
    return replace(model, **{name: replace(x, monotone=True) for name, x in costs.items() if x})


def with_options(model, seed):
    """The model with a capacity, and with cheap repairs that may also do harm."""
    rng, kinds = np.random.default_rng(seed), {}
    for kind in model.kinds:
        kinds[kind] = own = copy.copy(kind)
        rows = rng.dirichlet(np.arange(kind.n_levels, 0, -1.0), kind.n_levels)
        rows *= kind.must_inspect == kind.must_inspect[0]
        own.repairs = (Repair(rng.random(), rows / rows.sum(axis=1, keepdims=True)),)
        vars(own).pop("actions", None)
    return replace(model, components=[kinds[x] for x in model.components], capacity=1 + seed % 2)


def bound_of_block(kind_of_block, model, discount, weights=None, size=None):
    basis = MultiplierBasis(model, Criterion.of(discount))
    kinds = tuple(kind for kind, at in enumerate(basis.kinds) for _ in at)[:size]
    first = basis.first_weights()
    at, columns = basis.of_block(kinds)
    chosen = first if weights is None else basis.project(weights(len(first)))
    return kind_of_block(basis, kinds).solve(chosen[at] @ columns)


def random_weights(seed, most=3):
    return lambda n: np.random.default_rng(seed).uniform(0, most, n)


@pytest.mark.parametrize("seed", range(10))
def test_the_brute_force_optimum_lies_between_the_bound_and_the_greedy_policy(seed):
    model = declared(seed)
    dense, system = Dense(model), Given(given=model)
    least, total = dense.least_rate(), dense.total(0.8, 100)[0]
    size = 1 + seed % (len(model.components) - 1)
    assert lagrangian_bound(model, None, 0.05, size).bound <= least + 1e-7
    assert lagrangian_bound(model, 0.8, 0.05, size).bound <= total + 1e-7
    whole = bound_of_block(block.Block, model, 0.8)
    assert 0.9 * total <= whole <= total + 1e-7
    assert not model.deterministic_actions or whole == pytest.approx(total)

    alone = single_component_relaxation(system, None)
    policies = list(learn(system, alone.values, alone.bound, None, 3, 10))
    assert least - 1e-7 <= min(exact_rate(system, x)[1] for x in policies) <= 1.1 * least
    for levels, action in zip(dense.levels, policies[-1](dense.levels), strict=True):
        assert options_by_definition(model, levels, action) == (list(action[: len(levels)]), 0)


@pytest.mark.parametrize("seed", range(9))
def test_no_multipliers_overcharge_under_any_shared_cost(seed):
    before, after = COSTS[seed % 5], COSTS[(2 + 3 * seed) % 5]
    modes, loads = ["plain", "waits", "inspected"][seed % 3], ["none", "working", "any"][seed // 3]
    plain = random_system(seed, modes=modes, loads=loads, state_cost=before, running_cost=after)
    model, discount = with_options(plain.cached_model, seed), [None, 0.9][seed // 2 % 2]
    least = least_cost(model, discount)
    assert lagrangian_bound(model, discount, 0.05, 1 + seed % 2).bound <= least
    assert bound_of_block(block.Block, model, discount, random_weights(seed)) <= least


@pytest.mark.parametrize("seed", range(4))
def test_a_low_memory_block_agrees_with_a_plain_one_that_cannot_exceed_the_capacity(seed):
    plain = random_system(
        seed, modes="plain", loads="working", state_cost="counted", running_cost="none"
    )
    model = replace(with_options(plain.cached_model, seed), capacity=2)
    bounds = [
        bound_of_block(x, model, 0.9, random_weights(seed), 2)
        for x in (block.Block, LowMemoryBlock)
    ]
    # They learn the outcomes of the two repairs in opposite orders.
    assert bounds[1] == pytest.approx(bounds[0], 0.02)
    assert bound_of_block(LowMemoryBlock, model, 0.9, random_weights(seed)) <= least_cost(
        model, 0.9
    )


@pytest.mark.parametrize("most", [0, 3e3, 1e6])
def test_planes_of_inspected_components_take_a_capacity_and_its_multiplier(most):
    given = instance("Bridge", 1)[0].unwrapped.system.parameters()
    system = system_named("Bridge", **given | {"counts": (2, 1), "max_wait": 3, "capacity": 1})
    model = replace(system.cached_model, setup_cost=1e5)  # so that it pays to repair together
    weights = random_weights(0, most) if most else None
    plain, planes = (bound_of_block(x, model, 0.9, weights) for x in (block.Block, InspectedBlock))
    assert planes == pytest.approx(plain, 2e-3)
    assert planes <= least_cost(model, 0.9)
    assert most or planes > least_cost(replace(model, capacity=None), 0.9)


def test_symmetry_reduction_does_not_change_a_block_with_random_repairs(monkeypatch):
    model = system_named("Fleet4", capacity=2, repair_cost=1, repair_effect=0.7).cached_model
    least = least_cost(model, None)
    for lumped in (False, True):
        monkeypatch.setattr(block, "is_lumped", lambda *_, lumped=lumped: lumped)
        assert 0.98 * least <= bound_of_block(block.Block, model, None) <= least


def test_the_multiplier_tightens_the_bound_where_the_capacity_binds(monkeypatch):
    model = system_named("MixedFleet4", capacity=1).cached_model
    tight = lagrangian_bound(model, None, 0.3, 1).bound
    monkeypatch.setattr(MultiplierBasis, "_add_capacity", lambda _: None)
    assert 1.2 * lagrangian_bound(model, None, 0.3, 1).bound < tight <= least_cost(model, None)


def test_a_bound_that_ignored_repairs_would_be_too_high():
    cheap = system_named("Fleet4", repair_cost=0.2, repair_effect=0.9).cached_model
    ignoring = lagrangian_bound(system_named("Fleet4").cached_model, None, 0.2, 2).bound
    assert lagrangian_bound(cheap, None, 0.2, 2).bound <= least_cost(cheap, None) < ignoring


def test_the_control_variate_is_the_exact_expectation_or_is_not_offered():
    n_offered = 0
    for seed in range(14):
        system = Given(given=declared(seed))
        if not has_control_variate(system):
            continue
        model, rng = system.cached_model, np.random.default_rng(seed)
        dense, values = Dense(model), [rng.uniform(0, 50, size) for size in model.sizes]
        h = sum(own[at] - own[0] for own, at in zip(values, dense.levels.T, strict=True))
        expected = dense.costs + 0.8**dense.durations * (dense.moves @ h) - h[:, None]
        states, actions = np.indices(expected.shape).reshape(2, -1)
        costs = controlled_costs(system, 0.8, values)
        found = costs(dense.levels[states], dense.actions[actions].astype(float))
        np.testing.assert_allclose(found, expected.ravel(), atol=1e-9)
        n_offered += not model.deterministic_actions
    assert n_offered > 0


def test_wear_that_is_rounded_down_can_be_replaced_as_if_it_had_failed():
    """On the coarsest grid all wear is, so that any replacement may in truth be a forced one."""

    def bound(**parameters):
        system = system_named("Series-Continuous", n_intervals=3, interval_step=1, **parameters)
        model = increments.optimistic_model(system.hidden_wear_structure(), 1)
        return solve_directly(model, None, 1e-6).bounds.lower

    alike = {"corrective_cost": 10, "downtime_cost": 100}
    assert bound(**alike, capacity=1) == pytest.approx(bound(**alike), 1e-5)
    assert bound(capacity=1) > 1.05 * bound()


def test_planned_inspections_keep_to_the_capacity():
    parameters = {"grid_step": 10, "inspection_cost": 50, "setup_cost": 300, "preventive_cost": 100}
    most = []
    for capacity in (None, 1):
        system = system_named("Tubes", **parameters, max_wait=20, capacity=capacity)
        (policy,) = hidden_wear_policies(system, None, 10).values()
        most.append(policy.actions[:-1, :-1, 0, :2].sum(axis=-1).max())
    assert most == [2, 1]


def test_continuous_wear_with_repairs_is_refused():
    class Repaired(Series):
        def model(self):
            part = Component(
                wear=Wear.from_increments([0.5, 0.5]),
                replacement_cost=[1, 1, 1],
                repairs=[Repair(0, np.eye(3)[[0, 0, 2]])],
            )
            return replace(super().model(), components=[part], running_cost=None)

        hidden_wear_structure = Series.hidden_wear_structure

    system = Repaired(n_components=1, n_levels=3, dynamics="continuous")
    with pytest.raises(ValueError, match="do not take repairs"):
        lower_bound(system)
    assert not hidden_wear_policies(system, None, 10)


class Worn(Noisy):
    """Repairs are so cheap that it would pay to make them all."""

    def arguments(self):
        return (x | {"replacement_cost": x["replacement_cost"] / 20} for x in super().arguments())


def optimum_of_tree(system, capacity, steps):
    joint = Joint(system)
    kept = [i for i, action in enumerate(joint.actions) if action.count(1) <= capacity]
    joint.costs, joint.moves = joint.costs[kept], joint.moves[kept]
    joint.readings = [joint.readings[i] for i in kept]
    return joint.tree(joint.start, steps, 0.9)


@pytest.mark.parametrize(("seed", "n", "capacity"), [(1, 2, 1), (3, 3, 1), (3, 3, 2)])
def test_hidden_levels_are_bracketed_within_the_capacity(seed, n, capacity):
    system, objective = Worn(seed=seed, n=n), Objective(0.9, 3)
    model, best = (
        replace(system.cached_model, capacity=capacity),
        optimum_of_tree(system, capacity, 3),
    )
    found = bracket(model, objective, 4**n * 1e-3)
    assert optimum_of_tree(system, n, 3) < found.lower <= best <= found.upper < 1.005 * best
    rule = LagrangianPolicy(model, Objective(0.9), 20.0)
    assert block_bound(model, objective, rule, 500, 1e-3, size=2)[0] <= best
    beliefs = model.stacked.failed[None] * 1.0
    for policy in (rule, found.guide):
        assert (policy(beliefs) == 1).sum() == capacity


def test_the_multiplier_tightens_the_bound_on_hidden_levels():
    model, objective = Worn(seed=3, n=3).cached_model, Objective(0.8)
    limited, rule = replace(model, capacity=1), LagrangianPolicy(model, objective, 20.0)
    loose, tight = (block_bound(x, objective, rule, 60, 1e-3, 1)[0] for x in (model, limited))
    assert 1.01 * loose < tight <= bracket(limited, objective, 1e-3).upper


def test_a_controller_that_exceeds_the_capacity_proves_nothing():
    model = replace(Noisy(n=2).cached_model, capacity=1)
    pomdp, repair_both = JointPOMDP(model), np.array([4])
    nodes = pomdp.link(model.stacked.start[None], repair_both, np.zeros((1, model.n_states)))
    with pytest.raises(ValueError, match="capacity"):
        prove(pomdp, Objective(0.8), nodes)
