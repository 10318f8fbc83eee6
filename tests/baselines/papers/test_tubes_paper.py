"""The annealing of the tubes paper."""

from dataclasses import replace

import numpy as np
import pytest

from cbm_baselines import (
    evaluate,
    heuristics,
    reference,
    solve,
)
from cbm_baselines.papers import tubes
from cbm_baselines.papers.tubes_objective import Objective
from cbm_baselines.simulation.estimators import simulate
from cbm_baselines.simulation.policies import as_rows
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


def test_inspected_tubes_are_scored_by_simulation(monkeypatch):
    env = make("Tubes-Inspected")
    system = env.unwrapped.system
    with pytest.raises(ValueError, match="no exact solution"):
        solve(env)
    # The annealer's own simulation, over a century, says what each rule should cost.
    century, annealed = Objective(replace(system, horizon=36_500)), tubes.anneal(env)
    best = century([*annealed.thresholds, annealed.reliability])
    bracket = reference(env)
    assert bracket.lower < bracket.upper < best + 0.2
    monkeypatch.setattr(type(system), "settling_steps", 3000)
    # Inspecting at the least doubt, and so cleaning early, is clearly worse.
    for reliability, least_gap in ((0.5, 0.005), (1, 0.02)):
        score = evaluate(env, tubes.TubesRule(env, (60, 60), reliability), steps=50_000)
        assert (score.exact, score.method, score.reference) == (False, "simulation", "lower bound")
        assert score.interval[0] > bracket.upper
        expected = (century([60, 60, reliability]) - bracket.lower) / (
            bracket.lower - system.offset
        )
        assert least_gap < score.gap == pytest.approx(expected, abs=0.004)


def test_cooling_schedules():
    assert tubes.cool("exponential", 8, 1, 0.5) == [8, 4, 2, 1]
    assert tubes.cool("linear", 10, 1, 0.5) == [10, 7, 4, 1]


def test_linear_cooling_finds_another_rule_that_is_nearly_the_best():
    env = make("Tubes", horizon=600, grid_step=2)
    linear, exponential = (
        tubes.anneal(env, schedule=x, cooling=0.7) for x in tubes.SCHEDULES[::-1]
    )
    assert linear.thresholds != exponential.thresholds
    assert linear.cost_rate == pytest.approx(tubes.full_search(env).cost_rate, abs=0.15)


def test_the_individual_guess_is_each_tubes_own_best_where_the_loss_is_a_sum():
    def loss(pressures):
        return (pressures**2).sum(axis=1) / 200

    system = make("Tubes", horizon=400, grid_step=5, loss=loss).unwrapped.system
    guess = tubes.individual_guess(system)
    assert guess.thresholds == tubes.full_search(replace(system, interaction_scale=0)).thresholds
    assert np.less(guess.thresholds, system.safety_limit).all()
    assert guess.cost_rate == Objective(system)([*guess.thresholds, 1])


def test_annealing_starts_from_the_guess():
    env = make("Tubes-Inspected", horizon=400)
    frozen = {"initial_temperature": 1e-9, "final_temperature": 1e-9}
    guess = tubes.individual_guess(env)
    assert guess.cost_rate < Objective(guess.system)([140, 110, 0.5])
    for start, expected in (
        (guess, (*guess.thresholds, guess.reliability)),
        ([50, 60], (50, 60, 0.5)),
    ):
        rule = tubes.anneal(env, initial_guess=start, **frozen)
        assert (*rule.thresholds, rule.reliability) == pytest.approx(expected)


@pytest.mark.parametrize(
    "bad",
    [{"schedule": "cubic"}, *({"initial_guess": x} for x in ([141, 9], [9], [-1, 9], "best"))],
)
def test_bad_settings_of_the_annealing_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        tubes.anneal(make("Tubes"), **bad)
