"""The structured agent's parts."""

import itertools

import numpy as np
import pytest
import torch

from cbm_agents import train
from cbm_agents.settings import default_settings
from cbm_agents.structured.agent import StructuredAgent
from cbm_agents.structured.sampling import StratifiedSampler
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
    best = searcher(effects, network, rounds=4)(levels)

    def total(options):
        rows, cost = effects.apply(levels, options)
        values = network.values(torch.from_numpy(rows))
        return cost + values.detach().numpy().min(axis=1), cost

    expected, cost = total(best.options)
    np.testing.assert_allclose(best.totals, expected, 1e-4, 1e-4)
    assert (best.totals <= total(0 * best.options)[0] + 1e-4).mean() > 0.99
    actions = effects.actions(best.options, best.choices)
    outcome = effects.simulator.step(levels.copy(), actions, np.random.default_rng(0))
    parts = dict(zip(effects.simulator.parts, outcome[2:], strict=True))
    immediate = ["replacement"] if name == "Geometric" else ["setup", "preventive", "corrective"]
    paid = sum(parts[part] for part in immediate + ["inspection"] * (name == "Bridge"))
    np.testing.assert_allclose(cost * effects.unit, paid)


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
    embeddings = torch.zeros_like(network.embeddings())
    embeddings[:, 0] = torch.arange(len(embeddings)) % 4 > 0
    network.embeddings = lambda: embeddings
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


def test_a_trained_agent_is_symmetric_in_its_inspection_intervals_too():
    env = make("Series", n_components=3, n_levels=6)
    agent = train(env, "structured", steps=50_000)
    assert n_asymmetric(agent, agent) == 0


def test_stratified_sampling_is_unbiased_far_into_the_tail():
    draws, weights = StratifiedSampler(np.random.default_rng(0), 8, 0.25).draw(50_000, 3)
    assert (weights * draws[..., 0] * draws[..., 1]).mean() == pytest.approx(0.25, 0.01)
    assert (weights * (draws[..., 2] > 1 - 1e-4)).mean() == pytest.approx(1e-4, 0.05)
    # Most of that one's noise is from beyond the sampled depth. Short of it, there is much less.
    within = (draws[..., 2] > 1 - 1e-4) & (draws[..., 2] < 1 - 1e-5)
    assert (weights * within).mean() == pytest.approx(9e-5, 0.03)


@pytest.mark.parametrize("takes_noise", [True, False])
def test_two_actions_share_their_noise_if_the_simulator_takes_any(takes_noise, monkeypatch):
    simulator = make("Geometric").unwrapped.system.cached_simulator
    if not takes_noise:
        monkeypatch.setitem(vars(simulator), "noise_shape", None)
    sampler = StratifiedSampler(np.random.default_rng(0), 8, 0.25)
    outcome, weights = sampler.step(simulator, simulator.start(32), np.zeros((32, 2)))
    durations = outcome[1].reshape(2, 16)
    assert np.array_equal(*durations) == takes_noise and len(set(durations[0])) > 1
    assert weights.shape == (4, 8) and (weights == 1).all() != takes_noise
