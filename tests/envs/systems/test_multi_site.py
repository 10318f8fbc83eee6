import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test

import cbm_envs
from capacity_models import RandomRepairs
from cbm_envs.multi_agent import ComponentTeam
from cbm_envs.registry import make_system
from cbm_envs.simulators.conformance import random_actions

ID = "cbm/MultiSite-v0"


def site(name, **parameters):
    return {"id": f"cbm/{name}", "parameters": parameters}


STILL = site("LoadSharing-v0", rate=0)
# Action 0 is forbidden in state 1.
TABLE = site("Tabular-v0", transitions=np.full((2, 2, 2), 0.5), costs=[[0, 1], [np.inf, 4]])
MIXED = [
    site("LoadSharing-v0", n_components=3, capacity=1, repair_cost=1),
    site("Bridge2-v1"),
    site("KOutOfN-v0", n_components=2),
    site("LoadSharing-v0", n_components=3, capacity=2, repair_cost=2, rate=2),
    site("Tubes-Inspected-v0"),
    site("Tabular-v0"),
    site("Series-v0", n_intervals=1, interval_step=1),
    site("KOutOfN-v0", n_components=2, penalty=10),
]


class Replay:
    """Gives every site the same uniform number, whichever way sites are batched."""

    def __init__(self, value):
        self.value = value

    def random(self, shape):
        return np.full(shape, self.value)

    def standard_normal(self, shape):
        return np.full(shape, self.value)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([None, 1, 3]), st.booleans())
def test_each_site_steps_as_it_would_alone(seed, crews, drawn):
    rng = np.random.default_rng(seed)
    chosen = {"n_sites": 6} if drawn else {"sites": [MIXED[i] for i in rng.integers(8, size=6)]}
    system = make_system(ID, chosen | {"crews": crews})
    simulator, sites = system.cached_simulator, [x.cached_simulator for x in system.site_systems]
    state, alone = simulator.start(5), [x.start(5) for x in sites]
    for _ in range(25):
        actions = rng.integers(simulator.action_sizes, size=(5, len(simulator.action_sizes)))
        actions = actions * (rng.random(actions.shape) < 0.3) * 1.0
        noise, left, costs = Replay(rng.random()), np.full(5, crews or 6), []
        for own, one, at in zip(alone, sites, simulator.action_spans, strict=True):
            masks, first = one.masks(one.observe(own)), one.action_sizes.cumsum() - one.action_sizes
            asked = actions[:, at].astype(int)
            works = np.take_along_axis(masks, first + asked, axis=1) & masks[:, first]
            asks = (works & (asked > 0)).any(axis=1)
            left -= asks
            costs.append(one.step(own, 1.0 * asked * ~(asks & (left < 0))[:, None], noise)[0])
        outcome = simulator.step(state, actions, noise)
        info = dict(zip(simulator.info_keys, outcome, strict=False))
        np.testing.assert_allclose(outcome[-6:], costs)
        np.testing.assert_allclose(sum(info[part] for part in simulator.parts), info["cost"])
        np.testing.assert_allclose(sum(costs), info["cost"])
        np.testing.assert_array_equal(info.get("dropped_visits", 0), np.maximum(-left, 0))
        shown = [one.observe(own) for own, one in zip(alone, sites, strict=True)]
        np.testing.assert_array_equal(simulator.observe(state), np.hstack(shown))
        masks = [one.masks(rows) for one, rows in zip(sites, shown, strict=True)]
        np.testing.assert_array_equal(simulator.masks(simulator.observe(state)), np.hstack(masks))


def test_identical_sites_wear_independently():
    envs = gym.make_vec(ID, 20_000, sites=[site("LoadSharing-v0")] * 2 + [site("Fleet4-v0")])
    envs.reset(seed=0)
    levels = envs.step(np.zeros((20_000, 8), np.int8))[0]
    assert abs(np.corrcoef(levels.T) - np.eye(8)).max() < 0.03
    np.testing.assert_allclose(levels.mean(axis=0), 0.35, atol=0.02)


def test_forced_work_and_void_requests_need_no_crew():
    series = site("Series-v0", n_intervals=1, interval_step=1, downtime_cost=0, inspection_cost=0)
    repairable = site("LoadSharing-v0", repair_cost=1)
    env = gym.make(ID, sites=[series, repairable, TABLE, STILL, STILL], crews=1)
    env.reset(options={"state": [11, 0, 5, 0, 1, 2, 2, 2, 2]})
    info = env.step([1, 0, 0, 2, 0, 1, 1, 0, 1, 1])[-1]
    assert (info["site_costs"].tolist(), info["dropped_visits"]) == ([100, 0, 4, 9, 0], 1)


