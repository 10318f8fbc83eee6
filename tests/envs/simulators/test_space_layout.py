"""The published layout of observations and actions."""

import gymnasium as gym
import numpy as np
import pytest

from cbm_envs import Simulator
from cbm_envs.interface import SHARED, Entries


@pytest.mark.parametrize(
    ("name", "observation", "action"),
    [
        ("LoadSharing-v0", [0, 1], [0, 1]),
        ("Series-v0", [0, 1], [0, 1, SHARED]),
        ("Bridge2-v1", [0, 1, 0, 1], [0, 1, 0, 1]),
        ("Tubes-Inspected-v0", [0, 1, SHARED], [0, 1, SHARED]),
        ("KOutOfN-1of2-v0", [0, 0, 0, 1, 1, 1], [0, 1]),
        ("Geometric-v0", [SHARED] * 3, [SHARED] * 2),
        ("Tabular-v0", [SHARED], [SHARED]),
    ],
)
def test_envs_say_who_owns_each_entry(name, observation, action):
    for env in (gym.make(f"cbm/{name}"), gym.make_vec(f"cbm/{name}", 2)):
        layout = env.unwrapped.space_layout
        assert layout.observation.component.tolist() == observation
        assert layout.action.component.tolist() == action
        assert layout.n_components == max(action) + 1


@pytest.mark.parametrize("observe", ["belief", "readings"])
def test_an_action_entry_changes_only_its_own_components_entries(observe):
    envs = gym.make_vec("cbm/KOutOfN-v0", 1, observe=observe)
    layout = envs.space_layout

    def after(action):
        envs.reset(seed=0)
        return envs.step(action[None])[0][0]

    for entry, own in zip(layout.action.own[:, 0], layout.observation.own, strict=True):
        changed = np.flatnonzero(after(2 * np.eye(4)[entry]) != after(np.zeros(4)))
        assert changed.tolist() == own.tolist()


def test_entries_that_do_not_split_by_component_are_shared():
    class Own(Simulator):
        observation_sizes, action_sizes, step = np.array([4] * 7), np.array([2, 3, 2]), None

    layout = Own().space_layout(3)
    assert layout.observation.local.tolist() == [[0, 3, 6], [1, 4, 6], [2, 5, 6]]
    assert (layout.action.own.shape, layout.action.shared.tolist()) == ((3, 0), [0, 1, 2])


def test_unequal_components_have_no_rectangle_of_entries():
    with pytest.raises(ValueError, match="different numbers"):
        _ = Entries(2, [0, 1, 1]).own
