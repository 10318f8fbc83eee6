"""A step as a function of tables, state, action and noise."""

import numpy as np
import pytest

from cbm_envs.checker import random_actions
from cbm_envs.interface import SimulatorStack
from cbm_envs.registry import make_system


def simulators(env_id, variants, **common):
    return [make_system(f"cbm/{env_id}", common | own).cached_simulator for own in variants]


INSTANCES = [{"instance": i} for i in range(4)]
# Each has variants whose tables differ in shape, and says whether one compiled call steps them.
STACKS = {
    "small fleets": ("LoadSharing-v0", [*INSTANCES, {}], {"n_components": 3}, True),
    "large fleets": ("LoadSharing-v0", [{}, *INSTANCES], {"n_components": 12}, True),
    "series": ("Series-v0", INSTANCES[:2], {"n_levels": 5}, True),
    "long series": ("Series-v0", INSTANCES[:2], {"n_components": 6, "n_levels": 6}, True),
    "bridges": ("Bridge2-v0", INSTANCES[:2], {"refinement": 1, "max_wait": 4}, True),
    "beliefs": ("KOutOfN-v0", [{"min_working": 4}, {"min_working": 1}, *INSTANCES], {}, True),
    "geometric": ("Geometric-v0", [{}, {"life_shape": 3, "failure_probability": [1, 0]}], {}, True),
    "lives from SciPy": ("Geometric-v0", [{}, {"lifetime": "gamma"}], {}, False),
}


@pytest.mark.parametrize("name", STACKS)
def test_copies_with_their_own_tables_step_as_separate_simulators(name):
    env_id, parameters, common, compiled = STACKS[name]
    each, rng, n = simulators(env_id, parameters, **common), np.random.default_rng(0), 60
    stack, variants = SimulatorStack(each), rng.integers(len(each), size=n)
    assert (stack.tables is not None) == compiled
    state = np.vstack([each[variant].draw_start(1, rng) for variant in variants])
    for _ in range(25):
        actions = random_actions(each[0], each[0].observe(state), rng)
        noise, apart = rng.random((n, *each[0].noise_shape)), [state.copy() for _ in each]
        outcomes = [
            x.step_with_noise(own, actions, noise) for x, own in zip(each, apart, strict=True)
        ]
        outcome = stack.step(state, actions, noise, variants)
        np.testing.assert_allclose(outcome.T, np.array(outcomes)[variants, :, range(n)], rtol=1e-13)
        np.testing.assert_allclose(state, np.array(apart)[variants, range(n)], rtol=1e-13)
    assert not np.allclose(outcomes[0], outcomes[1])


def test_a_stack_refuses_what_compiled_code_would_misread():
    pair = simulators("LoadSharing-v0", [{}, {"rate": 2}])
    for unfit in (
        [],
        pair + simulators("Fleet4-v0", [{}]),
        simulators("Series-Continuous-v0", [{}]),
    ):
        with pytest.raises(ValueError, match="simulators must"):
            SimulatorStack(unfit)
    for variants in ([0, 2], [-1, 0], [0], [0.0, 1.0]):
        with pytest.raises(ValueError, match="variants"):
            SimulatorStack(pair).step(
                pair[0].start(2), np.zeros((2, 2)), np.zeros((2, 2)), variants
            )


@pytest.mark.parametrize("name", ["Fleet4", "Series", "KOutOfN", "Geometric", "Tabular"])
def test_given_noise_replays_the_generator(name):
    (simulator,) = simulators(f"{name}-v0", [{}])
    drawn, given = simulator.start(50), simulator.start(50)
    for seed in range(10):
        actions = random_actions(simulator, simulator.observe(drawn), np.random.default_rng(seed))
        noise = np.random.default_rng(seed).random((50, *simulator.noise_shape))
        outcome = simulator.step(drawn, actions, np.random.default_rng(seed))
        np.testing.assert_equal(simulator.step_with_noise(given, actions, noise), outcome)
        np.testing.assert_equal(given, drawn)
    for bad in (noise[1:], noise * 0 + 1, noise - 1, noise * np.nan):
        with pytest.raises(ValueError, match="noise"):
            simulator.step_with_noise(given, actions, bad)


@pytest.mark.parametrize("name", ["Series-Continuous", "Tubes-Continuous"])
def test_a_simulator_with_its_own_step_takes_no_noise(name):
    (simulator,) = simulators(f"{name}-v0", [{}])
    assert simulator.noise_shape is None
    with pytest.raises(TypeError, match="call step"):
        simulator.step_with_noise(simulator.start(1), np.zeros((1, 3)), np.zeros((1, 2)))
