"""Repairs that may fail: solved with the levels in view, and refused without."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_agents import UnsuitableError, train
from cbm_baselines import best_threshold, evaluate, plot_policy, solve, to_arrays
from noisy_instances import Joint, Noisy


@given(st.integers(0, 1000))
def test_the_optimum_in_view_is_that_of_the_joint_model(seed):
    system = Noisy(seed=seed, observe="state")
    joint, best = Joint(system), solve(system, discount=0.9, tolerance=1e-9)
    np.testing.assert_allclose(best.value(joint.states), joint.in_view(0.9), 1e-7)
    assert best.cost_rate / 0.1 == pytest.approx(joint.start @ joint.in_view(0.9))
    assert 5 * solve(system, horizon=5).cost_rate == pytest.approx(
        joint.start @ joint.in_view(1, 5)
    )
    best = solve(system)
    assert best.cost_rate == pytest.approx((joint.in_view(1, 401) - joint.in_view(1))[0], 1e-4)
    score = evaluate(system, best.policy)
    assert (score.exact, score.gap) == (True, 0)
    arrays = to_arrays(system)
    np.testing.assert_allclose(arrays.costs, joint.costs.T)
    np.testing.assert_allclose(arrays.transitions.toarray(), np.vstack(joint.moves.swapaxes(0, 1)))


def test_an_exact_score_weighs_the_starts():
    """Only a component that starts damaged ever fails."""
    parameters = {"n_components": 1, "damage_chance": 0, "penalty": 100, "observe": "state"}
    score = evaluate(gym.make("cbm/KOutOfN-v0", **parameters), np.zeros_like)
    assert score.cost_rate == pytest.approx(40)


@pytest.mark.parametrize("observe", ["belief", "readings"])
def test_hidden_levels_are_never_taken_for_states(observe):
    system = Noisy(observe=observe)
    for refused in (solve, to_arrays, best_threshold):
        with pytest.raises(ValueError, match=r"hidden|in view|by level"):
            refused(system)
    if observe == "readings":  # beliefs have a map of their own
        with pytest.raises(ValueError, match="levels or beliefs, not readings"):
            plot_policy(system, lambda shown: 0 * shown[..., :2])
    with pytest.raises(UnsuitableError):
        train(system, "structured")
