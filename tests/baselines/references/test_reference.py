"""`reference` brackets the optimum, and gives an id's numbers to that id alone."""

import math
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from cbm_baselines import evaluate, lower_bound, reference, solve
from cbm_baselines.dp.plan import plan
from cbm_baselines.references import lookup, shipped, solvable
from cbm_baselines.references.features import separable_values
from cbm_baselines.references.greedy import GreedyPolicy, PostDecisionRows
from cbm_baselines.references.recomputing import Recipe, check_row
from cbm_baselines.references.table import FOLDER, read_rows
from cbm_envs import fleet
from cbm_envs.registry import make_system, registered_ids
from cbm_envs.systems.load_sharing import LoadSharing
from instances import make

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
ROWS = {row.name: row for row in read_rows() if row.discount is None}
WIDTHS = {
    "Fleet100-v0": 1e-6,
    "Series30-v0": 0.005,
    "Series-Continuous-v0": 0.005,
    "Tubes8-v0": 0.015,
    "Tubes-Continuous-v0": 0.015,
    "Bridge4-v0": 0.02,
    "Bridge4-v1": 0.02,
    "Bridge-v0": 0.03,
    "Bridge-v1": 0.03,
    "Bridge-Published-v0": 0.03,
    "Tubes-Inspected-v0": 0.03,
    "MixedFleet30-v0": 0.08,
}


def test_a_solvable_system_has_an_exact_reference():
    env = make("LoadSharing", penalty=299)
    found = reference(env)
    assert found.exact and found.upper_error == 0
    assert found.lower <= evaluate(env, found.policy).cost_rate <= found.upper
    total = solve(env, discount=0.9).value([0, 0])
    assert reference(env, 0.9).lower == pytest.approx(total, 1e-5)


def test_every_id_answers_from_the_table(monkeypatch):
    monkeypatch.setattr(lookup, "optimum", None)
    for env_id in (x for x in registered_ids() if x.startswith("cbm/")):
        found = reference(make_system(env_id))
        assert -math.inf < found.lower <= found.upper, env_id
        assert found.exact == (found.upper - found.lower <= 1.1e-6 * abs(found.upper)), env_id


@pytest.mark.parametrize("name", WIDTHS)
def test_brackets_are_narrow_and_their_errors_small_beside_them(name):
    system = make_system(f"cbm/{name}")
    found = reference(system)
    width = found.upper - found.lower
    assert width + found.upper_error <= WIDTHS[name] * (found.upper - system.offset)
    assert found.upper_error <= 0.15 * width


def test_only_an_ids_own_class_and_parameters_get_its_numbers():
    @dataclass(frozen=True, kw_only=True)
    class Mine(LoadSharing):
        pass

    Mine.__qualname__ = "LoadSharing"
    assert shipped(LoadSharing(**fleet(40), horizon=7)).name == "cbm/Fleet40-v0"
    assert shipped(Mine(**fleet(40))) is None
    assert shipped(LoadSharing(**fleet(40), penalty=300.0000001)) is None
    assert shipped(LoadSharing(**fleet(40)), 0.123) is None
    assert shipped(make_system("cbm/Tubes8-v0", {"loss": lambda x: x[:, 0]})) is None


def test_the_cheap_rows_are_worked_out_again():
    rows = [row for row in read_rows() if row.exact]
    cheap = [
        row
        for row in rows
        if plan(Recipe.of_row(row).build().cached_model, quick=True).n_states < 5000
    ]
    assert len(cheap) > 30
    assert {row.name: faults for row in cheap if (faults := check_row(row))} == {}


def test_a_check_finds_a_wrong_row():
    row = ROWS["cbm/Fleet4-v0"]
    assert "lies in" in check_row(row._replace(upper=row.upper._replace(value=3.38)))[0]
    row = ROWS["cbm/Series-Continuous-v0"]
    lower, upper = row.lower._replace(effort=0.002), row.upper._replace(value=15.5, effort=0.01)
    bound, policy, order = check_row(row._replace(lower=lower, upper=upper))
    assert "the bound is only" in bound and "the policy costs 15." in policy and "above" in order
    row = next(x for x in read_rows() if x.name == "cbm/KOutOfN-2of2-v0 --horizon 20")
    lower = row.lower._replace(value=1.01 * row.upper.value, effort=0.02)
    upper = row.upper._replace(value=0.99 * row.lower.value, effort=0.02)
    bound, policy, order = check_row(row._replace(lower=lower, upper=upper))
    assert "the bound is only" in bound and "the policy costs" in policy and "above" in order


