"""Low-memory subproblems agree with ordinary ones, and never exceed the optimum."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbm_baselines import lower_bound, solve
from cbm_baselines.bounds.lagrangian import low_memory
from cbm_baselines.bounds.lagrangian.block import Block
from cbm_baselines.bounds.lagrangian.decomposition import lagrangian_bound
from cbm_baselines.bounds.lagrangian.multipliers import MultiplierBasis
from cbm_baselines.dp.operators.base import Criterion
from cbm_envs.registry import make_system
from cbm_envs.runtime import memory
from random_models import random_system


@pytest.mark.parametrize("loads", ["none", "working"])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), discount=st.sampled_from([None, 0.9]), size=st.integers(2, 4))
def test_it_agrees_with_a_plain_block_at_any_weights(loads, seed, discount, size):
    system = random_system(
        seed, modes="plain", loads=loads, state_cost="counted", running_cost="none"
    )
    basis = MultiplierBasis(system.cached_model, Criterion.of(discount))
    kinds = tuple(kind for kind, at in enumerate(basis.kinds) for _ in at)[-size:]
    weights = np.random.default_rng(seed).uniform(0, 3, len(basis.first_weights()))
    at, columns = basis.of_block(kinds)
    multipliers = basis.project(weights)[at] @ columns
    plain = Block(basis, kinds).solve(multipliers)
    assert low_memory.LowMemoryBlock(basis, kinds).solve(multipliers) == pytest.approx(plain, 3e-4)


@pytest.mark.parametrize("discount", [None, 0.9])
def test_by_force_it_bounds_a_solved_fleet_closely(discount, monkeypatch):
    system = make_system("cbm/MixedFleet6-v0")
    least = solve(system, discount=discount).upper / (1 - (discount or 0))
    plain = lagrangian_bound(system.cached_model, discount, 0.0, 3).bound
    monkeypatch.setattr(low_memory, "MAX_CELLS", 0)
    monkeypatch.setattr(Block, "_iterate_values", None)  # no plain block of six can be solved
    assert (
        least * (1 - 3e-4) <= lagrangian_bound(system.cached_model, discount, 0.0, 6).bound <= least
    )
    assert lagrangian_bound(system.cached_model, discount, 0.0, 3).bound == pytest.approx(
        plain, 3e-4
    )


def test_an_effort_beyond_the_memory_is_refused_before_the_search(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2 * 10**9)
    with pytest.raises(memory.TooLargeError, match=r"blocks of 10 .* Lower the effort"):
        lower_bound(make_system("cbm/MixedFleet30-v0"), effort=1000)
