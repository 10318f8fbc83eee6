"""`check_system`."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest

from cbm_envs import check_system
from cbm_envs.simulators.components import ComponentSimulator
from cbm_envs.systems.load_sharing import LoadSharing


@pytest.mark.parametrize(
    ("fault", "named"),
    [("dear", "cost"), ("fast", "next state"), ("together", "covariance"), ("heals", "rules out")],
)
def test_the_checker_finds_a_faulty_simulator(fault, named):
    class Faulty(ComponentSimulator):
        def step(self, state, actions, rng):
            noise = rng.random(state.shape) ** (0.9 if fault == "fast" else 1)
            if fault == "together":
                noise[:, 1] = noise[:, 0]
            outcome = super().step(state, actions, SimpleNamespace(random=lambda _: noise))
            state[0] -= (fault == "heals") * (state[0] > 1)
            outcome[[0, 2]] += (fault == "dear") * 0.01 * actions[:, 0]
            return outcome

    @dataclass(frozen=True)
    class Wrong(LoadSharing):
        def simulator(self):
            return Faulty(self.laws)

    with pytest.raises(AssertionError, match=named):
        check_system(Wrong(), steps=100_000)
