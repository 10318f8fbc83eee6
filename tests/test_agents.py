"""The agents, their adapter and their files."""

import ast
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

import cbm_agents
from cbm_agents import SB3VecEnv, UnsuitableError, load, train
from cbm_agents.structured.sampling import SpreadNoise
from cbm_agents.structured.search import searcher
from cbm_baselines import evaluate
from cbm_envs import FlatActions
from cbm_envs.models.components import Component
from cbm_envs.wrappers import unflatten_actions
from instances import make

AGENTS = ["ppo", "dqn", "structured"]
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


@pytest.mark.parametrize("agent", AGENTS)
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


def test_agents_cannot_import_the_solvers(request):
    for package, barred in (
        ("agents", "cbm_baselines"),
        ("cbm_envs", "cbm_baselines"),
        ("baselines", "cbm_agents"),
    ):
        for path in (request.config.rootpath / package).rglob("*.py"):
            imports = [
                n
                for n in ast.walk(ast.parse(path.read_text()))
                if isinstance(n, ast.Import | ast.ImportFrom)
            ]
            assert not any(
                barred in ast.unparse(n) or "cbm_experiments" in ast.unparse(n) for n in imports
            )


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

    good = request.path.parent / "data" / "ppo-v1.safetensors"
    for content in (pickle.dumps(Trap()), good.read_bytes()[:-9], b""):
        (tmp_path / "agent").write_bytes(content)
        with pytest.raises(ValueError, match="not a saved agent"):
            load(tmp_path / "agent", make("LoadSharing"))
    assert not (tmp_path / "sprung").exists()
    with pytest.raises(ValueError, match="other observations"):
        load(good, make("Series"))


@pytest.mark.parametrize("agent", AGENTS)
def test_format_1_of_agents_opens_with_its_score(agent, request):
    env = make("LoadSharing")
    stored = load(request.path.parent / "data" / f"{agent}-v1.safetensors", env)
    expected = {"ppo": 41.2149285, "dqn": 2.2331552, "structured": 1.6043286}[agent]
    assert evaluate(env, stored).cost_rate == pytest.approx(expected, 1e-6)


def test_the_vec_env_keeps_sb3s_contract():
    envs = SB3VecEnv(make("LoadSharing", horizon=3, rate=1e3), 4)
    envs.seed(0)
    envs.reset()
    for _ in range(2):
        steps = [envs.step(np.zeros((4, 2), np.float32)) for _ in range(3)]
        assert [ended.all() for _, _, ended, _ in steps] == [False, False, True]
        observations, *_, infos = steps[-1]
        assert not observations.any()
        assert infos[0]["terminal_observation"].tolist() == [5, 5]
        assert infos[0]["TimeLimit.truncated"]
        assert infos[0]["episode"] == {"r": -600, "l": 3}


@pytest.mark.filterwarnings("ignore::UserWarning:stable_baselines3")
@pytest.mark.parametrize("kind", ["ppo", "dqn", "masked", "masked single", "masked flat"])
def test_stock_sb3_models_are_scored_as_they_act(kind):
    env = make("Series", n_levels=5)
    if kind == "dqn":
        model = DQN("MlpPolicy", SB3VecEnv(env, 4, flat_actions=True), seed=0)
    else:
        given = {"masked single": env, "masked flat": FlatActions(env)}.get(kind) or SB3VecEnv(
            env, 4
        )
        model = (PPO if kind == "ppo" else MaskablePPO)("MlpPolicy", given, n_steps=64, seed=0)
    model.learn(128)
    if kind in ("ppo", "dqn"):

        def by_hand(observations):
            actions = model.predict(observations, deterministic=True)[0]
            return unflatten_actions(actions, [2, 2, 15]) if kind == "dqn" else actions

        assert evaluate(env, model) == evaluate(env, by_hand)
    assert evaluate(env, model).exact


@pytest.mark.parametrize("name", ["Bridge1", "Tubes", "Geometric1", "Tabular"])
def test_maskable_ppo_accepts_the_masks(name):
    forbidden = {"transitions": np.full((2, 2, 2), 0.5), "costs": [[1, np.inf], [np.inf, 1]]}
    env = make(name, **(forbidden if name == "Tabular" else {}))
    model = MaskablePPO("MlpPolicy", env, n_steps=64, seed=0).learn(64)
    assert evaluate(env, model).exact
