"""A score is what the policy costs when it steps the env that was passed.

The truths are exact rates of Markov chains that are written out here, on the dense model.
"""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import brute_force
from cbm_baselines import (
    OneAtATime,
    ThresholdPolicy,
    UnprovenSymmetryWarning,
    WithMemory,
    evaluate,
    heuristics,
    solve,
)
from cbm_envs import FlatActions
from instances import make

ID = "cbm/LoadSharing-v0"
DENSE = brute_force.load_sharing(make("LoadSharing").unwrapped.system)
STEPS = 20_000


def number(action):
    return 2 * int(action[0]) + int(action[1])


def truth(behave, n_memories=1):
    """`behave(levels, memory)` lists what may happen: (probability, action, next memory)."""
    n = len(DENSE.costs)
    moves, costs = np.zeros((n_memories, n, n_memories, n)), np.zeros((n_memories, n))
    for memory, s in np.ndindex(n_memories, n):
        for probability, action, following in behave(DENSE.observations[s], memory):
            moves[memory, s, following] += probability * DENSE.transitions[s, number(action)]
            costs[memory, s] += probability * DENSE.costs[s, number(action)]
    costs = costs.reshape(-1, 1)
    chain = brute_force.Dense(None, None, moves.reshape(len(costs), 1, -1), costs, costs * 0 + 1)
    return brute_force.policy_rate(chain, np.zeros(len(costs), int))


def rate_of(rule):
    return truth(lambda levels, _: [(1, rule(levels), 0)])


def assert_estimates(score, expected):
    low, high = score.interval
    assert (score.exact, score.method) == (False, "advantage")
    assert abs(score.cost_rate - expected) < high - low  # within twice the half-width
    assert high - low < 0.3 * expected


def assert_exact(score, expected):
    assert (score.exact, score.cost_rate) == (True, pytest.approx(expected, 1e-6))


def level_4(levels):
    return (levels >= 4).astype(np.int8)


LEVEL_4 = rate_of(level_4)
CALENDAR = truth(lambda x, age: [(1, (x >= 4) | (age == 5), (age + 1) % 6)], 6)
STICKY = truth(lambda x, last: [(0.25, divmod(last, 2), last), (0.75, x >= 4, number(x >= 4))], 4)


def scaled(env):
    return wrappers.TransformObservation(env, lambda x: x / 5, gym.spaces.Box(0, 1, (2,), float))


def joint(levels):
    return levels >= (3 if (levels >= 4).any() else 4)


def first_is_special(levels):
    actions = levels >= 4
    actions[0] = levels[0] >= 3
    return actions


def unpacks(levels):
    first, second = levels
    return [int(first >= 3), int(second >= 4)]


@pytest.mark.parametrize("rule", [joint, first_is_special, unpacks])
def test_a_rule_written_for_one_observation(rule):
    assert_exact(evaluate(make("LoadSharing"), OneAtATime(rule)), rate_of(rule))
    score = evaluate(make("LoadSharing"), rule, steps=STEPS)
    (assert_exact if rule is unpacks else assert_estimates)(score, rate_of(rule))


class Calendar:
    calls = 0

    def __call__(self, levels):
        self.calls += 1
        return (levels >= 4) | (self.calls % 6 == 0)


class Recurrent:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        age = np.where(episode_start, 1, 1 if state is None else state[0] + 1)
        return (observation >= 4) | (age % 6 == 0)[:, None], (age,)


def ticking():
    clock = iter(range(1, 10**9))
    return lambda levels: (levels >= 4) | (next(clock) % 6 == 0)


@pytest.mark.parametrize("policy", [Calendar(), ticking(), Recurrent(), WithMemory(Calendar)])
def test_a_policy_with_a_clock(policy):
    assert_estimates(evaluate(make("LoadSharing"), policy, steps=STEPS), CALENDAR)


def test_a_clock_is_never_exact_unless_vouched_for_and_a_look_at_the_env_is_noticed():
    env, calls = make("LoadSharing"), []

    def counted(levels):
        calls.append(len(levels))
        return levels >= env.observation_space.nvec - 2

    def overhauls(levels):
        return counted(levels) | (len(calls) % 5000 == 4999)

    def peeks(levels):
        return (levels >= 4) | env.render().startswith("time 5\n")

    # No check can tell a counter from a clock that has yet to strike.
    assert_estimates(evaluate(env, counted, steps=STEPS), LEVEL_4)
    assert_exact(evaluate(env, counted, method="exact"), LEVEL_4)
    total = evaluate(env, counted, horizon=9, steps=3000).value_interval
    assert total[0] <= evaluate(env, level_4, horizon=9).value <= total[1]
    assert not evaluate(env, overhauls, steps=3000).exact
    env = make("LoadSharing", render_mode="ansi", disable_env_checker=True).unwrapped
    assert not evaluate(env, peeks, steps=3000).exact


