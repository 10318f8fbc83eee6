"""Enormous parameters get a clear error, and many identical components take little memory."""

import tracemalloc

import numpy as np
import pytest

from cbm_envs.registry import make_system


@pytest.mark.parametrize(
    ("name", "parameter", "value"),
    [
        *(("Tubes-v0", x, 1e200) for x in ("spread", "rate", "rate_growth", "interaction_scale")),
        ("Tubes-v0", "rate", 1e25),
        *(
            ("Bridge1-v1", x, y)
            for x in ("spread", "drift", "class_width")
            for y in (1e200, 1e-200)
        ),
        *(
            ("Series-v0", x, y)
            for x in ("shape", "scale", "interval_step")
            for y in (1e200, 1e-200)
        ),
    ],
)
def test_a_parameter_that_would_overflow_is_named(name, parameter, value):
    with pytest.raises(ValueError, match=parameter):
        make_system(f"cbm/{name}", {parameter: value})


def test_unseen_pressures_that_grow_exponentially_never_wrap_round():
    simulator = make_system(
        "cbm/Tubes-v0", {"rate_growth": 1, "inspection_cost": 1}
    ).cached_simulator
    state, rng = simulator.start(1), np.random.default_rng(0)
    for _ in range(90):
        before = state[0, 0]
        simulator.step(state, np.zeros((1, 3)), rng)
        assert state[0, 0] > before


def test_downtime_on_the_grid_sees_a_failure_that_comes_before_the_first_nodes():
    """From new, the mean life is (6 + 1/2) / shape, to four digits."""
    system = make_system("cbm/Series-v0", {"n_components": 1, "shape": 2e4, "n_intervals": 1})
    time_up = 0.2 - system.cached_model.running_cost(np.zeros((1, 1), np.int64))[0] / 10
    assert time_up == pytest.approx(6.5 / 2e4, 1e-3)


@pytest.mark.parametrize("name", ["Series", "LoadSharing", "Tubes", "Bridge", "KOutOfN"])
def test_identical_components_share_their_tables(name):
    def peak(n):
        size = {"counts": [n, 0]} if name == "Bridge" else {"n_components": n}
        size |= {"grid_step": 10} if name == "Tubes" else {}
        tracemalloc.start()
        simulator = make_system(f"cbm/{name}-v0", size).cached_simulator
        simulator.step(simulator.start(1), np.zeros((1, len(simulator.action_sizes))), rng)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    rng = np.random.default_rng(0)
    peak(20)  # imports and compiled code
    assert peak(1000) < 60e6
