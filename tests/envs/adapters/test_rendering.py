"""Pictures and text."""

import gymnasium as gym
import numpy as np
import pytest

from instances import SYSTEMS, make


@pytest.mark.parametrize("name", SYSTEMS)
def test_rendering_shows_the_state(name):
    for mode in ("ansi", "rgb_array"):
        env = make(name, render_mode=mode)
        env.reset(seed=0)
        new = env.render()
        for _ in range(30):
            env.step(np.zeros(env.action_space.shape, int))
        worn = env.render()
        assert new.count("#") < worn.count("#") if mode == "ansi" else (new != worn)[:200].any()


@pytest.mark.filterwarnings("ignore::UserWarning:gymnasium.wrappers.rendering")
def test_record_video(tmp_path):
    env = gym.wrappers.RecordVideo(make("Bridge", render_mode="rgb_array"), str(tmp_path / "v"))
    env.reset(seed=0)
    for _ in range(3):
        env.step(env.action_space.sample())
    env.close()
    assert next((tmp_path / "v").glob("*.mp4")).stat().st_size > 1000