def test_a_clock_that_cannot_be_restarted_gets_no_total():
    with pytest.raises(ValueError, match="WithMemory"):
        evaluate(make("LoadSharing"), Calendar(), horizon=10)


def test_stochastic_policies():
    rng = np.random.default_rng(1)

    def explores(levels):
        return rng.integers(0, 2, levels.shape) if rng.random() < 0.1 else levels >= 4

    def in_one_state(levels):
        rare = (levels == [1, 0, 0, 0, 0, 0, 2]).all(axis=-1, keepdims=True)
        return (levels >= 4) | (rare.any() and rng.random() < 1e-3) & rare

    def unseeded(levels):
        return (levels >= 4) | (np.random.default_rng().random() < 0.002)

    random = [(0.025, divmod(a, 2), 0) for a in range(4)]
    expected = truth(lambda x, _: [(0.9, x >= 4, 0), *random])
    assert_estimates(evaluate(make("LoadSharing"), explores, steps=STEPS), expected)
    for policy, n in ((in_one_state, 7), (unseeded, 2)):
        with pytest.raises(ValueError, match="random"):
            evaluate(make("LoadSharing", n_components=n), policy, method="exact")


@pytest.mark.parametrize("n", [6, 10])
def test_a_claim_of_symmetry_that_is_false_in_one_state(n):
    def rule(levels):
        odd = (levels[:, 0] == 1) & (levels[:, 1:] == 0).all(axis=1)
        return (levels >= 4) | odd[:, None]

    env = make("LoadSharing", n_components=n)
    honest = evaluate(env, rule, steps=STEPS)
    rule.symmetric = True
    assert evaluate(env, rule, steps=STEPS) == honest


class Shift(gym.Wrapper):
    """A user's own, which shows every level one too high."""

    def step(self, action):
        levels, *rest = self.env.step(action)
        return np.minimum(levels + 1, 5), *rest


