"""The commands, with a capacity and repairs."""

import minari
import numpy as np
import pytest

from capacity_models import Dense, options_by_definition
from instances import make

OPTIONS = {"capacity": 1, "repair_cost": 1, "repair_effect": 0.9, "failure_level": 3}
WORDS = ["cbm/LoadSharing-v0", *(f"{name}={value}" for name, value in OPTIONS.items())]


@pytest.fixture(scope="module")
def dense():
    return Dense(make("LoadSharing", **OPTIONS).unwrapped.system.cached_model)


def test_solve_maps_the_repairs(cbm, dense):
    assert cbm("solve", *WORDS, "--json")[1]["cost_rate"] == pytest.approx(dense.least_rate(), 2e-6)
    legend = cbm("solve", *WORDS)[1].splitlines()[-1]
    assert "f repair first" in legend and "both" not in legend


def test_bench_has_the_tuned_rule_beside_the_optimum(cbm, dense, in_process):
    rows = cbm("bench", *WORDS, "--agent", "none", "--json")[1]
    rates = {row["policy"]: row["cost_rate"] for row in rows}
    assert rates["optimal"] == pytest.approx(dense.least_rate(), 2e-6)
    assert rates["optimal"] <= rates["per component"] + 1e-5 < rates["opportunistic"]


def test_a_random_dataset_holds_feasible_actions_and_their_true_cost(cbm, dense):
    data = cbm("dataset", *WORDS, "--policy", "random", "--steps", 300, "--json")[1]
    episode = minari.load_dataset(data["name"])[0]
    for levels, action in zip(episode.observations, episode.actions, strict=False):
        assert options_by_definition(dense.model, levels, action) == (action.tolist(), 0)
    assert episode.infos["repair"].any() and not episode.infos["dropped"].any()
    # Each entry is uniform over its effective values, and a failed component has no repair.
    allowed = ((dense.levels[:, None] < 3) | (dense.actions < 2)).all(axis=2)
    shares = allowed / allowed.sum(axis=1, keepdims=True)
    limit = np.linalg.matrix_power(np.einsum("sa,sat->st", shares, dense.moves), 4096)[0]
    assert data["exact"]
    assert data["cost_rate"] == pytest.approx(limit @ (shares * dense.costs).sum(axis=1), 1e-6)
