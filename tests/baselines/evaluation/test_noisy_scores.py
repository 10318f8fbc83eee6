"""References and scores where inspections are noisy, for each kind of policy."""

import gymnasium as gym
import numpy as np
import pytest

from cbm_baselines import WithMemory, evaluate, heuristics, reference, solve
from cbm_baselines.bounds.pomdp.alpha_vectors import JointPOMDP
from cbm_baselines.bounds.pomdp.controller_bound import prove
from cbm_baselines.dp.objective import Objective
from cbm_baselines.papers.k_out_of_n import best_inspect_and_repair, inspect_and_repair
from cbm_baselines.references import shipped
from cbm_baselines.references.storage import belief_policy_of
from cbm_envs.multi_agent import ComponentTeam
from cbm_envs.registry import make_system, registered_ids
from cbm_experiments.reproduce.k_out_of_n import PUBLISHED
from noisy_instances import Joint, Noisy

PAIR = "cbm/KOutOfN-1of2-v0"
TWENTY = {"discount": 0.8, "horizon": 20}


@pytest.mark.parametrize("env_id", [x for x in registered_ids() if "KOutOfN" in x])
def test_every_id_ships_three_brackets(env_id):
    system = make_system(env_id, {"observe": "readings"})
    widest = {2: 0.001, 3: 0.003, 4: 0.01, 12: 0.7}.get(system.n_components, 0.5)
    endless, twenty, rate = (shipped(system, *x) for x in ((0.8,), (0.8, 20), ()))
    for row in (endless, twenty, rate):
        assert (1 - widest) * row.upper.value < row.lower.value <= row.upper.value
        assert (row.upper.error > 0) == (system.n_components > 4)
    assert 0.93 * endless.lower.value < twenty.lower.value < endless.upper.value
    assert shipped(make_system(env_id, {"observe": "state"})) is None


@pytest.mark.parametrize(("name", "discount"), [("1of2", None), ("2of3", 0.8), ("1of4", 0.8)])
def test_shipped_plans_prove_their_upper_end_again(name, discount):
    system = make_system(f"cbm/KOutOfN-{name}-v0")
    found = reference(system, discount)
    bound = prove(
        JointPOMDP(system.cached_model), Objective(discount), belief_policy_of(found.policy).recipe
    ).bound
    assert bound == pytest.approx(found.upper, 2e-6)


@pytest.mark.parametrize("observe", ["belief", "readings"])
@pytest.mark.parametrize("discount", [0.8, None])
def test_the_reference_policy_scores_within_its_bracket(observe, discount):
    env = gym.make(PAIR, observe=observe)
    score = evaluate(env, reference(env, discount).policy, discount=discount, steps=30_000)
    assert (score.method, score.reference, score.gap_range[0]) == ("control", "lower bound", 0)
    assert abs(score.gap) < 1e-3


def test_the_heuristic_scores_as_published_from_beliefs_and_from_readings():
    scores = [
        evaluate(env, inspect_and_repair(env, 1, 1, 2), **TWENTY, steps=40_000)
        for env in (gym.make(PAIR), gym.make(PAIR, observe="readings"))
    ]
    assert scores[0].value == pytest.approx(scores[1].value)
    assert scores[0].value == pytest.approx(PUBLISHED["1of2"].heuristic, 0.008)
    assert 0.05 < scores[0].gap_range[0] < scores[0].gap_range[1] < 0.09


@pytest.mark.parametrize("objective", [TWENTY, {"discount": 0.8}, {}], ids=str)
def test_the_control_keeps_the_mean_of_a_policy_whose_cost_is_known(objective):
    """Inspecting everything changes no level, so it costs what doing nothing does, and the fees."""
    env, length = gym.make(PAIR), Objective(**objective).length
    idle = evaluate(gym.make(PAIR, observe="state"), np.zeros_like, **objective)
    score = evaluate(env, lambda x: np.full((len(x), 2), 2), **objective, steps=50_000)
    assert idle.exact and score.method == "control"
    assert score.interval[0] - 0.01 <= idle.cost_rate + 8 <= score.interval[1] + 0.01
    assert score.cost_rate * length == pytest.approx((idle.cost_rate + 8) * length, 0.03)


class Counting:
    """Looks at its component every other step, and repairs it after a reading of 2."""

    steps = 0

    def __call__(self, own):
        self.steps += 1
        return 1 if own[0] == 2 else 2 * (self.steps % 2 == 1 and self.steps > 1)


def test_each_member_of_a_team_keeps_its_memory():
    team = ComponentTeam(PAIR, observe=("own", "readings"))
    joined = team.central_policy(dict.fromkeys(team.possible_agents, WithMemory(Counting)))
    env = gym.make(PAIR, observe="readings")
    central = evaluate(env, inspect_and_repair(env, 2, 2, 2), **TWENTY, steps=5_000)
    assert evaluate(team, joined, **TWENTY, steps=5_000).value == pytest.approx(central.value)
    with pytest.raises(ValueError, match="has memory"):
        joined(team.reset(seed=0) and team.state()[None])


def test_a_wrapper_that_must_be_stepped_is_scored_too():
    def rule(readings):
        return np.where(readings[..., :2] == 2, 1, 2)

    env = gym.make(PAIR, observe="readings")
    stacked = gym.wrappers.FrameStackObservation(env, 2)
    slow = evaluate(stacked, lambda x: rule(x[:, -1]), **TWENTY, steps=6_000)
    quick = evaluate(env, rule, **TWENTY, steps=20_000)
    assert slow.value == pytest.approx(quick.value, 0.02)


def test_levels_in_view_are_scored_exactly_from_their_random_start():
    system = Noisy(seed=1, observe="state")
    joint, best = Joint(system), solve(system, discount=0.9, horizon=4)
    score = evaluate(system, best.policy, discount=0.9, horizon=4)
    assert (score.exact, score.reference, score.gap) == (True, "optimum", 0)
    assert score.value == pytest.approx(joint.start @ joint.in_view(0.9, 4))
    score = evaluate(system, solve(system, discount=0.9).policy, discount=0.9)
    assert score.value == pytest.approx(joint.start @ joint.in_view(0.9), 1e-5)
    assert evaluate(system, heuristics(system)["threshold"]).exact


def test_tuning_finds_the_published_heuristic(monkeypatch):
    monkeypatch.setattr("cbm_baselines.papers.k_out_of_n.TUNING_WORK", 60_000)
    rule = best_inspect_and_repair(gym.make("cbm/KOutOfN-2of2-v0"), **TWENTY).rule
    assert (rule.interval, rule.n_inspected, rule.repair_at) == PUBLISHED["2of2"].settings
