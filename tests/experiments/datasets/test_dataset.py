"""`cbm dataset`, read back by Minari."""

import contextlib
import errno
import io
import json
import os
import resource
import shutil
from functools import partial
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
from minari.data_collector import EpisodeBuffer
from minari.data_collector.callbacks import EpisodeMetadataCallback

import cbm_agents
from cbm_baselines import evaluate, heuristics, reference, solve, to_arrays
from cbm_baselines.heuristic_policies.belief_policies import FilterPolicy
from cbm_experiments.cli import main
from cbm_experiments.commands import dataset as command
from cbm_experiments.datasets import hdf5, quality, returns, storage
from cbm_experiments.datasets.behaviour import Behaviour
from cbm_experiments.datasets.episodes import run_episodes
from instances import make

DATA = Path(__file__).parents[2] / "data"
FILE_SIZE = resource.RLIMIT_FSIZE
CYCLE = ["transitions=[[[0,1],[0,1]],[[1,0],[1,0]]]", "costs=[[3,1],[2,6]]"]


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
            best.policy(encoding.system.cached_simulator.show(rows)).squeeze(),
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
    probabilities = 0.7 * chosen + 0.3 * allowed / allowed.sum(axis=1, keepdims=True)
    chain = np.einsum(
        "sa,sat->st", probabilities, arrays.transitions.toarray().reshape(144, 60, 144)
    )
    shares = np.linalg.matrix_power(chain, 4096)[0]
    rate = (shares @ (probabilities * arrays.costs)).sum() / (
        shares @ (probabilities * arrays.durations)
    ).sum()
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
        (["--name", "data/mine-v0"], "named data"),
        (["--name", "my/data/mine-v0"], "named data"),
        (["--name", "my//own/mine-v0"], "two slashes"),
        (["--name", f"my/{'x' * 253}-v0"], "255 bytes"),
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

    monkeypatch.setattr(hdf5, "_write", interrupt)
    assert cbm("dataset", "cbm/Tabular-v0", "--steps", 10)[0] == 130
    assert list((tmp_path / "datasets").iterdir()) == []


@pytest.mark.parametrize("room", [0, 1000, 5_000, 100_000, 2_500_000])
def test_a_full_disk_is_an_error_that_leaves_only_what_was_there(cbm, written, tmp_path, room):
    written("Tabular", "horizon=2", "--name", "small/first-v0", steps=4)
    before, limits = set((tmp_path / "datasets").rglob("*")), resource.getrlimit(FILE_SIZE)
    with contextlib.redirect_stderr(io.StringIO()) as err:
        resource.setrlimit(FILE_SIZE, (room, limits[1]))
        try:
            status = cbm("dataset", "cbm/Tabular-v0", "horizon=2", "--steps", 5000)[0]
        finally:
            resource.setrlimit(FILE_SIZE, limits)
    assert status == 2
    assert f"in {tmp_path / 'datasets'}: {os.strerror(errno.EFBIG)}" in err.getvalue()
    assert set((tmp_path / "datasets").rglob("*")) == before


def test_what_could_not_be_written_is_read_back(tmp_path):
    with hdf5._DeferringFile(tmp_path / "file") as disk:
        disk.write(b"abcd")
        disk.error = OSError()
        disk.seek(2), disk.write(b"XYZ"), disk.seek(1)
        assert (disk.readinto(found := bytearray(b"?????")), found) == (5, b"bXYZ\0")


@pytest.mark.parametrize("name", [[], ["--name", "my/own-v0"]])
@pytest.mark.parametrize("moment", [(command, "reference_scores"), (storage, "namespaces")])
def test_a_name_that_is_taken_meanwhile_costs_no_work(written, monkeypatch, name, moment):
    module, function = moment
    original = getattr(module, function)

    def overtaken(*arguments):
        monkeypatch.setattr(module, function, original)
        assert main(["dataset", "cbm/Tabular-v0", "horizon=5", *name, "--steps", "7"]) == 0
        return original(*arguments)

    monkeypatch.setattr(module, function, overtaken)
    assert written("Tabular", "horizon=5", *name, steps=9).total_steps == 9
    stem = "my/own" if name else "cbm/Tabular-v0/optimal"
    listed = {name: x["total_steps"] for name, x in minari.list_local_datasets().items()}
    assert listed == {f"{stem}-v0": 7, f"{stem}-v1": 9}
    assert minari.namespace.list_local_namespaces()[-1] == stem.rpartition("/")[0]


