"""References that are worked out: their ends are in order, and they can be kept and shared."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

from cbm_baselines import lower_bound, reference
from cbm_baselines.bounds.ordering import CrossedBoundsError
from cbm_baselines.bounds.pomdp import bracket
from cbm_baselines.dp.objective import Objective
from cbm_baselines.references import lookup, recomputing
from cbm_baselines.references.best_known import BestKnown
from cbm_baselines.references.measuring import Cost
from cbm_baselines.references.recomputing import Recipe, compute_row, file_name
from cbm_baselines.references.table import read_rows, write_rows
from instances import make

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
OPTIMUM = 1.60433  # of cbm/LoadSharing-v0, which these parameters all but are
NEARLY = {"penalty": 300.000001}


def measured_at(monkeypatch, value, error):
    for module in (lookup, recomputing):
        found = BestKnown("a rule", None, Cost(value, error))
        monkeypatch.setattr(module, "best_known", lambda *_, found=found: found)
    monkeypatch.setattr(lookup, "optimum", lambda *_: None)


def row_in(folder):
    recipe = Recipe.of_id("near", "cbm/LoadSharing-v0", NEARLY, None)._replace(efforts=(1.0, 1.0))
    write_rows([compute_row(recipe, folder, None, None)], folder)
    return read_rows(folder)[0]


@pytest.mark.parametrize("error", [0.01, math.inf])
def test_a_sample_below_the_bound_by_sampling_noise_is_reported(error, monkeypatch, tmp_path):
    measured_at(monkeypatch, OPTIMUM - 0.015, error)
    found, row = reference(make("LoadSharing", **NEARLY)), row_in(tmp_path)
    assert found.lower == found.upper == pytest.approx(OPTIMUM, 1e-5)
    assert found.upper_error == error and not found.exact
    assert row.upper.value == row.lower.value and row.upper.error >= error
    assert all("measured 0.015 below the bound" in x.method for x in (found, row))
    assert "Infinity" not in (tmp_path / "table.json").read_text()


@pytest.mark.parametrize("cost", [(OPTIMUM - 0.03, 0.01), (OPTIMUM - 1e-4, 0), (math.nan, 0)])
def test_ends_that_cross_beyond_sampling_noise_are_an_error(cost, monkeypatch, tmp_path):
    measured_at(monkeypatch, *cost)
    with pytest.raises(CrossedBoundsError, match="is above the upper end"):
        reference(make("LoadSharing", **NEARLY))
    with pytest.raises(CrossedBoundsError):
        row_in(tmp_path)


def test_a_bracket_on_beliefs_that_crosses_is_an_error(monkeypatch):
    crossed = bracket.BeliefBracket(2.0, 1.0, 0.0, "", "", None)
    monkeypatch.setattr(bracket, "_belief_bracket", lambda *_: crossed)
    with pytest.raises(CrossedBoundsError):
        bracket.bracket(make("KOutOfN").unwrapped.system.cached_model, Objective(0.5, 3), 1.0)


@pytest.mark.parametrize("kind", ["solved", "closure", "beliefs"])
def test_it_pickles_with_its_policy_and_serves_several_threads(kind, monkeypatch):
    env = make("LoadSharing", penalty=7)
    if kind == "beliefs":
        env = make("KOutOfN", n_components=1, penalty=7)
    elif kind == "closure":
        env = make("Tabular", transitions=[[[0.5, 0.5]] * 3] * 2, costs=[[1, 2, 3], [3, 2, 1]])
        for module in ("lookup", "best_known"):
            monkeypatch.setattr(f"cbm_baselines.references.{module}.optimum", lambda *_: None)
    env.observation_space.seed(0)
    shown = np.array([env.observation_space.sample() for _ in range(200)])
    if kind == "beliefs":
        shown /= shown.sum(axis=1, keepdims=True)
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda x: reference(env, 0.8, effort=1e-3).policy(x), [shown] * 8))
    found = reference(env, 0.8, effort=1e-3)
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(found))))
    assert copy == found and ("myopic" in found.method) == (kind == "closure")
    assert all(np.array_equal(copy.policy(shown), x) for x in answers)


@pytest.mark.parametrize("function", [reference, lower_bound])
def test_a_wrapper_that_changes_the_problem_is_named(function):
    env = gym.wrappers.TransformReward(make("LoadSharing"), lambda reward: 2 * reward)
    with pytest.warns(Warning, match=f"{function.__name__}.*TransformReward"):
        function(env)


def test_rows_get_short_file_names_of_their_own():
    long = "cbm/A-v0 " + "é=0.823456789012 " * 40
    names = ["cbm/A-v0", "cbm/A-v0 x=1", "cbm/A-v0 x=-1", "cbm/A-v0 X=1", "A-v0", long, long + "1"]
    files = [file_name(name, discount) for name in names for discount in (None, 0.0, 0.8)]
    assert len({x.lower() for x in files}) == len(files)
    assert max(len(x.encode()) for x in files) < 120
    assert all(x.upper.file == file_name(x.name, x.discount) for x in read_rows() if x.upper.file)
