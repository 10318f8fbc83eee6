"""The annealing of the tubes paper."""

import pytest

from cbm_baselines import (
    evaluate,
    heuristics,
    solve,
)
from cbm_baselines.papers import tubes
from cbm_baselines.papers.tubes_objective import Objective
from cbm_baselines.rates.policies import as_rows
from cbm_baselines.rates.simulation import simulate
from instances import make


def test_tubes_stand_ins_and_annealing():
    env = make("Tubes")
    rules = heuristics(env)
    assert evaluate(env, rules["safety limits"]).cost_rate == pytest.approx(-114, abs=0.5)
    annealed, searched = rules["annealing"], tubes.full_search(env, step=2)
    assert annealed.cost_rate <= searched.cost_rate + 0.15
    assert 100 < searched.thresholds[0] < 138
    assert 80 < searched.thresholds[1] < 108
    objective = Objective(env.unwrapped.system)
    assert objective([*rules["ignore interaction"].thresholds, 1]) > annealed.cost_rate


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"inspection_cost": 50},
        {"preventive_residual": 20, "corrective_residual": 40, "setup_cost": 99},
    ],
)
def test_the_annealers_simulation_is_the_envs(parameters):
    system = make("Tubes", dynamics="continuous", horizon=20_000, **parameters).unwrapped.system
    rule = tubes.TubesRule(system, (120, 109), 0.6)
    rate = simulate(system, as_rows(system, rule), steps=200_000, n_copies=128).rate
    assert Objective(system)([120, 109, 0.6]) == pytest.approx(rate, abs=0.6)


def test_inspected_tubes_are_scored_by_simulation():
    env = make("Tubes-Inspected")
    with pytest.raises(ValueError, match="no exact solution"):
        solve(env)
    score = evaluate(env, tubes.TubesRule(env, (60, 60), 0.5), steps=50_000)
    assert (score.exact, score.method, score.reference) == (False, "simulation", "best known")
    assert score.interval[0] > score.reference_rate
