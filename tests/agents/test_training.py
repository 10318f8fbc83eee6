"""Training, saving and loading agents."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from cbm_agents import UnsuitableError, load, train
from cbm_baselines import evaluate
from instances import make
from small_systems import SMALL, states

AGENTS = ["ppo", "dqn", "structured"]


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("agent", AGENTS)
def test_agents_train_everywhere_and_reload_to_the_same_score(name, agent, tmp_path):
    env = make(name, **SMALL[name])
    trained = train(env, agent, steps=8_000, seed=1)
    trained.save(tmp_path / "agent")
    again = load(tmp_path / "agent", env)
    np.testing.assert_equal(again(states(env)), trained(states(env)))
    assert evaluate(env, again) == evaluate(env, trained)
    assert again(env.reset()[0]) in env.action_space


@pytest.mark.parametrize("agent", [*AGENTS, "scalable"])
def test_training_follows_its_seed_and_leaves_global_state_alone(agent):
    env, before = make("LoadSharing"), (torch.get_rng_state(), np.random.get_state()[1])  # noqa: NPY002
    weights = [
        torch.cat(
            [w.flatten() for w in train(env, agent, steps=8_000, seed=s).network.parameters()]
        )
        for s in (0, 0, 1)
    ]
    assert torch.equal(weights[0], weights[1])
    assert not torch.equal(weights[0], weights[2])
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()  # noqa: NPY002


@pytest.mark.parametrize(
    ("agent", "steps"), [("ppo", 150_000), ("dqn", 150_000), ("structured", 1_000_000)]
)
def test_agents_minimise_cost_per_time_not_per_step(agent, steps):
    """Short intervals are cheapest per step, and here cost over 100% more per unit of time."""
    env = make("Series", inspection_cost=10, n_intervals=12, interval_step=0.25)
    with pytest.warns(match="longest interval"):
        assert evaluate(env, train(env, agent, steps=steps)).gap < 0.2


def test_agents_decline_clearly():
    with pytest.raises(UnsuitableError, match="1,048,576 flat actions"):
        train(make("Fleet20"), "dqn")
    with pytest.raises(UnsuitableError, match="observe"):
        train(make("Tubes-Inspected"), "structured")
    with pytest.raises(ValueError, match="Did you mean 'ppo'"):
        train(make("LoadSharing"), "ppo2")
    with pytest.raises(TypeError, match="gamma"):
        train(make("LoadSharing"), "ppo", gama=0.9)


def test_loading_runs_no_code_and_names_what_is_wrong(tmp_path, request):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    good = request.config.rootpath / "tests" / "data" / "ppo-v1.safetensors"
    for content in (pickle.dumps(Trap()), good.read_bytes()[:-9], b""):
        (tmp_path / "agent").write_bytes(content)
        with pytest.raises(ValueError, match="not a saved agent"):
            load(tmp_path / "agent", make("LoadSharing"))
    assert not (tmp_path / "sprung").exists()
    with pytest.raises(ValueError, match="other observations"):
        load(good, make("Series"))


@pytest.mark.parametrize("agent", [*AGENTS, "scalable"])
def test_format_1_of_agents_opens_with_its_score(agent, request):
    env = make("LoadSharing")
    stored = load(request.config.rootpath / "tests" / "data" / f"{agent}-v1.safetensors", env)
    expected = {"ppo": 41.2149285, "dqn": 2.2331552, "structured": 1.6043286, "scalable": 1.6335450}
    assert evaluate(env, stored).cost_rate == pytest.approx(expected[agent], 1e-6)