def test_a_bound_that_another_machine_found_sooner_is_confirmed_by_a_longer_search(monkeypatch):
    row = ROWS["cbm/Series-Continuous-v0"]
    system = Recipe.of_row(row).build()
    monkeypatch.setattr(Recipe, "build", lambda _: system)  # so that each bound is computed once
    short, longer = (lower_bound(system, effort=x) for x in (0.002, 0.004))
    assert longer > 1.001 * short
    lower, upper = row.lower._replace(value=longer, effort=0.002), row.upper._replace(effort=0.01)
    assert check_row(row._replace(lower=lower, upper=upper)) == []


@pytest.mark.filterwarnings("ignore::cbm_baselines.DriftWarning")
@pytest.mark.parametrize("name", [row.name for row in ROWS.values() if row.upper.file])
def test_a_shipped_policy_costs_about_its_upper_end(name):
    system = make_system(name)
    found, simulator, rng = reference(system), system.cached_simulator, np.random.default_rng(0)
    policy, state, totals = pickle.loads(pickle.dumps(found.policy)), simulator.start(16), 0
    for _ in range(600 if system.offset else 300):
        actions = simulator.check_actions(policy(simulator.observe(state)), 16)
        totals += simulator.step(state, actions, rng)[:2].sum(axis=1)
    size = found.upper - system.offset
    assert totals[0] / totals[1] == pytest.approx(found.upper, abs=0.08 * size)


def test_the_shipped_files_are_small_and_all_in_use():
    files = {path.name: path.stat().st_size for path in FOLDER.iterdir()}
    assert files.keys() == {"table.json"} | {row.upper.file for row in read_rows()} - {None}
    assert sum(files.values()) < 8e6


@pytest.mark.parametrize("discount", [None, 0.9])
def test_other_parameters_get_a_bracket_around_their_optimum(discount, monkeypatch):
    env = make("Fleet8", penalty=200)
    least = solve(env, discount=discount).cost_rate / (1 - (discount or 0))
    monkeypatch.setattr(solvable, "MAX_WORK", 0)
    monkeypatch.setattr("cbm_baselines.bounds.methods._fits", lambda *_: False)
    monkeypatch.setattr("cbm_baselines.references.best_known.heuristics", lambda _: {})
    found = reference(env, discount, effort=0.2)
    assert isinstance(found.policy, GreedyPolicy) and "blocks of" in found.method
    assert 0.9 * least < found.lower <= least <= found.upper + 2 * found.upper_error
    assert found.upper < 1.05 * least


def test_a_multichain_table_has_a_reference():
    # From state 0, action 0 leads to an average cost of 1 or 5, equally likely. Action 1 gives 4.
    moves = np.tile(np.eye(4)[:, None], (1, 2, 1))
    moves[0] = [0, 0.5, 0.5, 0], [0, 0, 0, 1]
    found = reference(make("Tabular", transitions=moves, costs=[[9, 0], [1, 1], [5, 5], [4, 4]]))
    assert found.exact and (found.lower, found.upper) == pytest.approx((3, 3))
    assert found.policy(0) == 0


def test_a_system_without_a_bound_still_has_a_best_known_policy():
    small = {"safety_limit": 20, "horizon": 100, "dynamics": "continuous"}
    found = reference(make("Tubes", loss=lambda x: x.max(axis=1), **small), effort=0.01)
    assert found.lower == -math.inf < found.upper and found.upper_error > 0


def test_a_table_of_version_1_still_opens():
    folder = Path(__file__).parents[2] / "data" / "references-v1"
    solved, bracketed = read_rows(folder)
    assert solved.exact and solved.lower.value == pytest.approx(3.385989, 1e-6)
    policy = lookup.policy_of(Recipe.of_row(bracketed).build(), bracketed, folder)
    assert policy([10] + [0] * 29)[:30].tolist() == [1] + [0] * 29


def test_a_greedy_policy_escapes_a_penalty_that_no_single_replacement_lifts():
    rows = PostDecisionRows(make_system("cbm/Fleet8-v0"), np.zeros(8, np.int64))
    policy = GreedyPolicy(rows, separable_values(rows, np.zeros(6), 0.0, None))
    assert policy([5] * 8).sum() >= 4  # as many as must work
