"""Users' own arrays."""

import numpy as np
import pytest
from scipy import sparse

from cbm_baselines import evaluate, solve
from instances import make


def table(transitions, costs, **more):
    return make("Tabular", transitions=transitions, costs=costs, **more)


def moves(targets):
    """Deterministic transitions from `targets[s][a]`."""
    return np.eye(len(targets))[np.array(targets)]


def test_all_forms_of_transitions_mean_the_same():
    dense = np.random.default_rng(0).dirichlet(np.ones(4), (4, 3))
    costs = np.random.default_rng(1).random((4, 3))
    forms = (
        dense.tolist(),
        dense.astype(np.float32),
        sparse.coo_array(dense),
        sparse.csr_matrix(dense.reshape(12, 4)),
        [sparse.csc_array(dense[:, a]) for a in range(3)],
    )
    expected = solve(table(dense, costs)).cost_rate
    assert [solve(table(form, costs)).cost_rate for form in forms] == pytest.approx([expected] * 5)


@pytest.mark.parametrize(
    ("row", "more", "named"),
    [
        ([0.9, 0.9], {}, "state 1, action 0 must sum to 1, got 1.8"),
        ([0.5, 0.499], {}, "must sum to 1"),
        ([1.5, -0.5], {}, "probabilities"),
        ([np.nan, 1], {}, "probabilities"),
        ([0, 1], {"costs": [[0], [np.nan]]}, "costs for state 1"),
        ([0, 1], {"costs": [[0], [np.inf]]}, "every action in state 1"),
        ([0, 1], {"costs": [[0, 1], [0, 1]]}, "transitions must have shape"),
        ([0, 1], {"durations": [[1], [0]]}, "durations for state 1"),
        ([0, 1], {"start": 2}, "start"),
    ],
)
def test_bad_arrays_are_named(row, more, named):
    with pytest.raises(ValueError, match=named):
        make("Tabular", **{"transitions": [[[1, 0]], [row]], "costs": [[0], [1]]} | more)


def test_forbidden_actions():
    transitions, costs = moves([[1, 0], [0, 0]]), [[1, np.inf], [np.inf, 3]]
    transitions[0, 1] = 0  # a forbidden action needs no distribution
    env = table(transitions, costs)
    env.reset(seed=0)
    assert env.unwrapped.action_masks().tolist() == [True, False]
    with pytest.raises(ValueError, match="action 1 is forbidden in state 0"):
        env.step(1)
    with pytest.raises(ValueError, match="forbidden"):
        evaluate(env, np.zeros_like)
    lenient = table(transitions, costs, on_forbidden="first_allowed")
    assert evaluate(lenient, np.zeros_like).cost_rate == pytest.approx(2)
