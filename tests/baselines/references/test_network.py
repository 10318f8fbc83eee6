"""A network in NumPy acts as the agent that it came from, and can be a best known policy."""

import numpy as np
import pytest
import torch

from cbm_agents import train
from cbm_baselines.references.best_known import TRAINED, best_known
from cbm_baselines.references.network import Network, NetworkPolicy
from cbm_baselines.references.storage import belief_policy_of, load_policy, store_policy
from cbm_envs.registry import make_system
from instances import visited


@pytest.mark.parametrize("name", ["Fleet8-v0", "Series5-v0", "Bridge4-v1", "KOutOfN8-v0"])
def test_it_takes_the_actions_of_the_torch_actor(name, tmp_path):
    system = make_system(f"cbm/{name}")
    agent, seeded = train(system, "scalable", steps=1), torch.Generator().manual_seed(0)
    for weights in agent.network.parameters():  # so that every part has a say
        weights.data = 0.2 * torch.randn(weights.shape, generator=seeded)
    observations = visited(system, 3000)
    encoded = agent.layout.encode(observations)
    context = agent.network._gate_logits(agent.network.coder(encoded), encoded)[0]
    agent.network.gates.bias.data -= agent.network.gates(context).mean(0).detach()
    store_policy(NetworkPolicy(system, Network(agent.to_arrays())), tmp_path / "policy.npz")
    policy, expected = load_policy(system, tmp_path / "policy.npz"), agent(observations)
    assert len(np.unique(expected, axis=0)) > 10
    assert (policy(observations) == expected).all(axis=1).mean() > 0.998  # but for rounding
    assert policy(observations[0]).tolist() == expected[0].tolist()


def test_on_beliefs_it_must_beat_the_lagrangian_policy_and_then_keeps_its_values(
    monkeypatch, tmp_path
):
    system = make_system("cbm/KOutOfN8-v0")
    agent = train(system, "scalable", steps=1)
    network = Network(agent.to_arrays())
    monkeypatch.setattr("cbm_baselines.bounds.pomdp.bracket.block_bound", lambda *_: (0, ""))
    lagrangian = best_known(system, None, 0.01, network)
    assert lagrangian.name == "a price on failure"

    monkeypatch.setattr(
        "cbm_baselines.references.best_known.simulate_on_beliefs", lambda *_: (1.0, 0.1)
    )
    name, policy, _ = best_known(system, None, 0.01, network)
    store_policy(policy, tmp_path / "policy.npz")
    loaded, observations = load_policy(system, tmp_path / "policy.npz"), visited(system, 100)
    assert name == TRAINED and (loaded(observations) == agent(observations)).all()
    assert belief_policy_of(loaded).recipe == belief_policy_of(lagrangian.policy).recipe
