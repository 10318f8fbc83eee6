"""The agents on systems with a capacity and repairs."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from capacity_models import RandomRepairs
from cbm_agents import UnsuitableError, load, train
from cbm_agents.scalable.experience import _draw
from cbm_baselines import evaluate, solve
from cbm_envs import Component, ComponentModel, Repair, System, Wear
from instances import make, visited

QUICK = {"steps": 1_024, "n_envs": 32, "batch_size": 256}


@dataclass(frozen=True, kw_only=True)
class Workshop(System):
    """One job at a time. Only the second pump can be repaired, which is far cheaper."""

    repair_cost: float = 1.0

    def model(self):
        wear = Wear.from_increments([0.7, 0.25, 0.05])
        overhaul = Repair(self.repair_cost, np.eye(5)[[0, 0, 0, 1, 4]])
        parts = [
            Component(wear=wear, replacement_cost=[6] * 4 + [40], must_replace=True, repairs=own)
            for own in ([], [overhaul])
        ]
        return ComponentModel(parts, setup_cost=1, capacity=1)


@pytest.mark.parametrize("agent", ["ppo", "dqn", "scalable"])
def test_agents_train_and_reload(agent, tmp_path):
    systems = [RandomRepairs(seed=seed) for seed in range(6)]
    assert any(len({len(x.repairs) for x in s.cached_model.components}) > 1 for s in systems)
    systems += [make("KOutOfN", capacity=1).unwrapped.system]
    systems += [make("LoadSharing", n_components=4, capacity=2, repair_cost=1).unwrapped.system]
    for system in systems:
        trained, seen = train(system, agent, **QUICK), visited(system)
        trained.save(tmp_path / "agent")
        np.testing.assert_equal(load(tmp_path / "agent", system)(seen), trained(seen))
        assert (trained(seen) < system.cached_simulator.action_sizes).all()


def test_scalable_learns_to_repair_the_component_that_can_be():
    trained = train(Workshop(), "scalable", steps=200_000, seed=100, n_envs=128, batch_size=1024)
    score = evaluate(Workshop(), trained)
    assert score.gap < 0.03
    assert score.cost_rate < 0.9 * solve(Workshop(repair_cost=99)).cost_rate
    with pytest.raises(UnsuitableError, match="unequal numbers of repairs"):
        trained.to_arrays()


def test_rounding_never_draws_an_option_that_is_absent():
    probabilities = torch.tensor([0.5, 0.4999999, 0.0]).reshape(3, 1, 1).numpy()
    assert _draw(probabilities, np.full((1, 1), 1 - 2**-24, np.float32))[0] == 1


def test_structured_refuses_by_name_unless_the_capacity_never_binds():
    for options in ({"capacity": 1}, {"repair_cost": 1}, {"repair_cost": 1, "repair_effect": 1}):
        with pytest.raises(UnsuitableError, match="neither a capacity nor repairs"):
            train(make("LoadSharing", **options), "structured")
    plain, ample = (
        train(make("LoadSharing", capacity=x), "structured", **QUICK) for x in (None, 2)
    )
    torch.testing.assert_close(ample.network.state_dict(), plain.network.state_dict())
