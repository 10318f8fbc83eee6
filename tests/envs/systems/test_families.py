"""Instances are the same in every release."""

import hashlib
import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cbm_envs.registry import make_system
from cbm_envs.systems import families

IDS = ["cbm/LoadSharing-v0", "cbm/Series-v0", "cbm/Bridge-v1", "cbm/KOutOfN-v0"]


def sized(env_id, n, **parameters):
    size = {"counts": [1] * n} if "Bridge" in env_id else {"n_components": n}
    return make_system(env_id, size | parameters)


def test_a_number_comes_from_the_hash_of_its_name():
    digest = hashlib.sha256(b"load sharing/7/preventive_cost/2").hexdigest()
    cost = sized(IDS[0], 4, instance=7).preventive_cost[2]
    assert cost == pytest.approx(20 ** (int(digest[:12], 16) / 2**48), rel=5e-3)


@pytest.mark.parametrize(
    ("family", "sizes", "expected"),
    [
        (families.LOAD_SHARING, [1, 6, 30], "3f886186eae5816f"),
        (families.SERIES, [1, 6, 30], "bfa67d47583927a8"),
        (families.BRIDGE, [[1], [3, 4], [1] * 9], "53f89d475ec71fe0"),
        (families.K_OUT_OF_N, [1, 6, 30], "a80a7f0ed9601bae"),
    ],
)
def test_instances_never_change(family, sizes, expected):
    """If this fails, results on these instances no longer compare. Add a new family instead."""
    draws = [families.Draws(f"{family.name}/{instance}") for instance in range(120)]
    drawn = [family.draw(own, size) for own in draws for size in sizes]
    assert hashlib.sha256(json.dumps(drawn, sort_keys=True).encode()).hexdigest()[:16] == expected


def test_draws_are_log_uniform():
    costs = sized(IDS[0], 2000, instance=0).preventive_cost
    assert stats.kstest(np.log(costs) / np.log(20), "uniform").pvalue > 0.01


@pytest.mark.parametrize("env_id", IDS)
@given(instance=st.integers(0, 2**53 - 1), n=st.integers(1, 12))
def test_every_instance_is_a_system_of_unequal_components(env_id, instance, n):
    system = sized(env_id, n, instance=instance)
    assert len(system.cached_model.kinds) == n
    assert system == sized(env_id, n, instance=instance) != sized(env_id, n, instance=instance ^ 1)


def test_what_is_given_replaces_what_is_drawn_and_nothing_else():
    drawn = sized(IDS[0], 5, instance=3).parameters()
    given = sized(IDS[0], 5, instance=3, penalty=7, rate=0.5).parameters()
    assert given == drawn | {"penalty": 7, "rate": (0.5,) * 5}
    assert sized(IDS[0], 9, instance=3).preventive_cost[:5] == drawn["preventive_cost"]


def test_instances_work_in_batches_and_specs():
    env = gym.make(IDS[1], n_components=3, instance=5)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    batch = gym.make_vec(IDS[1], 2, n_components=3, instance=5)
    assert env.unwrapped.system == again.unwrapped.system == batch.unwrapped.system


@pytest.mark.parametrize("instance", [-1, 1.5, "3", True, 2**53, float("nan")])
def test_a_bad_instance_is_named(instance):
    with pytest.raises(ValueError, match="instance must be"):
        make_system(IDS[0], {"instance": instance})


def test_an_instance_is_never_ignored():
    with pytest.raises(TypeError, match="unknown parameter 'instance'"):
        make_system("cbm/Tubes-v0", {"instance": 1})
    with pytest.raises(ValueError, match="no effect"):
        make_system(IDS[0], make_system(IDS[0]).parameters() | {"instance": 1})
    with pytest.raises(ValueError, match="n_components must be"):
        sized(IDS[0], 0, instance=1)
