"""The Lagrangian bound is at most the optimum, for any structure, block size and multipliers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbm_baselines import solve
from cbm_baselines.bounds.lagrangian import block, inspected
from cbm_baselines.bounds.lagrangian.decomposition import lagrangian_bound
from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis
from cbm_baselines.bounds.lagrangian.partitions import patterns_of
from cbm_baselines.bounds.lagrangian.state_spaces import Counts
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs import Component, ComponentModel, SharedCost, Sums, Wear
from instances import instance, make
from random_models import COSTS, Given, random_system

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
SEEDS, DISCOUNTS = st.integers(0, 10**6), st.sampled_from([None, 0.9])


def least_cost(system, discount=None):
    return solve(system, discount=discount).upper / (1 - (discount or 0))


@pytest.mark.parametrize("loads", ["none", "working", "any"])
@pytest.mark.parametrize("modes", ["plain", "waits", "inspected"])
@settings(max_examples=5)
@given(seed=SEEDS, discount=DISCOUNTS)
def test_no_split_of_a_random_model_exceeds_its_optimum(modes, loads, seed, discount):
    before, after = np.random.default_rng([seed, len(modes), len(loads)]).choice(COSTS, 2)
    system = random_system(seed, modes=modes, loads=loads, state_cost=before, running_cost=after)
    least, n = least_cost(system, discount), len(system.cached_model.components)
    assert (
        lagrangian_bound(system.cached_model, discount, 0.15, size=1 + seed % (n - 1)).bound
        <= least
    )
    # One block of all gives nothing away, but for the tangent under a convex cost.
    whole = lagrangian_bound(system.cached_model, discount, 0.0, size=n).bound
    assert whole <= least
    assert "convex" in (before, after) or whole == pytest.approx(least, 1e-4)


@pytest.mark.parametrize("name", ["LoadSharing", "Series", "Tubes", "Bridge"])
@settings(max_examples=5)
@given(seed=SEEDS, discount=DISCOUNTS)
def test_no_split_of_a_built_in_system_exceeds_its_optimum(name, seed, discount):
    system = instance(name, seed)[0].unwrapped.system
    size = 1 + seed % max(1, len(system.cached_model.components) - 1)
    assert lagrangian_bound(system.cached_model, discount, 0.15, size).bound <= least_cost(
        system, discount
    )


@pytest.mark.parametrize("cost", COSTS)
@settings(max_examples=6)
@given(seed=SEEDS, discount=DISCOUNTS, loads=st.sampled_from(["none", "working"]))
def test_a_block_of_all_pays_no_more_than_the_system_at_any_weights(cost, seed, discount, loads):
    """The bundle method may never try the weights at which a column would overcharge."""
    system = random_system(seed, modes="waits", loads=loads, state_cost=cost, running_cost=cost)
    basis = MultiplierBasis(system.cached_model, Criterion.of(discount))
    kinds = tuple(kind for kind, at in enumerate(basis.kinds) for _ in at)
    weights = np.random.default_rng(seed).uniform(0, 3, len(basis.first_weights()))
    at, columns = basis.of_block(kinds)
    bound = block.Block(basis, kinds).solve(basis.project(weights)[at] @ columns)
    assert bound <= least_cost(system, discount)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("name", ["Fleet4", "Series3"])
def test_blocks_with_symmetry_reduction_reach_the_optimum(name, discount):
    system = make(
        name, **{"n_components": 6} if name == "Fleet4" else {"n_components": 7, "n_levels": 4}
    )
    model = system.unwrapped.system.cached_model
    n, least = len(model.components), least_cost(system, discount)
    assert isinstance(block.Block(MultiplierBasis(model, Criterion()), (0,) * n).space, Counts)
    assert least * (1 - 1e-3) <= lagrangian_bound(model, discount, 0.0, n).bound <= least
    assert least * 0.75 <= lagrangian_bound(model, discount, 0.2, n - 1).bound <= least


@settings(max_examples=4)
@given(seed=SEEDS, discount=DISCOUNTS, counts=st.sampled_from([(2, 1), (0, 3), (1, 1)]))
def test_planes_of_inspected_components_reach_the_optimum(seed, discount, counts):
    given = instance("Bridge", seed)[0].unwrapped.system.parameters()
    system = make("Bridge", **given | {"counts": counts, "max_wait": 3}).unwrapped.system
    least, kinds = least_cost(system, discount), tuple(range(len(system.cached_model.kinds)))
    basis = MultiplierBasis(system.cached_model, Criterion.of(discount))
    kinds = tuple(kind for kind in kinds for _ in basis.kinds[kind])
    at, columns = basis.of_block(kinds)
    bound = inspected.InspectedBlock(basis, kinds).solve(basis.first_weights()[at] @ columns)
    assert least * (1 - 2e-3) <= bound <= least


def test_the_bound_is_tight_without_common_costs_and_its_shares_are_tuned():
    free = make("Bridge2", setup_cost=0, inspection_setup_cost=0, dynamics="published")
    bound = lagrangian_bound(free.unwrapped.system.cached_model, None, 1, size=1).bound
    assert bound == pytest.approx(solve(free).cost_rate, 1e-6)
    # Equal halves of the common set-up costs, by hand.
    halves = {"setup_cost": 500, "inspection_setup_cost": 75, "inspection_cost": [1125, 725]}
    costs = np.array(free.unwrapped.system.repair_cost) - 500
    alone = [make("Bridge", counts=c, repair_cost=costs, **halves) for c in ([1, 0], [0, 1])]
    bound = lagrangian_bound(make("Bridge2").unwrapped.system.cached_model, None, 1, size=1).bound
    assert bound > sum(solve(env).upper for env in alone) + 1


@given(counts=st.lists(st.integers(1, 7), min_size=1, max_size=4), size=st.integers(1, 9))
@pytest.mark.parametrize("grouped", [False, True])
def test_every_component_counts_once_among_the_blocks(grouped, counts, size):
    setups = {"type_setup_cost": 500 * grouped, "type_inspection_setup_cost": 0}
    basis = MultiplierBasis(
        make("Bridge", counts=counts, **setups).unwrapped.system.cached_model, Criterion()
    )
    patterns = patterns_of(basis, size)
    each = np.array([np.bincount(kinds, minlength=len(counts)) for kinds in patterns])
    assert list(patterns.values()) @ each == pytest.approx(counts)
    assert (each <= counts).all() and each.sum(axis=1).max() <= size and min(patterns.values()) > 0


def pumps(cost):
    pump = Component(wear=Wear.from_increments([0.7, 0.3]), replacement_cost=[5, 5, 5])
    return Given(given=ComponentModel([pump] * 3, state_cost=cost))


def test_a_cost_may_treat_identical_components_differently():
    system = pumps(SharedCost("lead", lambda levels, _: 40.0 * (levels[:, 0] == 2), monotone=True))
    # Only the first pump matters. It is replaced on leaving level 0, so in 3 steps of 10.
    for size in (1, 2):
        assert lagrangian_bound(system.cached_model, None, 1, size).bound == pytest.approx(
            0.3 * 5, 1e-4
        )


def first_level(levels, waits):
    return 1.0 * levels[:, 0]


def squared_sum(levels, waits):
    return levels.sum(axis=1) ** 2.0


def squares(curvature, terms=(0, 1, 2)):
    return Sums(lambda _: terms, lambda sums, _: sums[:, 0] ** 2, curvature)


@pytest.mark.parametrize(
    ("cost", "claim"),
    [
        (SharedCost("own", lambda x, w: -first_level(x, w), monotone=True), "monotone"),
        (SharedCost("own", first_level, monotone=True, symmetric=True), "symmetric"),
        (SharedCost("own", squared_sum, sums=squares("concave")), "concave"),
        (SharedCost("own", squared_sum, sums=squares("convex", (0, 1, 3))), "by sums"),
    ],
)
def test_a_false_declaration_is_refused(cost, claim):
    with pytest.raises(ValueError, match=f"the own cost is declared {claim}"):
        lagrangian_bound(pumps(cost).cached_model, None, 1, size=1)


def test_multipliers_raise_a_discounted_bound_from_single_components():
    system = make("MixedFleet6").unwrapped.system
    bound = lagrangian_bound(system.cached_model, 0.9, 0.3, size=1).bound
    assert 0.1 < bound <= least_cost(system, 0.9)
