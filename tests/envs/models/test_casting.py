"""Users' arrays are refused where a cast would change them."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from cbm_envs import Simulator, Wear
from cbm_envs.adapters.wrappers import unflatten_actions
from instances import make

HALVES = np.full((1, 1, 1, 2), 0.5)
HIDDEN = np.ma.masked_equal([0.25, 0.75], 0.25)
MOVES, COSTS = np.full((2, 1, 2), 0.5), [[1], [2]]


def table(**arrays):
    return make("Tabular", **{"transitions": MOVES, "costs": COSTS} | arrays).unwrapped.system


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Wear(np.array([[[[0, 0.9]]]]), HALVES), "jumps must be whole numbers, got 0.9"),
        (lambda: Wear(np.array([[[[0, np.inf]]]]), HALVES), "jumps must be whole"),
        (lambda: Wear(np.array([[[[0, 1]]]]), HALVES.repeat(3, axis=1)), "both have the shape"),
        (lambda: Wear.from_increments(HALVES[0]), "one row or one per load"),
        (lambda: Wear.from_increments(HIDDEN), "masked"),
        (lambda: Wear.from_matrices([HIDDEN, [0, 1]]), "masked"),
        (lambda: Wear.from_matrices(np.eye(2) + 1j), "real numbers"),
        (lambda: table(costs=np.add(COSTS, 1j)), "costs must hold real"),
        (lambda: table(costs=[[10**400], [1]]), "costs must be"),
        (lambda: table(durations=np.timedelta64(1, "h")), "durations must hold real"),
        (lambda: table(transitions=[[HIDDEN], [HIDDEN]]), "transitions has masked"),
        (lambda: table(transitions=sparse.csr_array(MOVES[:, 0] + 1j)), "transitions must hold"),
        (lambda: unflatten_actions([1.5], [2, 2]), "flat actions must be whole"),
    ],
)
def test_what_a_cast_would_change_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_what_a_cast_keeps_is_taken():
    assert Wear([[[[0.0, 2.0]]]], HALVES).matrices(0, [0], 3)[0, 0].tolist() == [0.5, 0, 0.5]
    costs = np.array(COSTS, float)
    system = table(costs=costs, transitions=sparse.csr_array(MOVES[:, 0] + 0j))
    costs[:] = 0  # the system has a copy
    assert system.costs.tolist() == COSTS
    assert system.transitions.toarray().tolist() == MOVES[:, 0].tolist()


@pytest.mark.parametrize("observation", [[0.5], [257], [np.nan]])
def test_a_box_of_integers_takes_only_its_own_members(observation):
    class Counter(Simulator):
        step = None

        def observation_space(self):
            return gym.spaces.Box(0, 9, (1,), np.uint8)

    assert Counter().check_observations([3.0])[0].tolist() == [[3]]
    with pytest.raises(ValueError, match="outside"):
        Counter().check_observations(observation)
