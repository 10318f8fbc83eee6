"""The tuning loop and its control variates, against closed forms and sums over all outcomes."""

import numpy as np
import pytest
from scipy import stats

from cbm_baselines.bounds.pomdp.alpha_vectors import AlphaVectorPolicy, JointPOMDP
from cbm_baselines.bounds.pomdp.control_variate import AlphaVectorControlVariate
from cbm_baselines.bounds.pomdp.lagrangian_policy import LagrangianPolicy
from cbm_baselines.dp.objective import Objective
from cbm_baselines.heuristic_policies.control_variate import AdditiveControlVariate
from cbm_baselines.simulation.control_variate import controlled_cost
from cbm_baselines.simulation.estimators import half_width_of, weighted_totals
from cbm_envs import Component, ComponentModel, Wear
from noisy_instances import Joint, Noisy


def test_half_widths_are_students():
    samples = np.random.default_rng(0).random(7)
    low, high = stats.ttest_1samp(samples, 0).confidence_interval(0.9)
    assert half_width_of(samples, 0.9) == pytest.approx((high - low) / 2)


def test_the_policys_own_values_as_a_control_variate_leave_no_variance():
    """A component fails with probability 0.25, and is replaced for 8 at the next step."""
    part = Component(wear=Wear.from_increments([0.75, 0.25]), replacement_cost=[8, 8])
    simulator, weights = ComponentModel([part]).simulator(), np.r_[0, np.full(10, 0.1)]

    def controlled(levels, actions, costs, after):
        return controlled_cost(costs, ahead=8 * 0.25, now=8 * levels[:, 0])

    def totals(measure):
        rng = np.random.default_rng(0)
        return weighted_totals(simulator, lambda x, _: x, weights, 500, rng, measure, n_policies=2)

    plain, durations = totals(None)
    np.testing.assert_allclose(durations, 1)
    np.testing.assert_equal(plain[0], plain[1])  # common random numbers
    assert 0 < abs(plain[0].mean() - 2) < 2 * half_width_of(plain[0])
    np.testing.assert_allclose(totals(controlled)[0], 2)


def test_ahead_is_the_expectation_of_now_for_components():
    rises = [0.5, 0.3, 0.2], [0.6, 0.1, 0.3]
    costs = {"replacement_cost": [1, 2, 3, 9], "running_cost": [0, 1, 2, 20]}
    parts = [Component(wear=Wear.from_increments(x), **costs) for x in rises]
    control = AdditiveControlVariate(ComponentModel(parts, setup_cost=2))
    jumps, probabilities = np.indices((3, 3)).reshape(2, -1).T, np.outer(*rises).ravel()
    for levels, action in [([0, 0], [0, 0]), ([2, 1], [1, 0]), ([1, 3], [0, 1])]:
        reached = np.minimum(np.where(action, 0, levels) + jumps, 3)
        ahead = control.ahead(np.array([levels]), np.array([action], float))
        assert 0 < ahead.item() == pytest.approx(probabilities @ control.now(reached))


@pytest.mark.parametrize("lagrangian", [False, True])
def test_ahead_is_the_expectation_of_now_for_beliefs(lagrangian):
    system, objective = Noisy(seed=2), Objective(0.8)
    model, joint = system.cached_model, Joint(system)
    if lagrangian:
        control = LagrangianPolicy(model, objective, 10)
    else:
        alphas = np.random.default_rng(0).random((9, model.n_states))
        policy = AlphaVectorPolicy(model.sizes, np.arange(9), alphas)
        control = AlphaVectorControlVariate(JointPOMDP(model), objective, policy)
    for action, moves, readings in zip(joint.actions, joint.moves, joint.readings, strict=True):
        posteriors = (joint.start @ moves * readings.T).reshape(-1, *model.sizes)
        probabilities = posteriors.sum(axis=(1, 2))
        beliefs = np.zeros((len(posteriors), *model.stacked.start.shape))
        for i, size in enumerate(model.sizes):
            beliefs[:, i, :size] = posteriors.sum(axis=2 - i) / probabilities[:, None]
        ahead = control.ahead(model.stacked.start[None], np.array([action]))
        assert ahead.item() == pytest.approx(probabilities @ control.now(beliefs))
