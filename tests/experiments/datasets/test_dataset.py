"""`cbm dataset`, read back by Minari."""

import json
import os
import shutil
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest

import cbm_agents
from cbm_baselines import evaluate, heuristics, solve, to_arrays
from cbm_experiments.datasets import quality, storage
from instances import make

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture
def written(cbm):
    def write(name, *words, steps=300):
        status, out, err = cbm("dataset", make(name).spec.id, *words, "--steps", steps, "--json")
        assert status == 0, err
        return minari.load_dataset(out["name"])

    return write


def joined(dataset, read):
    return np.concatenate([read(episode) for episode in dataset])


@pytest.mark.parametrize("name", ["LoadSharing", "Series", "Tabular", "Bridge1"])
@pytest.mark.parametrize("encoded", [[], ["float_observations=True", "flat_actions=True"]])
def test_episodes_are_what_the_optimal_policy_does_in_the_recovered_env(written, name, encoded):
    dataset = written(name, "horizon=20", *encoded)
    env, best = dataset.recover_environment(), solve(make(name))
    encoding, facts = env.unwrapped.encoding, dataset.storage.metadata["cbm"]
    assert (dataset.observation_space, dataset.action_space) == (
        env.observation_space,
        env.action_space,
    )
    assert (facts["policy"], facts["gap"], facts["exact"]) == ("optimal", 0, True)
    assert facts["reference"]["lower"] == pytest.approx(best.cost_rate, 1e-5)
    assert evaluate(env, best.policy).gap == 0
    assert dataset.total_steps == sum(map(len, dataset)) == 300
    for episode in dataset:
        times = episode.infos["duration"].cumsum()
        assert times[-2] < 20 - 1e-9 and (times[-1] > 20 - 1e-9 or episode.id == len(dataset) - 1)
        assert episode.truncations.tolist() == [False] * (len(episode) - 1) + [True]
        assert not episode.terminations.any()
        assert episode.observations[-1] in env.observation_space
        assert episode.actions[-1] in env.action_space
        np.testing.assert_equal(episode.observations[0], env.reset()[0])
        rows = encoding.read_observations(episode.observations[:-1])[0]
        np.testing.assert_equal(
            encoding.actions(episode.actions, len(episode)).squeeze(),
            best.policy(encoding.system.engine.show(rows)).squeeze(),
        )
    for t, action in enumerate(dataset[0].actions):
        env.reset(options={"state": dataset[0].observations[t]})
        _, reward, *_, info = env.step(action)
        assert reward == dataset[0].rewards[t]
        assert info == {key: values[t + 1] for key, values in dataset[0].infos.items()}


def test_a_mixture_states_its_true_gap_and_its_episodes_bear_that_out(written, monkeypatch):
    dataset = written("Series", "--epsilon", 0.3, steps=60_000)
    env, facts = make("Series"), dataset.storage.metadata["cbm"]
    arrays, best = to_arrays(env), solve(env)
    failed = arrays.observations[:, None, :] == 11
    allowed = ~(failed & (arrays.actions[:, :2] == 0)).any(axis=-1)
    chosen = (best.policy(arrays.observations)[:, None] == arrays.actions).all(axis=-1)
    chances = 0.7 * chosen + 0.3 * allowed / allowed.sum(axis=1, keepdims=True)
    chain = np.einsum("sa,sat->st", chances, arrays.transitions.toarray().reshape(144, 60, 144))
    shares = np.linalg.matrix_power(chain, 4096)[0]
    rate = (shares @ (chances * arrays.costs)).sum() / (shares @ (chances * arrays.durations)).sum()
    assert facts["exact"]
    assert facts["gap"] == pytest.approx(rate / best.cost_rate - 1, 1e-4)
    assert facts["gap_range"] == pytest.approx([facts["gap"]] * 2, 1e-3)
    costs, times = (joined(dataset, lambda x, k=k: x.infos[k]) for k in ("cost", "duration"))
    assert costs.sum() / times.sum() == pytest.approx(rate, 0.02)
    assert rate > 1.1 * best.cost_rate  # the comparison has teeth

    monkeypatch.setattr(quality, "TABULATE_UP_TO", 0)
    simulated = written("Series", "--epsilon", 0.3).storage.metadata["cbm"]
    assert not simulated["exact"]
    assert simulated["cost_rate"] == pytest.approx(rate, 0.01)


