"""Learnt values lead to the optimum, where that is known."""

from cbm_baselines import evaluate
from cbm_baselines.bounds.lagrangian.control_variate import single_component_relaxation
from cbm_baselines.references.learning import EXPLORING_ITERATIONS, learn
from cbm_envs.registry import make_system


def test_iterations_that_hardly_explore_keep_the_policy_near_the_optimum():
    system = make_system("cbm/MixedFleet4-v0")
    alone = single_component_relaxation(system, None)
    first, *_, last = learn(system, alone.values, alone.bound, None, EXPLORING_ITERATIONS + 10, 40)
    assert evaluate(system, first).gap > 0.04
    assert evaluate(system, last).gap < 0.004