def test_wrappers_with_a_memory_or_a_mind_of_their_own():
    sticky = wrappers.StickyAction(make("LoadSharing", horizon=300), 0.25)
    assert_estimates(evaluate(sticky, level_4, steps=STEPS), STICKY)
    shifted = evaluate(Shift(make("LoadSharing")), level_4, steps=STEPS)
    assert_estimates(shifted, rate_of(lambda x: x >= 3))
    stacked = wrappers.FrameStackObservation(make("LoadSharing"), 3)
    for rule in (lambda x: level_4(x[:, -1]), lambda x: level_4(x[-1])):
        assert_estimates(evaluate(stacked, rule, steps=STEPS // 2), LEVEL_4)


def test_short_episodes_give_no_free_renewals():
    env = Shift(make("LoadSharing", max_episode_steps=3))  # Shift forgets to shift at a reset
    expected = truth(lambda x, age: [(1, x >= (3 if age else 4), (age + 1) % 3)], 3)
    assert_estimates(evaluate(env, level_4, steps=STEPS), expected)
    env.reset(seed=0)
    assert env.step([0, 0])[-1]["cost"] == 0  # and afterwards a reset renews again


def test_pure_wrappers_in_any_order_stay_exact():
    space = gym.spaces.Dict({"levels": gym.spaces.Box(0, 1, (2,), float)})
    env = wrappers.NormalizeReward(scaled(FlatActions(make("LoadSharing"))))
    env = wrappers.TransformObservation(env, lambda x: {"levels": x}, space)
    env = wrappers.TransformAction(env, lambda a: 3 - a, None)
    assert_exact(evaluate(env, lambda x: (x["levels"] < 0.7) @ [2, 1]), LEVEL_4)
    env = make("LoadSharing", float_observations=True, flat_actions=True)
    assert_exact(evaluate(env, lambda x: (x > 0.7) @ [2, 1]), LEVEL_4)


def test_running_statistics_are_used_and_left_as_they_were():
    for env in (
        wrappers.NormalizeObservation(scaled(make("LoadSharing"))),
        wrappers.vector.NormalizeObservation(gym.make_vec(ID, 3, float_observations=True)),
    ):
        env.obs_rms.mean[:], env.obs_rms.var[:] = 0.7, 0.01
        before = copy.deepcopy(vars(env.obs_rms))
        assert_exact(evaluate(env, lambda z: z > 0), LEVEL_4)
        np.testing.assert_equal((vars(env.obs_rms), env.update_running_mean), (before, True))


def test_a_noisy_transform_is_not_pure():
    rng = np.random.default_rng(0)
    env = wrappers.TransformObservation(
        make("LoadSharing"), lambda x: x * (rng.random() < 0.8), None
    )
    expected = truth(lambda x, _: [(0.8, x >= 3, 0), (0.2, (0, 0), 0)])
    assert_estimates(evaluate(env, lambda x: x >= 3, steps=STEPS), expected)


@pytest.mark.parametrize(
    ("kind", "mode"),
    [(AsyncVectorEnv, AutoresetMode.NEXT_STEP), *[(SyncVectorEnv, x) for x in AutoresetMode]],
)
def test_wrappers_inside_a_vector_env(kind, mode):
    def sticky():
        return scaled(wrappers.StickyAction(make("LoadSharing", horizon=400), 0.25))

    envs = kind([sticky] * 3, autoreset_mode=mode)
    try:
        assert_estimates(evaluate(envs, lambda x: level_4(x * 5.01), steps=STEPS), STICKY)
    finally:
        envs.close()


def test_copies_must_agree_to_be_tabulated():
    def env(factor):
        return lambda: wrappers.TransformObservation(
            make("LoadSharing"), lambda x: x // factor, None
        )

    assert_exact(evaluate(SyncVectorEnv([env(2), env(2)]), lambda x: x >= 2), LEVEL_4)
    score = evaluate(SyncVectorEnv([env(2), env(1)]), lambda x: x >= 2, steps=STEPS)
    assert_estimates(score, (LEVEL_4 + rate_of(lambda x: x >= 2)) / 2)
    with pytest.raises(ValueError, match="different systems"):
        evaluate(SyncVectorEnv([lambda: make("LoadSharing", rate=1), env(1)]), level_4)


class Flip(gym.vector.VectorActionWrapper):
    def actions(self, actions):
        return 1 - np.asarray(actions)


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_wrappers_on_the_native_batch(mode):
    envs = Flip(gym.make_vec(ID, 32, horizon=7, autoreset_mode=mode))
    assert_estimates(evaluate(envs, lambda x: x < 4, steps=4 * STEPS), LEVEL_4)


def test_our_own_policies_skip_a_recoding_and_meet_the_rest():
    env = FlatActions(wrappers.FrameStackObservation(scaled(make("LoadSharing")), 2))
    assert evaluate(env, solve(env.unwrapped).policy).gap == 0
    assert_exact(evaluate(env, heuristics(env.unwrapped)["threshold"]), LEVEL_4)
    assert_exact(evaluate(scaled(make("LoadSharing")), ThresholdPolicy(0.7)), LEVEL_4)
    sticky = wrappers.StickyAction(FlatActions(scaled(make("LoadSharing"))), 0.25)
    assert_estimates(evaluate(sticky, ThresholdPolicy(4), steps=STEPS), STICKY)
    with pytest.raises(ValueError, match="both alters and recodes"):
        evaluate(scaled(wrappers.DelayObservation(make("LoadSharing"), 1)), ThresholdPolicy(4))


def test_a_rule_for_one_observation_in_an_env_that_is_stepped():
    env = wrappers.DelayObservation(make("LoadSharing"), 0)
    assert_estimates(evaluate(env, first_is_special, steps=STEPS // 2), rate_of(first_is_special))
    square, clock = wrappers.FrameStackObservation(make("LoadSharing"), 2), Calendar()
    with pytest.raises(ValueError, match="OneAtATime"):
        evaluate(square, lambda x: clock(x[:, -1]).astype(np.int8))


class Ages:
    """A calendar for each of a fixed number of copies, or of as many as it first meets."""

    def __init__(self, n=None):
        self.ages = None if n is None else np.zeros((n, 1))

    def __call__(self, levels):
        self.ages = 1 + (np.zeros((len(levels), 1)) if self.ages is None else self.ages)
        return (levels >= 4) | (self.ages % 6 == 0)


def test_memory_that_is_sized_for_one_batch():
    assert_estimates(evaluate(gym.make_vec(ID, 10), Ages(10), steps=STEPS), CALENDAR)
    with pytest.raises(ValueError, match="WithMemory"):
        evaluate(make("LoadSharing"), Ages())


def test_one_random_draw_for_all_copies_widens_the_interval():
    rng = np.random.default_rng(0)
    expected = truth(lambda x, _: [(0.95, x >= 4, 0), (0.05, (1, 1), 0)])

    def policy(levels):
        return (levels >= 4) | (rng.random() < 0.05)

    score = evaluate(gym.make_vec(ID, 64), policy, steps=STEPS)
    assert_estimates(score, expected)
    assert np.ptp(score.interval) > 0.08  # 2,500 draws: four deviations are about 0.2


def test_a_claim_of_symmetry_that_cannot_be_proven_warns():
    def by_columns(levels):
        return np.column_stack([levels[..., i] >= 4 for i in range(9)])

    by_columns.symmetric = True
    with pytest.warns(UnprovenSymmetryWarning, match="every order that was tried"):
        evaluate(make("LoadSharing", n_components=9), by_columns)