def test_no_dataset_hides_inside_another(cbm, written):
    written("Tabular", "horizon=5", "--name", "cbm/Tabular-v0", steps=5)
    written("Tabular", "horizon=5", steps=5)
    assert set(minari.list_local_datasets()) == {"cbm/Tabular-v0", "cbm-Tabular-v0-optimal-v0"}
    status, _, err = cbm("dataset", "cbm/Tabular-v0", "--name", "cbm/Tabular-v0/my/own-v0")
    assert status == 2 and "inside the dataset cbm/Tabular-v0" in err


def test_minari_finds_what_its_own_writer_leaves(written, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", "relative")
    dataset = written("LoadSharing", "horizon=20", steps=40)
    first = dataset[0]
    expected = EpisodeMetadataCallback()({"rewards": first.rewards}) | {"id": 0, "total_steps": 20}
    assert list(dataset.storage.get_episode_metadata([0])) == [pytest.approx(expected)]
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("relative").absolute()))
    storage, more = minari.load_dataset(dataset.id).storage, vars(dataset[1]) | {"id": 0}
    storage.update_episodes([EpisodeBuffer(**more)])
    (longer,) = storage.get_episodes([0])
    assert longer["rewards"].tolist() == [*first.rewards, *more["rewards"]]


@pytest.mark.parametrize(
    ("name", "words", "limit"),
    [
        ("LoadSharing", ["horizon=20.5"], 21),
        ("Tabular", ["horizon=7", *CYCLE, "durations=[[0.5,2],[1,1]]"], 14),
        ("Geometric1", ["horizon=20000"], None),
    ],
)
def test_the_spec_has_a_step_limit_that_cuts_no_episode(written, name, words, limit):
    dataset = written(name, *words, "--policy", "random", steps=100)
    found, horizon = dataset.env_spec.max_episode_steps, dataset.env_spec.kwargs["horizon"]
    assert found == limit if limit else found > 10 * max(map(len, dataset))
    assert all(x.infos["duration"].sum() >= horizon for x in list(dataset)[:-1])


@pytest.mark.parametrize("words", [["horizon=40"], ["horizon=1e9", "max_episode_steps=40"]])
@pytest.mark.parametrize("cut", [20, 5000])
def test_the_reference_scores_are_the_mean_returns(written, monkeypatch, words, cut):
    monkeypatch.setattr(returns, "MAX_STEPS", cut)
    monkeypatch.setattr(returns, "N_EPISODES", 2500)
    dataset = written("Tabular", *CYCLE, *words, steps=40)
    scores = dataset.storage.metadata
    # The states alternate. The cheaper actions cost 1 and 2, and random ones 2 and 4 on average.
    assert scores["ref_max_score"] == pytest.approx(-60)
    assert scores["ref_min_score"] == pytest.approx(-120, rel=0.01)  # four standard errors
    assert minari.get_normalized_score(dataset, dataset[0].rewards.sum()) == pytest.approx(1)


@pytest.mark.parametrize("observe", ["readings", "belief"])
def test_a_policy_with_memory_remembers_each_episode_and_its_random_actions(observe):
    system = make("KOutOfN-1of2", observe=observe, horizon=12).unwrapped.system
    told = []

    def rule(known):
        told.append(known)
        return np.where(known.time[:, None] % 2, [2, 0], [0, 2])

    behaviour = Behaviour(system, "own", FilterPolicy(system, rule), 0.5)
    for copy, episode in enumerate(run_episodes(behaviour, 48, 0, 12)):
        assert [known[3][copy] for known in told] == list(range(12))
        np.testing.assert_equal([known[2][copy] for known in told[1:]], episode.actions[:-1])
    assert min(known[1].min() for known in told) >= 0  # every reading was recognised


def test_the_command_takes_a_policy_with_memory(written, monkeypatch):
    system = make("KOutOfN-1of2", observe="readings").unwrapped.system
    best = reference(system).policy
    monkeypatch.setattr(quality, "evaluate", partial(evaluate, steps=20_000))
    plain, mixed = (
        written("KOutOfN-1of2", "observe=readings", "--epsilon", x, steps=100) for x in (0, 0.3)
    )
    for episode in plain:
        memory = None
        for shown, action in zip(episode.observations, episode.actions, strict=False):
            chosen, memory = best.predict(shown, memory)
            np.testing.assert_equal(chosen, action)
    assert mixed.storage.metadata["cbm"]["gap"] > plain.storage.metadata["cbm"]["gap"] + 0.05


def test_a_dataset_of_the_first_format_opens(written):
    old = minari.MinariDataset(DATA / "dataset-v1")
    facts = json.loads((DATA / "dataset-v1" / "metadata.json").read_text())["cbm"]
    assert (facts["format"], facts["version"]) == ("cbm-dataset", 1)
    assert facts.keys() <= written("Tabular").storage.metadata["cbm"].keys()
    assert isinstance(old.recover_environment(), gym.Env)
    assert old[0].infos["duration"].tolist() == [0] + [1] * 10
