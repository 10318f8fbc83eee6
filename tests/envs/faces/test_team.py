"""The PettingZoo env."""

import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

from cbm_baselines import ThresholdPolicy, evaluate
from cbm_envs.multi_agent import ComponentTeam
from instances import make


@pytest.mark.parametrize("name", ["LoadSharing", "Tubes", "Tubes-Inspected", "Bridge"])
@pytest.mark.parametrize("observe", ["all", "own"])
def test_pettingzoo(name, observe):
    def build():
        return ComponentTeam(f"cbm/{name}-v0", observe=observe, horizon=30)

    parallel_api_test(build(), num_cycles=100)
    parallel_seed_test(build)


def test_a_team_is_scored_against_the_central_optimum():
    team = ComponentTeam("cbm/LoadSharing-v0", observe="own", n_components=3)
    policies = dict.fromkeys(team.possible_agents, lambda own: own[:, 0] >= 4)
    central = evaluate(make("LoadSharing", n_components=3), ThresholdPolicy(4))
    assert evaluate(team, team.central_policy(policies)).gap == pytest.approx(central.gap)
    team = ComponentTeam("cbm/Bridge2-v0")
    team.reset(seed=0)
    info = team.step({"component_0": 2, "component_1": 1})[-1]["component_0"]
    assert (info["inspection"], info["preventive"]) == (950, 500)
    with pytest.raises(ValueError, match="component_1"):
        team.step({"component_0": 0})
