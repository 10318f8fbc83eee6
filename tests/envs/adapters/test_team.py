"""The PettingZoo env."""

import numpy as np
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


class Model:
    def predict(self, own):
        return own[:, 0] >= 4, None


@pytest.mark.parametrize(
    "policy",
    [
        lambda own: own[:, 0] >= 4,
        lambda own, limit=4: own[:, 0] >= limit,
        Model(),
        lambda agent, own: own[:, 0] >= 4,
        lambda agent, own, limit=4: own[:, 0] >= limit,
        lambda *both: both[1][:, 0] >= 4,
    ],
)
def test_one_policy_serves_the_whole_team(policy):
    team = ComponentTeam("cbm/LoadSharing-v0", observe="own")
    assert evaluate(team, team.central_policy(policy)).cost_rate == pytest.approx(1.689532, 1e-5)


@pytest.mark.parametrize("name", ["LoadSharing", "Tubes-Inspected", "Bridge2", "KOutOfN"])
@pytest.mark.parametrize("floats", [True, "one_hot"])
def test_a_team_takes_the_options_of_gym_make(name, floats):
    options = {"float_observations": floats, "max_episode_steps": 3, "disable_env_checker": True}
    env = make(name, **options)
    teams = [
        ComponentTeam(env.spec.id, observe=x, flat_actions=True, **options) for x in ("all", "own")
    ]
    parallel_api_test(teams[1], num_cycles=5)
    for each in (env, *teams):
        each.reset(seed=0)
    for step in range(3):
        whole = env.step(np.zeros(env.action_space.shape, np.int8))[0]
        everything, own = (team.step(dict.fromkeys(team.agents, 0)) for team in teams)
        np.testing.assert_array_equal(everything[0]["component_1"], whole, strict=True)
        np.testing.assert_array_equal(teams[1].state(), whole, strict=True)
        assert own[0]["component_1"] in teams[1].observation_space("component_1")
        assert set(own[3].values()) == {step == 2}


@pytest.mark.parametrize(
    ("floats", "shown", "rule"),
    [
        (True, [0.8], lambda own: own[:, 0] > 0.7),
        ("one_hot", [0, 0, 0, 0, 1, 0], lambda own: own.argmax(axis=1) >= 4),
    ],
)
def test_a_team_is_scored_on_the_floats_that_it_sees(floats, shown, rule):
    team = ComponentTeam("cbm/LoadSharing-v0", observe="own", float_observations=floats)
    np.testing.assert_allclose(team.reset(options={"state": [1, 4]})[0]["component_1"], shown)
    policy = team.central_policy(rule)
    assert policy(team.state()[None]).tolist() == [[0, 1]]
    assert evaluate(team, policy).cost_rate == pytest.approx(1.689532, 1e-5)
