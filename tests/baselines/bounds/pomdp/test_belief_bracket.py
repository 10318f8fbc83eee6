"""Both bounds, against brute force and against the optimum of the fully observable MDP."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_baselines import solve
from cbm_baselines.bounds.pomdp.alpha_vectors import JointPOMDP, Nodes
from cbm_baselines.bounds.pomdp.bracket import bracket
from cbm_baselines.bounds.pomdp.controller_bound import prove
from cbm_baselines.bounds.pomdp.decomposition import block_bound
from cbm_baselines.bounds.pomdp.lagrangian_policy import LagrangianPolicy
from cbm_baselines.bounds.pomdp.policy import without_horizon
from cbm_baselines.dp.objective import Objective
from cbm_baselines.heuristic_policies.belief_policies import OnBeliefs
from cbm_baselines.simulation.belief_rollouts import simulate_on_beliefs
from cbm_envs import Component, NoisyModel, Wear
from cbm_envs.systems.k_out_of_n import KOutOfN
from noisy_instances import Joint, Noisy

OBJECTIVES = [Objective(0.8), Objective(), Objective(None, 6), Objective(0.8, 1)]
LOW_EFFORT = 1e-3  # effort


def fully_observable_optimum(system, objective):
    best = solve(replace(system, observe="state"), **objective._asdict(), tolerance=1e-9)
    return best.cost_rate * objective.length


@pytest.mark.parametrize(("seed", "n", "steps"), [(0, 1, 6), (1, 2, 4), (2, 2, 4), (3, 3, 3)])
def test_the_bracket_holds_the_optimum_of_a_whole_belief_tree(seed, n, steps):
    system = Noisy(seed=seed, n=n)
    joint, found = (
        Joint(system),
        bracket(system.cached_model, Objective(0.9, steps), 4**n * LOW_EFFORT),
    )
    best = joint.tree(joint.start, steps, 0.9)
    assert found.lower <= best <= found.upper
    assert found.upper - found.lower < 2e-3 * best
    assert joint.start @ joint.in_view(0.9, steps) < found.lower  # the readings matter


def test_a_tree_with_both_bounds_at_its_leaves_confirms_the_infinite_horizon_bracket():
    system, discount, steps = Noisy(seed=1), 0.2, 4
    joint, found = Joint(system), bracket(system.cached_model, Objective(discount), LOW_EFFORT)
    head, tail = joint.tree(joint.start, steps, discount), discount**steps / (1 - discount)
    assert head + tail * joint.costs.min() <= found.lower <= found.upper
    assert found.upper <= head + tail * joint.costs.max()


@pytest.mark.parametrize("objective", OBJECTIVES[:3], ids=str)
@pytest.mark.parametrize(("seed", "n"), [(0, 2), (1, 3)])
def test_perfect_free_readings_give_the_fully_observable_optimum(objective, seed, n):
    class StartsNew(Noisy):
        def arguments(self):
            return (x | {"start": np.eye(len(x["start"]))[0]} for x in super().arguments())

    system = StartsNew(seed=seed, n=n, perfect=True)
    found, best = (
        bracket(system.cached_model, objective, 10 * LOW_EFFORT),
        fully_observable_optimum(system, objective),
    )
    assert found.lower - 1e-7 <= best <= found.upper + 1e-7
    assert (found.lower, found.upper) == pytest.approx((best, best), 1e-3)


def test_perfect_free_inspections_give_the_fully_observable_optimum():
    """A repair is not inspected, so here it is sure to work, and the wear that follows is sure."""
    perfect = {"accuracy": 1, "failure_accuracy": 1, "inspection_cost": 0, "start_damaged": 0}
    sure = {"repair_chance": 1, "damage_chance": 1, "setup_cost": 0}
    system, objective = KOutOfN(n_components=3, **perfect, **sure), Objective(0.8)
    found, best = (
        bracket(system.cached_model, objective, 10 * LOW_EFFORT),
        fully_observable_optimum(system, objective),
    )
    assert (found.lower, found.upper) == pytest.approx((best, best), 1e-3)


@pytest.mark.parametrize("objective", OBJECTIVES[:2], ids=str)
def test_the_policy_costs_what_the_bracket_says(objective):
    model = Noisy(seed=2, n=3).cached_model
    found = bracket(model, objective, 10 * LOW_EFFORT)
    rule, control = found.guide, found.guide.control
    plain, controlled = (
        simulate_on_beliefs(model, objective, OnBeliefs(rule), 20_000, 0, x)
        for x in (None, control)
    )
    for cost in (plain, controlled):
        assert found.lower - 2 * cost.error <= cost.mean <= found.upper + 2 * cost.error
    assert controlled.error < plain.error / 4
    assert found.upper - found.lower < 0.02 * found.upper


@given(st.integers(0, 1000))
def test_any_controller_costs_what_a_linear_solve_says(seed):
    system, rng = Noisy(seed=seed), np.random.default_rng(seed)
    joint, actions = Joint(system), rng.integers(9, size=4)
    successors = [rng.integers(4, size=joint.readings[a].shape[1]) for a in actions]
    moves = np.block(
        [
            [joint.moves[a] * (joint.readings[a] @ (following == k)) for k in range(4)]
            for a, following in zip(actions, successors, strict=True)
        ]
    )
    costs = np.linalg.solve(np.eye(len(moves)) - 0.8 * moves, joint.costs[actions].ravel())
    found = prove(
        JointPOMDP(system.cached_model), Objective(0.8), Nodes(actions, np.concatenate(successors))
    )
    best = (costs.reshape(4, -1) @ joint.start).min()
    assert best <= found.bound <= best + 1e-4 * abs(best)


@pytest.mark.parametrize(("seed", "objective"), list(enumerate(OBJECTIVES)), ids=str)
def test_blocks_never_pass_a_policy_of_the_whole(seed, objective):
    model, size = Noisy(seed=seed, n=3).cached_model, 2
    rule = LagrangianPolicy(model, Objective(0.8), 10)
    lower, _ = block_bound(model, objective, rule, 100, 1e-2, size)
    upper = bracket(model, objective, LOW_EFFORT).upper
    assert upper - abs(upper) / 2 < lower <= upper


@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
def test_blocks_lose_nothing_where_components_share_nothing(objective):
    """With a penalty per failed component and no set-up, the optimum is a sum of single ones."""
    part = KOutOfN(n_components=1).cached_model.components[0]
    one = bracket(NoisyModel([part], penalty=[0, 100]), objective, LOW_EFFORT)
    many = NoisyModel([part] * 7, penalty=100 * np.arange(8))
    rule = LagrangianPolicy(many, without_horizon(objective), 100)
    assert 0.97 * 7 * one.lower <= block_bound(many, objective, rule, 100, 1e-2)[0] <= 7 * one.upper
    if not objective.horizon:
        cost = simulate_on_beliefs(many, objective, OnBeliefs(rule), 0, seed=0, control=rule)
        assert cost.mean == pytest.approx(7 * one.upper, 2e-3)


def test_slow_wear_gets_a_controller_that_does_not_idle_for_ever():
    model = KOutOfN(n_components=1, damage_chance=0.03, failure_chance=0.05).cached_model
    found = bracket(model, Objective(), 2 * LOW_EFFORT)
    assert found.upper_error == 0
    assert found.lower <= found.upper < 1.02 * found.lower


def test_a_large_system_gets_a_simulated_upper_bound_that_another_run_confirms():
    model, objective = KOutOfN(n_components=7).cached_model, Objective(0.5)
    found = bracket(model, objective, 10 * LOW_EFFORT)
    cost = simulate_on_beliefs(model, objective, OnBeliefs(found.guide), 40_000, seed=9)
    assert 0 < found.lower < found.upper and found.upper_error > 0
    assert abs(cost.mean - found.upper) < 2 * (cost.error + found.upper_error)


@pytest.mark.parametrize("objective", [Objective(0.8), Objective(0.8, 9)], ids=str)
def test_without_a_grid_the_fully_observable_mdp_gives_the_lower_bound(objective):
    """Wear is sure, so readings tell nothing: it is renewed after five steps, or else it fails."""
    part = Component(wear=Wear.from_increments([0, 1]), replacement_cost=[5] * 7, inspection_cost=1)
    found = bracket(NoisyModel([part], penalty=[0, 500]), objective, LOW_EFFORT)
    best = 5 * 0.8**5 / (1 if objective.horizon else 1 - 0.8**5)
    assert found.lower_method == "levels in view"
    assert found.lower <= best and found.lower == pytest.approx(best, 1e-4)


def test_too_many_levels_get_no_lower_bound_and_the_reason():
    wear = Wear.from_increments([0.7, 0.3])
    part = Component(wear=wear, replacement_cost=[5] * 7, inspection_cost=1)
    found = bracket(NoisyModel([part] * 12, penalty=[0, 50]), Objective(0.8), LOW_EFFORT)
    assert found.lower == -np.inf
    assert "up to 6 levels" in found.lower_method