def test_flat_masks_know_the_crews():
    env = gym.make(ID, sites=[STILL] * 2, crews=1, flat_actions=True)
    env.reset()
    assert np.flatnonzero(env.action_masks()).tolist() == [0, 1, 2, 3, 4, 8, 12]


def test_a_larger_system_begins_with_the_sites_of_a_smaller_one():
    small, large = (make_system(ID, {"n_sites": n, "instance": 2}) for n in (3, 5))
    assert small.site_systems == large.site_systems[:3]
    last = make_system("cbm/LoadSharing-v0", {"n_components": 3, "instance": 200_004})
    assert large.site_systems[4] == last


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_reports_site_costs_across_resets(mode):
    envs = gym.make_vec(ID, 3, sites=[STILL, TABLE], horizon=2, autoreset_mode=mode)
    assert envs.reset(seed=0)[1]["site_costs"].shape == (3, 2)
    for _ in range(7):
        _, rewards, _, truncated, info = envs.step(np.ones((3, 3), np.int8))
        np.testing.assert_array_equal(info["site_costs"].sum(axis=1), -rewards)
        if mode == "SameStep" and truncated.all():
            np.testing.assert_array_equal(info["final_info"]["site_costs"], info["site_costs"])


def test_mixed_sites_pass_the_checkers_and_render():
    env = gym.make(ID, sites=[*MIXED, RandomRepairs(seed=1)], crews=2, render_mode="ansi")
    check_env(env.unwrapped)
    assert env.render().count("site ") == 9
    simulator, rng = env.unwrapped.system.cached_simulator, np.random.default_rng(0)
    observation = env.reset(seed=0)[0]
    for _ in range(9):
        observation = env.step(random_actions(simulator, observation[None], rng)[0])[0]
    np.testing.assert_allclose(env.reset(options={"state": observation})[0], observation, atol=1e-6)
    with pytest.raises(ValueError, match="outside the observation space"):
        env.reset(options={"state": np.append(0.5, observation[1:])})
    with pytest.raises(ValueError, match=r"sites\[0\]: .* does not claim"):
        cbm_envs.check_system(gym.make(ID, sites=MIXED[4:5]))
    cbm_envs.check_system(gym.make(ID, sites=MIXED[:3]), steps=15_000)


def test_a_team_has_an_agent_per_site():
    team = ComponentTeam(ID, sites=[STILL, MIXED[0], MIXED[2]], crews=2, observe="own", horizon=20)
    assert [team.action_space(agent).n for agent in team.possible_agents] == [4, 27, 9]
    assert [len(x) for x in team.reset(seed=0)[0].values()] == [2, 3, 6]
    infos = team.step({"site_0": 2, "site_1": 2, "site_2": 1})[-1]
    assert [infos[f"site_{k}"]["site_cost"] for k in range(2)] == [9, 5]
    assert infos["site_0"]["dropped_visits"] == 1
    parallel_api_test(team, 50)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"sites": [STILL, site("Series-v0")]}, r"sites\[1\] \(Series\) has steps of unequal"),
        ({"sites": [site("Geometric-v0")]}, "unequal length"),
        ({"sites": [STILL, site("Series-v0", n_intervals=1)]}, "last 0.2 and .* last 1"),
        ({"sites": [site("MultiSite-v0")]}, "sites of its own"),
        ({"sites": [STILL, site("Fleet4-v0", rate=-1)]}, r"sites\[1\]: rate"),
        ({"sites": [site("Fleet5-v0")]}, r"sites\[0\]: unknown id"),
        ({"sites": [{"id": "cbm/Fleet4-v0", "params": {}}]}, "'params'. Did you mean"),
        ({"sites": []}, "sites must be a list"),
        ({"sites": [STILL], "n_sites": 2}, "n_sites"),
        ({"sites": [STILL], "instance": 2}, "instance"),
        ({"crews": 0}, "crews"),
        ({"n_sites": 0}, "n_sites"),
    ],
)
def test_sites_that_do_not_fit_are_named(parameters, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **parameters)
