"""Training, saving and loading agents."""

import pickle
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from stable_baselines3.common.distributions import CategoricalDistribution

from cbm_agents import SB3VecEnv, UnsuitableError, load, train
from cbm_agents.training import find_agent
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


def test_agents_say_why_they_are_not_applicable():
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


def test_what_is_left_of_an_env_is_named(request):
    dearer = gym.wrappers.TransformReward(make("LoadSharing"), lambda x: 2 * x)
    unequal = gym.vector.SyncVectorEnv(
        [partial(make, "LoadSharing", setup_cost=cost) for cost in (1, 2)]
    )
    stored = request.config.rootpath / "tests" / "data" / "ppo-v1.safetensors"
    for use in (partial(train, agent="scalable", steps=16), partial(load, stored), SB3VecEnv):
        with pytest.warns(UserWarning, match="ignores TransformReward"):
            use(dearer)
        with pytest.warns(UserWarning, match="only the first"):
            use(unequal)
    assert train(dearer, f"{__name__}:own_agent") is dearer  # it gets the wrappers, so no warning


def own_agent(env, steps, seed):
    return env


@pytest.mark.parametrize("agent", [*AGENTS, "scalable"])
@pytest.mark.parametrize("bad", [np.nan, 1e300])  # the second is infinite in single precision
def test_weights_that_are_not_numbers_neither_load_nor_save(agent, bad, tmp_path, request):
    good = request.config.rootpath / "tests" / "data" / f"{agent}-v1.safetensors"
    env, path = make("LoadSharing"), tmp_path / "agent.safetensors"
    with safe_open(good, "pt") as file:
        weights = {name: x.double() for name, x in load_file(good).items()}
        weights[max(weights)].view(-1)[-1] = bad
        save_file(weights, path, file.metadata())
    with pytest.raises(ValueError, match=r"agent\.safetensors is damaged"):
        load(path, env)
    loaded = load(good, env)
    loaded.save(path)
    loaded.network.load_state_dict(weights)
    with pytest.raises(ValueError, match="not all finite"):
        loaded.save(path)
    load(path, env)  # the earlier file is still there


@pytest.mark.parametrize("agent", [*AGENTS, "scalable"])
def test_an_agent_that_diverged_neither_acts_nor_is_returned(agent, monkeypatch):
    def diverge(self, steps, seed, report):
        next(self.network.parameters()).data.fill_(np.nan)
        report(steps)

    monkeypatch.setattr(find_agent(agent), "learn", diverge)
    with pytest.raises(ValueError, match="cannot be returned"):
        train(make("LoadSharing"), agent)
    with pytest.raises(ValueError, match="cannot act"):
        train(make("LoadSharing"), agent, callback=lambda done, policy: policy([0, 0]))


@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        ("ppo", {"layers": np.array([8]), "n_steps": np.int8(4), "flat_up_to": np.inf}),
        ("ppo", {"layers": {"pi": [np.int64(8)], "vf": []}, "clip_range": lambda left: 0.2}),
        ("dqn", {"train_freq": (2, "step"), "buffer_size": 1e3}),
        ("structured", {"draws": np.uint8(4), "focus": torch.tensor(0.5)}),
        ("scalable", {"width": np.array(8)}),
    ],
)
def test_whatever_settings_train_also_save_and_load(agent, settings, tmp_path):
    env, common = make("LoadSharing"), {"learning_rate": np.float32(0.5**10), "n_envs": np.int64(8)}
    trained = train(env, agent, steps=64, batch_size=32.0, **common, **settings)
    trained.save(tmp_path / "agent")
    again = load(tmp_path / "agent", env)
    assert (again.settings["learning_rate"], again.settings["n_envs"]) == (0.5**10, 8)
    np.testing.assert_equal(again(states(env)), trained(states(env)))


@pytest.mark.parametrize("agent", [*AGENTS, "scalable"])
@pytest.mark.parametrize(
    ("name", "value"), [("learning_rate", np.nan), ("batch_size", 2.5), ("ramps", "3")]
)
def test_a_bad_setting_is_refused_by_name(agent, name, value):
    with pytest.raises(ValueError, match=name):
        train(make("LoadSharing"), agent, **{name: value})


def test_threads_may_share_an_agent(request, monkeypatch):
    """Another thread's call, here made in the middle of this one, leaves its actions alone."""
    env = make("LoadSharing")
    agent = load(request.config.rootpath / "tests" / "data" / "ppo-v1.safetensors", env)
    alone, mode = agent(states(env)), CategoricalDistribution.mode

    def interrupted(self):
        monkeypatch.undo()
        agent([0, 0])
        return mode(self)

    monkeypatch.setattr(CategoricalDistribution, "mode", interrupted)
    np.testing.assert_array_equal(agent(states(env)), alone, strict=True)
    assert CategoricalDistribution.mode is mode
