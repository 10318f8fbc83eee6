"""The structured agent's parts."""

import numpy as np
import pytest
import torch

import cbm_agents
from cbm_agents import train
from cbm_agents.structured.sampling import SpreadNoise
from cbm_agents.structured.search import searcher
from cbm_baselines import evaluate
from cbm_envs.models.components import Component
from instances import make

SMALL = {
    "LoadSharing": {"n_components": 3},
    "Series": {"n_levels": 6},
    "Geometric": {"max_preventive": 12, "max_failures": 8},
    "Tubes": {"grid_step": 10},
    "Bridge": {"counts": [1, 1], "refinement": 1, "max_wait": 6},
}


def states(env, n=300):
    sizes = env.unwrapped.system.engine.observation_sizes
    return np.random.default_rng(0).integers(sizes, size=(n, len(sizes)))


def test_the_structured_agent_never_reads_wear(monkeypatch):
    env = make("LoadSharing")
    agent = cbm_agents.training.find_agent("structured")(
        env.unwrapped.system,
        cbm_agents.training.default_settings("structured", env.unwrapped.system),
    )
    simulator = agent.effects.simulator
    simulator.step(simulator.start(1), np.zeros((1, 2)), np.random.default_rng(0))
    monkeypatch.setattr(Component, "wear", property(lambda _: pytest.fail("read the wear")))
    agent.learn(1_500_000, 0, lambda done: None)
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


def test_spread_noise_is_unbiased_far_into_the_tail():
    noise = SpreadNoise(np.random.default_rng(0), 8, 0.25)
    draws = noise.random((8 * 100_000, 3)).reshape(-1, 8, 3)
    assert (noise.weights * draws[..., 0] * draws[..., 1]).mean() == pytest.approx(0.25, 0.01)
    assert (noise.weights * (draws[..., 2] > 1 - 1e-4)).mean() == pytest.approx(1e-4, 0.05)
