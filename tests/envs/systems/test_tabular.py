"""Users' own arrays."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib import NumpyVersion
from scipy import sparse

from cbm_baselines import evaluate, solve
from cbm_envs import AmbiguousLayoutWarning, FreeEndWarning, Wear
from instances import make


def table(transitions, costs, **more):
    return make("Tabular", transitions=transitions, costs=costs, **more)


def moves(targets):
    """Deterministic transitions from `targets[s][a]`."""
    return np.eye(len(targets))[np.array(targets)]


def sparse_array(dense):
    """With three axes, where SciPy has those; before 1.15, a user can only bring a dense one."""
    return sparse.coo_array(dense) if NumpyVersion(scipy.__version__) >= "1.15.0" else dense


def test_all_forms_of_transitions_mean_the_same():
    dense = np.random.default_rng(0).dirichlet(np.ones(4), (4, 3))
    costs = np.random.default_rng(1).random((4, 3))
    forms = (
        dense.tolist(),
        dense.astype(np.float32),
        sparse_array(dense),
        sparse.csr_matrix(dense.reshape(12, 4)),
        [sparse.csc_array(dense[:, a]) for a in range(3)],
    )
    expected = solve(table(dense, costs)).cost_rate
    assert [solve(table(container, costs)).cost_rate for container in forms] == pytest.approx(
        [expected] * 5
    )


@pytest.mark.parametrize(
    ("row", "more", "named"),
    [
        ([0.9, 0.9], {}, "state 1, action 0 must sum to 1, got 1.8"),
        ([0.5, 0.499], {}, "must sum to 1"),
        ([1.5, -0.5], {}, "probabilities"),
        ([np.nan, 1], {}, "probabilities"),
        ([0, 1], {"costs": [[0], [np.nan]]}, "costs for state 1"),
        ([0, 1], {"costs": [[0], [np.inf]]}, "every action in state 1"),
        ([0, 1], {"costs": [[0, 1], [0, 1]]}, r"transitions give as \(2, 1\)"),
        ([0, 1], {"costs": np.zeros((1, 2, 2))}, "Average"),
        ([0, 1], {"costs": np.ma.masked_equal([[0], [9]], 9)}, "costs has masked"),
        ([0, 1], {"layout": "by action"}, "layout must be one of"),
        ([0, 1], {"layout": "action-state-next"}, "shape of layout='action-state-next'"),
        ([0, 1], {"transitions": np.ones((2, 3, 4))}, "transitions must have the shape"),
        ([0, 1], {"transitions": np.ones((3, 2))}, "transitions must have three axes"),
        ([0, 1], {"transitions": []}, "transitions must have three axes"),
        ([0, 1], {"transitions": [np.eye(2), np.eye(3)]}, "matrices of one shape"),
        ([0, 1], {"transitions": {0: np.eye(2)}}, "transitions must be a rectangular"),
        ([0, 1], {"durations": [1, 2]}, "durations must have the shape"),
        ([0, 1], {"durations": "long"}, "durations must be a rectangular"),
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


def objects(items):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def sparse_list(array):
    return [sparse.csr_matrix(matrix) for matrix in array]


FORMS = {
    "array": np.array,
    "nested lists": np.ndarray.tolist,
    "list": list,
    "tuple": tuple,
    "objects": objects,
    "objects of lists": lambda array: objects(array.tolist()),
    "sparse array": sparse_array,
    "sparse list": sparse_list,
    "sparse objects": lambda array: objects(sparse_list(array)),
    "mixed list": lambda array: [sparse.csc_array(array[0]), *array[1:]],
}
AXES = {
    "state-action-next": (0, 1, 2),
    "action-state-next": (1, 0, 2),
    "state-next-action": (0, 2, 1),
}


def random_table(n_states, n_actions):
    rng = np.random.default_rng(0)
    shape = n_states, n_actions
    return rng.dirichlet(np.ones(n_states), shape), rng.random(shape)


def assert_holds(env, transitions):
    """So does a copy, which is built from what the system stored."""
    for system in (env.unwrapped.system, replace(env.unwrapped.system, horizon=5)):
        stored = system.transitions.toarray()
        np.testing.assert_allclose(stored, transitions.reshape(stored.shape), 1e-12)


@pytest.mark.parametrize("container", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("layout", AXES)
def test_every_layout_is_read_by_its_shape_or_its_name(container, layout):
    for shape in ((4, 2), (2, 3), (3, 1), (1, 3), (3, 3)):
        transitions, costs = random_table(*shape)
        laid_out = container(transitions.transpose(AXES[layout]))
        assert_holds(table(laid_out, costs, layout=layout), transitions)
        if shape != (3, 3):
            assert_holds(table(laid_out, costs), transitions)


@pytest.mark.parametrize("shape", [(3, 3), (4, 2)])
def test_matrices_stacked_by_action_are_read_when_named(shape):
    transitions, costs = random_table(*shape)
    stacked = sparse.vstack(sparse_list(transitions.swapaxes(0, 1)))
    assert_holds(table(stacked, costs, layout="action-state-next"), transitions)


def test_a_square_table_warns_only_where_its_form_leaves_a_doubt():
    transitions, costs = random_table(3, 3)
    by_action = transitions.swapaxes(0, 1)
    for quiet in (transitions, transitions.tolist(), objects(sparse_list(by_action))):
        assert_holds(table(quiet, costs), transitions)
    for doubtful in (list(transitions), tuple(transitions), objects(by_action)):
        with pytest.warns(AmbiguousLayoutWarning, match="layout="):
            env = table(doubtful, costs)
        assert_holds(env, transitions)
    either_way = (transitions + by_action) / 2
    assert_holds(table(list(either_way), costs), either_way)


@pytest.mark.parametrize("name", ["costs", "durations"])
def test_a_vector_per_action_is_read_or_doubted(name):
    def read(transitions, value):
        arrays = {"costs": np.ones(transitions.shape[:2]), name: value}
        return getattr(table(transitions, **arrays).unwrapped.system, name)

    transitions, values = random_table(4, 2)
    for container in (np.array, list, objects):
        np.testing.assert_equal(read(transitions, container(values.T)), values)
    transitions, values = random_table(3, 3)
    with pytest.warns(AmbiguousLayoutWarning, match=f"{name} has 3 vectors"):
        np.testing.assert_equal(read(transitions, list(values)), values)


def test_long_rows_of_single_precision_are_read_and_wrong_ones_are_not():
    rows = np.random.default_rng(0).random((1200, 1200), np.float32)
    rows /= np.cumsum(rows, axis=1)[:, -1:]
    assert abs(rows.sum(axis=1, dtype=float) - 1).max() > 1e-6

    def table_sums(matrix):
        return table(matrix, np.ones((1200, 1))).unwrapped.system.transitions.sum(axis=1)

    def wear_sums(matrix):
        return Wear.from_matrices([sparse.csr_array(matrix)]).probabilities.sum(axis=-1)

    for sums in (table_sums, wear_sums):
        np.testing.assert_allclose(sums(rows), 1, 1e-13)
        for wrong in (rows * np.float32(1.0002), rows.astype(float) * 1.00001):
            with pytest.raises(ValueError, match="sum to 1"):
                sums(wrong)


def test_a_remainder_in_single_precision_may_be_slightly_negative():
    first, second = np.float32([0.6, 0.4])
    row = np.array([first, second, 1 - first - second])
    assert row[2] < 0
    assert solve(table([[row]] * 3, [[1], [1], [9]])).cost_rate == pytest.approx(1)


def test_a_table_that_ends_for_free_warns():
    with pytest.warns(FreeEndWarning, match="state 1"):
        env = table(moves([[1, 1], [1, 1]]), [[1, 100], [0, 0]])
    assert solve(env, discount=0.9).value(0) == pytest.approx(1)
    with pytest.warns(FreeEndWarning):  # a free cycle, beside a forbidden way back
        table(moves([[1, 0], [2, 0], [1, 1]]), [[1, 2], [0, np.inf], [0, 7]])
    table(moves([[0, 0], [1, 1]]), [[1, 100], [0, 0]])  # out of reach
    table(moves([[1, 1], [1, 0]]), [[1, 100], [0, 0]])  # with a way back


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6))
def test_the_warning_of_a_free_end_agrees_with_the_transitive_closure(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 6)
    targets = np.clip(np.arange(n)[:, None] + rng.integers(-1, 3, (n, 2)), 0, n - 1)
    transitions, costs = moves(targets), rng.integers(0, 2, (n, 2))
    reach = np.linalg.matrix_power(transitions.sum(axis=1) + np.eye(n), n) > 0
    ends = [s for s in range(n) if reach[0, s] and not reach[s, 0]]
    expected = any(not costs[reach[s]].min(axis=1).any() for s in ends) and costs[reach[0]].any()
    with warnings.catch_warnings(record=True, action="always") as caught:
        table(transitions, costs)
    assert [warning.category for warning in caught] == [FreeEndWarning] * bool(expected)