def test_random_actions_are_allowed_ones(written):
    table = ["transitions=[[[0,1],[0,1]],[[1,0],[1,0]]]", "costs=[[inf,1],[2,4]]"]
    dataset = written("Tabular", *table, "--policy", "random")
    assert set(joined(dataset, lambda episode: episode.rewards)) == {-1, -2, -4}
    assert dataset.storage.metadata["cbm"]["cost_rate"] == pytest.approx(2)


def test_heuristics_and_saved_agents(written):
    env = make("LoadSharing")
    rules = heuristics(env)
    gaps = {name: evaluate(env, rule).gap for name, rule in rules.items()}
    worst, saved = max(gaps, key=gaps.get), DATA / "ppo-v1.safetensors"
    for wanted, policy in (
        ("heuristic", rules[min(gaps, key=gaps.get)]),
        (worst, rules[worst]),
        (saved, cbm_agents.load(saved, env)),
    ):
        dataset = written("LoadSharing", "--policy", wanted)
        assert dataset.storage.metadata["cbm"]["gap"] == pytest.approx(evaluate(env, policy).gap)
        np.testing.assert_equal(dataset[0].actions, policy(dataset[0].observations[:-1]))


def test_a_seed_repeats_and_nothing_is_overwritten(written):
    runs = [written("LoadSharing", "--epsilon", 0.5, "--seed", seed) for seed in (1, 1, 2)]
    first, again, other = (run[0].observations for run in runs)
    assert (first == again).all() and (first != other).any()
    stem = "cbm/LoadSharing-v0/optimal-with-50-random"
    assert sorted(minari.list_local_datasets()) == [f"{stem}-v{n}" for n in range(3)]


def test_the_env_is_recovered_without_the_file_that_it_was_made_from(written):
    shutil.copy(DATA / "tubes-model-v1.json", "model.json")
    words = ["model_file=model.json", "grid_step=10", "max_episode_steps=7"]
    dataset = written("Tubes", *words, steps=20)
    system = make("Tubes", model_file="model.json", grid_step=10).unwrapped.system
    os.remove("model.json")
    assert dataset.recover_environment().unwrapped.system == system
    assert [len(episode) for episode in dataset] == [7, 7, 6]


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["--epsilon", "1.5"], "--epsilon"),
        (["--epsilon", "nan"], "--epsilon"),
        (["--seed", "-1"], "--seed"),
        (["--policy", "optimum"], "Did you mean 'optimal'"),
        (["--policy", "gone.safetensors"], "gone.safetensors"),
        (["--name", "mine"], "--name"),
        (["--name", "../mine-v0"], "--name"),
        (["--name", "taken-v0"], "exists already"),
        (["flat_actions=yes"], "flat_actions"),
        (["max_episode_steps=0"], "max_episode_steps"),
        (["rte=1"], "Did you mean 'rate'"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(cbm, tmp_path, words, named):
    (tmp_path / "datasets" / "taken-v0").mkdir(parents=True)
    status, _, err = cbm("dataset", "cbm/LoadSharing-v0", *words)
    assert status == 2 and named in err
    assert [path.name for path in (tmp_path / "datasets").rglob("*")] == ["taken-v0"]


def test_an_interrupted_run_leaves_nothing(cbm, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(storage, "_write", interrupt)
    assert cbm("dataset", "cbm/Tabular-v0", "--steps", 10)[0] == 130
    assert list((tmp_path / "datasets").iterdir()) == []


def test_a_dataset_of_the_first_format_opens(written):
    old = minari.MinariDataset(DATA / "dataset-v1")
    facts = json.loads((DATA / "dataset-v1" / "metadata.json").read_text())["cbm"]
    assert (facts["format"], facts["version"]) == ("cbm-dataset", 1)
    assert facts.keys() <= written("Tabular").storage.metadata["cbm"].keys()
    assert isinstance(old.recover_environment(), gym.Env)
    assert old[0].infos["duration"].tolist() == [0] + [1] * 10
