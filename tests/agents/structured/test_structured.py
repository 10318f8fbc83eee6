"""The structured agent's parts."""

import itertools

import numpy as np
import pytest
import torch

from cbm_agents import train
from cbm_agents.settings import default_settings
from cbm_agents.structured.agent import StructuredAgent
from cbm_agents.structured.sampling import SpreadNoise
from cbm_agents.structured.search import searcher
from cbm_baselines import evaluate
from cbm_envs.models.components import Component
from instances import make
from small_systems import SMALL, states


def untrained(env, **settings):
    system = env.unwrapped.system
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return StructuredAgent(system, default_settings("structured", system) | settings)


def test_the_structured_agent_never_reads_wear(monkeypatch):
    env = make("LoadSharing")
    agent = untrained(env, n_envs=32, batch_size=128)
    simulator = agent.effects.simulator
    simulator.step(simulator.start(1), np.zeros((1, 2)), np.random.default_rng(0))
    monkeypatch.setattr(Component, "wear", property(lambda _: pytest.fail("read the wear")))
    agent.learn(200_000, 0, lambda done: None)
    monkeypatch.undo()
    assert evaluate(env, agent).gap < 0.1


@pytest.mark.parametrize("name", SMALL)
def test_the_compiled_search_values_actions_as_torch_and_the_env_do(name):
    env = make(name, **SMALL[name])
    agent = train(env, "structured", steps=100_000)
    effects, network = agent.effects, agent.network
    levels = effects.simulator.restore(states(env))
    choice = searcher(effects, network, rounds=4)(levels)

    def total(options):
        rows, price = effects.apply(levels, options)
        values = network.values(torch.from_numpy(rows))
        return price + values.detach().numpy().min(axis=1), price

    expected, price = total(choice.options)
    np.testing.assert_allclose(choice.totals, expected, 1e-4, 1e-4)
    assert (choice.totals <= total(0 * choice.options)[0] + 1e-4).mean() > 0.99
    actions = effects.actions(choice.options, choice.settings)
    outcome = effects.simulator.step(levels.copy(), actions, np.random.default_rng(0))
    parts = dict(zip(effects.simulator.parts, outcome[2:], strict=True))
    priced = ["replacement"] if name == "Geometric" else ["setup", "preventive", "corrective"]
    paid = sum(parts[part] for part in priced + ["inspection"] * (name == "Bridge"))
    np.testing.assert_allclose(price * effects.unit, paid)


def n_asymmetric(agent, act):
    """Over all states: how many, up to the order of identical components, get unlike actions."""
    model = agent.system.cached_model
    levels = np.array(list(itertools.product(*map(range, model.sizes))))
    outcomes = {}
    for state, options in zip(levels.tolist(), act(levels).tolist(), strict=True):
        pairs = [sorted((state[i], options[i]) for i in at) for at in model.kinds.values()]
        key = str([[level for level, _ in kind] for kind in pairs])
        outcomes.setdefault(key, set()).add(str([pairs, options[len(state) :]]))
    assert len(outcomes) < len(levels)
    return sum(len(found) > 1 for found in outcomes.values())


@pytest.mark.parametrize("rate", [0.7, [0.7, 0.5, 0.7, 0.5, 0.7]])
def test_identical_components_in_any_order_get_equivalent_actions_even_in_a_tie(rate):
    fleet = {"n_components": 5, "failure_level": 3, "setup_cost": 0, "corrective_cost": 5}
    agent = untrained(make("LoadSharing", rate=rate, **fleet))
    # A value under which all worn components look alike, and it pays to replace all but two.
    network = agent.network
    codes = torch.zeros_like(network.codes())
    codes[:, 0] = torch.arange(len(codes)) % 4 > 0
    network.codes = lambda: codes
    with torch.no_grad():
        for weights in network.parameters():
            weights.zero_()
        network.offset[0], network.out.weight[0, 0] = 3, 1
        network.hidden.weight[0, 0], network.hidden.bias[0] = 10, -53

    search = searcher(agent.effects, network, rounds=4)
    assert n_asymmetric(agent, lambda levels: search(levels).options) > 0
    assert n_asymmetric(agent, agent) == 0
    levels = np.array([[3, 0, 1, 2, 1], [0, 0, 2, 0, 3], [1, 3, 0, 0, 2]])
    assert ((levels > 0) & (agent(levels) == 0)).sum(axis=1).tolist() == [2, 2, 2]


def test_a_trained_agent_is_symmetric_in_its_waits_too():
    env = make("Series", n_components=3, n_levels=6)
    agent = train(env, "structured", steps=50_000)
    assert n_asymmetric(agent, agent) == 0


def test_spread_noise_is_unbiased_far_into_the_tail():
    noise = SpreadNoise(np.random.default_rng(0), 8, 0.25)
    draws = noise.random((8 * 100_000, 3)).reshape(-1, 8, 3)
    assert (noise.weights * draws[..., 0] * draws[..., 1]).mean() == pytest.approx(0.25, 0.01)
    assert (noise.weights * (draws[..., 2] > 1 - 1e-4)).mean() == pytest.approx(1e-4, 0.05)
