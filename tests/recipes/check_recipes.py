"""The recipes and our envs in the real libraries. `make recipes` runs this, `make test` not."""

import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from cbm_baselines import evaluate, solve
from instances import SYSTEMS, make

RECIPES = Path(__file__).parents[2] / "examples" / "recipes"
ENCODINGS = [{}, {"float_observations": True, "flat_actions": True}]
pytestmark = pytest.mark.filterwarnings("ignore")  # those of the libraries are not ours to mend


@pytest.mark.parametrize("name", ["torchrl_ppo", "tianshou_ppo", "single_file_ppo"])
def test_a_recipe_comes_close_to_the_optimum(name):
    score = runpy.run_path(str(RECIPES / f"{name}.py"))["score"]
    assert score.exact
    assert score.gap < 0.05


def test_cloning_beats_the_noisy_policy_that_made_its_data(cbm, monkeypatch):
    script = RECIPES / "cloning.py"
    (command,) = (line for line in script.read_text().splitlines() if line.startswith("cbm "))
    _, written, _ = cbm(*command.split()[1:], "--json")
    monkeypatch.setattr(sys, "argv", [str(script), written["name"]])
    assert runpy.run_path(str(script))["score"].gap < 0.05 < written["gap"]


@pytest.mark.parametrize("name", [*SYSTEMS, "Tabular"])
@pytest.mark.parametrize("keywords", ENCODINGS)
def test_torchrl_takes_the_envs(name, keywords):
    from torchrl.envs import GymEnv, GymWrapper, check_env_specs

    env_id, options = make(name).spec.id, {"categorical_action_encoding": True}
    keywords = keywords | {"max_episode_steps": 4}
    batches = [
        gym.make_vec(env_id, 3, autoreset_mode=x, **keywords) for x in ("Disabled", "SameStep")
    ]
    for env in (
        GymEnv(env_id, **keywords, **options),
        *(GymWrapper(x, **options) for x in batches),
    ):
        check_env_specs(env)
        ended = env.rollout(8, break_when_any_done=False)["next", "truncated"].reshape(-1, 8)
        assert ended.tolist() == [[False, False, False, True] * 2] * len(ended)


@pytest.mark.parametrize("keywords", ENCODINGS)
def test_minari_collects_infos_for_cloning(keywords):
    import minari

    env, rewards = (
        minari.DataCollector(make("Series", horizon=9, **keywords), record_infos=True),
        [],
    )
    for seed in range(2):
        env.reset(seed=seed)
        ended = False
        while not ended:
            _, reward, _, ended, _ = env.step(env.action_space.sample())
            rewards.append(reward)
    env.create_dataset("series-v0")
    dataset = minari.load_dataset("series-v0")
    costs = np.concatenate([episode.infos["cost"][1:] for episode in dataset])
    np.testing.assert_equal(-costs, rewards)
    again = dataset.recover_environment()
    assert again.action_space == env.action_space
    assert evaluate(again, solve(again).policy).gap == 0
