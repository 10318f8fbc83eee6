"""Training for a discount or a horizon."""

from dataclasses import dataclass

import numpy as np
import pytest

from cbm_agents import UnsuitableError, load, train
from cbm_baselines import evaluate, solve
from cbm_envs import Component, ComponentModel, System, Wear
from instances import make, visited

BUDGETS = {
    "ppo": {"steps": 60_000, "n_envs": 64, "n_steps": 16, "batch_size": 256},
    "dqn": {"steps": 150_000, "n_envs": 64, "batch_size": 128},
    "scalable": {"steps": 200_000, "n_envs": 128, "batch_size": 512},
    "structured": {"steps": 200_000},
}


@dataclass(frozen=True, kw_only=True)
class Filter(System):
    """A clogged filter costs 1 a step. A new one costs 4, and so takes some steps to pay back."""

    def model(self):
        wear = Wear.from_increments([0.9, 0.1])
        return ComponentModel([Component(wear=wear, replacement_cost=[4, 4], running_cost=[0, 1])])


@pytest.mark.parametrize("agent", BUDGETS)
def test_a_low_discount_factor_leaves_what_pays_only_in_the_long_run(agent):
    assert solve(Filter()).policy([1]) == 1 and solve(Filter(), discount=0.5).policy([1]) == 0
    trained = train(Filter(), agent, discount=0.5, seed=100, **BUDGETS[agent])
    assert evaluate(Filter(), trained, discount=0.5).gap == pytest.approx(0, abs=1e-5)
    patient = train(Filter(), agent, discount=0.99, seed=100, **BUDGETS[agent])
    assert evaluate(Filter(), patient, discount=0.99).gap == pytest.approx(0, abs=1e-5)
    assert (trained([1]), patient([1])) == (0, 1)


@pytest.mark.parametrize("agent", ["ppo", "dqn", "scalable"])
def test_an_agent_stops_replacing_as_the_horizon_nears(agent):
    trained = train(Filter(), agent, horizon=30, seed=100, **BUDGETS[agent])
    assert (trained([1], time=5), trained([1], time=29)) == (1, 0)
    stationary = min(evaluate(Filter(), lambda x, k=k: x >= k, horizon=30).gap for k in (1, 2))
    assert evaluate(Filter(), trained, horizon=30).gap < stationary


@pytest.mark.parametrize("agent", ["ppo", "dqn", "scalable"])
def test_a_saved_agent_keeps_its_horizon_and_asks_for_the_time(agent, tmp_path):
    env = make("LoadSharing")
    trained = train(env, agent, horizon=12, steps=1024, n_envs=32, batch_size=256)
    seen = visited(env.unwrapped.system)
    trained.save(tmp_path / "agent")
    loaded = load(tmp_path / "agent", env)
    for time in (0, 11):
        np.testing.assert_equal(loaded(seen, time=time), trained(seen, time=time))
    with pytest.raises(ValueError, match="horizon=12, and needs time"):
        loaded(seen)
    with pytest.raises(ValueError, match="time"):
        loaded(seen, time=12)


def test_what_cannot_take_an_objective_says_so():
    for name, agent in ("LoadSharing", "structured"), ("MultiSite10", "scalable"):
        with pytest.raises(UnsuitableError, match="horizon"):
            train(make(name), agent, horizon=10)
    with pytest.raises(ValueError, match="discount"):
        train(make("LoadSharing"), "ppo", discount=1.5)
    with pytest.raises(ValueError, match="discount"):
        train(make("Geometric"), "ppo", discount=0.9)
    with pytest.raises(ValueError, match="horizon"):
        train(make("Series"), "ppo", horizon=10)
    with pytest.raises(TypeError, match="discount sets gamma"):
        train(make("LoadSharing"), "ppo", discount=0.9, gamma=0.99)


def told(env, steps, seed, discount=None, horizon=None):
    return discount, horizon


def untold(env, steps, seed):
    return "a policy"


def test_a_users_function_is_given_the_objective_or_is_known_to_lack_it():
    env = make("LoadSharing")
    assert train(env, f"{__name__}:told", discount=0.9, horizon=5) == (0.9, 5)
    with pytest.warns(UserWarning, match="no parameter discount"):
        assert train(env, f"{__name__}:untold", discount=0.9) == "a policy"
