"""`diagnose`, against dense chains that are built from the definitions, and against stepping."""

import math
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from matplotlib import pyplot

from capacity_models import options_by_definition
from cbm_baselines import ThresholdPolicy, diagnose, evaluate, reference, solve, worst_states
from cbm_envs import ModelMismatchWarning, Simulator
from cbm_envs.systems.load_sharing import LoadSharing
from dense_chains import advantages_of, numbers_of, table_policy, visits_of, with_repairs
from instances import SYSTEMS, instance, make, random_policy

pytestmark = pytest.mark.filterwarnings("ignore::cbm_baselines.LongestIntervalWarning")
MISTAKES = ["too early", "too late", "other"]


def parts_by_definition(model, levels, action):
    """Those that do not depend on how a repair turns out."""
    options, found = options_by_definition(model, levels, action)[0], Counter()
    groups = {part.group for part, option in zip(model.components, options, strict=True) if option}
    found["setup"] = model.setup_cost * any(options) + sum(model.group_setup_cost[list(groups)])
    for part, x, option in zip(model.components, levels, options, strict=True):
        if option == 1:
            found["corrective" if part.failed[x] else "preventive"] += part.replacement_cost[x]
        elif option:
            found["repair"] += part.repairs[option - 2].cost[x]
    found["penalty"] = model.state_cost(levels[None])[0] if model.state_cost else 0
    return found


def mistake_by_definition(model, levels, action, optimal):
    own, best = (
        Counter(
            (model.components[i], levels[i])
            for i in np.flatnonzero(options_by_definition(model, levels, x)[0])
        )
        for x in (action, optimal)
    )
    return "too early" if own > best else "too late" if own < best else "other"


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("seed", range(5))
def test_everything_is_what_the_dense_chain_gives(seed, discount):
    system, dense = with_repairs(seed)
    model, states = dense.model, np.arange(len(dense.levels))
    rng = np.random.default_rng(seed)
    advantages = advantages_of(dense.moves, dense.costs, dense.durations, discount)
    optimal = advantages.argmin(axis=1)
    drawn = rng.integers(len(dense.actions), size=len(states))
    chosen = np.where(rng.random(len(states)) < 0.5, drawn, optimal)
    found = diagnose(system, table_policy(dense, chosen), discount=discount, steps=20_000, top=999)

    for picks, parts, occupancy in (
        (optimal, found.reference_parts, found.reference_occupancy),
        (chosen, found.cost_parts, found.occupancy),
    ):
        visits = visits_of(dense.moves, dense.durations, picks, discount)
        assert sum(parts.values()) == pytest.approx(visits @ dense.costs[states, picks], 3e-6)
        pairs = zip(dense.levels, dense.actions[picks], strict=True)
        each = [parts_by_definition(model, *pair) for pair in pairs]
        for name in ("setup", "preventive", "corrective", "repair", "penalty"):
            expected = visits @ [own[name] for own in each]
            assert parts.get(name, 0) == pytest.approx(expected, abs=2e-5), name
        lasting = dense.durations[states, picks]
        times = visits * (1 - discount**lasting if discount else lasting)
        for at, shares in zip(model.kinds.values(), occupancy.values(), strict=True):
            expected = sum(np.bincount(dense.levels[:, i], times) for i in at)
            np.testing.assert_allclose(shares, expected / expected.sum(), atol=1e-6)

    regrets = advantages[states, chosen]
    triples = zip(dense.levels, dense.actions[chosen], dense.actions[optimal], strict=True)
    kinds = np.array([mistake_by_definition(model, *triple) for triple in triples])
    for kind in MISTAKES:
        assert found.regret[kind] == pytest.approx(visits @ (regrets * (kinds == kind)), abs=1e-4)
        share = visits @ ((regrets > 1e-6) & (kinds == kind)) / visits.sum()
        assert found.disagreement_parts[kind] == pytest.approx(share, abs=1e-6)
    assert sum(found.regret.values()) == pytest.approx(found.score.excess, 1e-12)
    assert sum(found.cost_parts.values()) == pytest.approx(found.score.cost_rate, 1e-12)
    worst, loss = (visits * regrets).argmax(), found.worst_states[0]
    assert loss.observation.tolist() == dense.levels[worst].tolist()
    assert loss.regret == pytest.approx(regrets[worst], abs=1e-3)
    assert loss.share == pytest.approx(visits[worst] * regrets[worst] / (visits @ regrets), 1e-3)
    assert sum(loss.share for loss in found.worst_states) == pytest.approx(1)


@pytest.mark.parametrize("name", SYSTEMS)
def test_every_system_is_explained_from_its_own_chain(name):
    env, dense = instance(name, 1)
    policy, (_, _, moves, costs, durations) = random_policy(env), dense
    chosen, states = numbers_of(policy(dense.observations), dense.actions), np.arange(len(costs))
    visits = visits_of(moves, durations, chosen, None)
    found = diagnose(env, policy, steps=10_000)
    assert sum(found.cost_parts.values()) == pytest.approx(visits @ costs[states, chosen], 3e-6)
    assert found.exact == (name != "Geometric")  # whose costs and durations are random
    assert "unnamed" not in found.cost_parts
    regrets = solve(env).regret(dense.observations, dense.actions[chosen])
    assert sum(found.regret.values()) == pytest.approx(visits @ np.nan_to_num(regrets), 1e-4)
    assert found.disagreement == pytest.approx(visits @ (regrets > 1e-3) / visits.sum(), abs=1e-6)


def stepped_parts(name, policy, discount=None, n=2000, length=300, **parameters):
    """The parts in `info`, and their standard errors."""
    envs = gym.make_vec(f"cbm/{name}-v0", n, horizon=1e12, **parameters)
    observations, sums = envs.reset(seed=5)[0], Counter()
    names = envs.unwrapped.system.cached_simulator.parts
    for step in range(length):
        observations, *_, info = envs.step(policy(observations))
        weight = (1 - discount) * discount**step if discount else step >= length / 3
        sums.update({key: weight * info[key] for key in (*names, "duration")})
    times = sums["duration"]
    rates = {key: sums[key].sum() / times.sum() for key in names}
    return rates, {x: (sums[x] - rates[x] * times).std() / times.mean() / n**0.5 for x in names}


def on_beliefs(observations):
    beliefs = observations.reshape(len(observations), -1, 3)
    return np.where(beliefs[..., 2] > 0.4, 1, 2 * (beliefs[..., 0] < 0.2))


@pytest.mark.parametrize(
    ("name", "policy", "options", "parameters"),
    [
        ("Geometric1", lambda x: np.column_stack([x[:, 1] >= 4, x[:, 0] % 5]), {}, {}),
        ("Series-Continuous", ThresholdPolicy(7, waits=[5] * 12), {}, {}),
        ("KOutOfN-2of2", on_beliefs, {}, {}),
        ("MultiSite", lambda x: x >= 4, {"discount": 0.9}, {"n_sites": 2}),
    ],
)
def test_estimated_parts_are_those_of_the_env(name, policy, options, parameters):
    found = diagnose(make(name, **parameters), policy, steps=40_000, **options)
    rates, errors = stepped_parts(name, policy, **options, **parameters)
    assert not found.exact and 0 < found.parts_error < 0.04 * found.score.cost_rate
    assert list(found.cost_parts) == list(rates)
    for part, rate in rates.items():
        assert abs(found.cost_parts[part] - rate) < 1.5 * found.parts_error + 3 * errors[part], part
    assert sum(found.cost_parts.values()) == pytest.approx(found.score.cost_rate, 1e-12)
    assert sum(found.reference_parts.values()) == pytest.approx(found.reference_score.cost_rate)
    if name in ("Series-Continuous", "KOutOfN-2of2"):
        assert (found.reference, found.regret, found.worst_states) == ("best known", None, None)
        assert "No regret" in str(found) and "hidden or continuous" in found.notes[0]


class Remembering:
    """A policy that has memory, for all that can be told, so that it is simulated."""

    def __init__(self, policy):
        self.policy = policy

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.policy(observation), (np.zeros(len(observation)),)


def uneven(levels):
    return np.column_stack([levels[:, 0] >= 2, levels[:, 1] >= 5])


@pytest.mark.parametrize("discount", [None, 0.9])
def test_a_simulation_estimates_what_the_chain_gives(discount):
    env = make("LoadSharing")
    exact = diagnose(env, uneven, discount=discount)
    found = diagnose(env, Remembering(uneven), discount=discount, steps=200_000)
    assert exact.exact and not exact.parts_error and not exact.notes
    assert not found.exact and "simulated" in str(found)
    assert found.cost_parts == pytest.approx(exact.cost_parts, abs=1.5 * found.parts_error)
    assert found.regret == pytest.approx(exact.regret, 0.15)
    assert found.disagreement_parts == pytest.approx(exact.disagreement_parts, abs=0.005)
    assert min(exact.regret.values()) > 0.01
    (shares,), (expected,) = found.occupancy.values(), exact.occupancy.values()
    np.testing.assert_allclose(shares, expected, atol=0.005)


def test_lumping_changes_nothing():
    env, rule = make("Fleet4", capacity=2, repair_cost=1), ThresholdPolicy(4, 1)
    lumped, listed = diagnose(env, rule), diagnose(env, lambda levels: rule(levels))
    assert lumped.exact and listed.exact
    for name in ("cost_parts", "regret", "disagreement_parts"):
        assert getattr(lumped, name) == pytest.approx(getattr(listed, name), abs=1e-6)
    np.testing.assert_allclose(*(x.occupancy["components 1 to 4"] for x in (lumped, listed)))


def test_the_optimal_policy_makes_no_mistake():
    env = make("Series")
    found = diagnose(env, solve(env).policy)
    assert (found.disagreement, found.worst_states, set(found.regret.values())) == (0, [], {0})
    assert found.cost_parts == pytest.approx(found.reference_parts)


def test_the_regret_of_sites_is_the_sum_of_theirs():
    sites = [make("LoadSharing"), make("LoadSharing", rate=0.4, setup_cost=20)]
    env = make("MultiSite", sites=sites)
    found = diagnose(env, lambda x: x >= 4, steps=100_000)
    alone = [diagnose(site, lambda x: x >= 4) for site in sites]
    summed = {kind: sum(own.regret[kind] for own in alone) for kind in MISTAKES}
    assert found.regret == pytest.approx(summed, abs=0.03 * found.score.excess)
    assert found.disagreement == pytest.approx(np.mean([x.disagreement for x in alone]), 0.03)
    for k, own in enumerate(alone):
        shares = found.occupancy[f"site {k + 1}, components 1, 2"]
        np.testing.assert_allclose(shares, own.occupancy["components 1, 2"], atol=0.01)
    for loss in (*found.worst_states, *worst_states(env, lambda x: x >= 4, steps=5000)):
        expected = solve(sites[loss.site]).regret(loss.observation, loss.action)
        assert loss.regret == pytest.approx(expected)
    assert f"site {found.worst_states[0].site + 1}: " in str(found)


def test_sites_with_few_crews_are_compared_with_the_best_known_policy(monkeypatch):
    monkeypatch.setattr("cbm_baselines.references.best_known.measuring_steps", lambda *_: 40_000)
    env = make("MultiSite", sites=["cbm/LoadSharing-v0"] * 2, crews=1)
    never = diagnose(env, lambda x: 0 * x, steps=10_000)
    assert never.regret is None and "crews" in str(never)
    # Both sites stay failed, and the best known policy would send its one crew to one of them.
    assert never.disagreement_parts == pytest.approx(dict(zip(MISTAKES, [0, 0.5, 0], strict=True)))
    assert diagnose(env, reference(env).policy, steps=10_000).disagreement == 0


def test_past_exact_size_it_says_what_it_cannot_give(monkeypatch):
    monkeypatch.setattr("cbm_baselines.evaluation.diagnosis.optimum", lambda *_: None)
    env = make("LoadSharing", rate=[0.5, 0.9])
    found = diagnose(env, uneven)
    assert (found.reference, found.regret, found.worst_states) == ("best known", None, None)
    assert "too large" in str(found)
    monkeypatch.undo()
    assert found.disagreement_parts == pytest.approx(diagnose(env, uneven).disagreement_parts)
    with pytest.raises(ValueError, match="diagnose"):
        worst_states(make("MixedFleet30"), lambda levels: levels >= 4)


def test_a_policy_on_readings_is_compared_on_its_beliefs():
    env = make("KOutOfN-2of2", observe="readings")
    assert diagnose(env, reference(env).policy, steps=5_000).disagreement < 0.001
    never = diagnose(env, lambda x: 0 * x[:, :2], steps=10_000)
    assert never.disagreement_parts["too late"] == pytest.approx(1)
    assert never.occupancy["component 1"][-1] > 0.99


def test_a_table_is_explained_by_state():
    found = diagnose(make("Tabular"), lambda state: state >= 2)
    # It runs the machine until it breaks: the balance equations give these shares.
    np.testing.assert_allclose(found.occupancy["state"], [0.48, 0.4, 0.12])
    assert found.cost_parts == pytest.approx({"cost": 0.4 * 1 + 0.12 * 10})
    assert found.regret == pytest.approx(dict(zip(MISTAKES, [0, 0, 0.8], strict=True)), abs=1e-5)
    assert [(x.observation, x.action, x.optimal_action) for x in found.worst_states] == [(1, 0, 1)]
    assert "time in state" in str(found) and "counts as 'other'" in str(found)


def test_two_closed_classes_are_weighted_by_the_chance_of_reaching_them():
    stay = [[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]]
    moves = np.stack([stay, [[1, 0, 0]] * 3], axis=1)
    env = make(
        "Tabular",
        transitions=moves,
        costs=[[9, 9], [1, 9], [4, 9]],
        durations=[[1, 1]] * 2 + [[2, 1]],
    )
    found = diagnose(env, lambda state: 0 * state)
    assert found.exact
    np.testing.assert_allclose(found.occupancy["state"], [0, 0.25, 0.75], atol=1e-4)


def test_another_start_is_not_blamed_on_the_actions():
    class StartWorn(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"state": [5, 5]})

    env = make("LoadSharing")
    best = solve(env, discount=0.8)
    found = diagnose(StartWorn(env), lambda x: x >= 2, discount=0.8, steps=3_000)
    handicap = 0.2 * (best.value([5, 5]) - best.value([0, 0]))
    assert found.regret["other"] == pytest.approx(handicap, 1e-5)
    assert 0 < found.regret["too early"] < handicap and "runs started" in str(found)


def test_a_cost_without_a_name_is_not_shared_among_the_others(monkeypatch):
    monkeypatch.setattr("cbm_baselines.evaluation.diagnosis.best_policy", lambda *_: uneven)
    monkeypatch.setattr("cbm_baselines.evaluation.scoring.reference", lambda *_: reference(plain))

    class Partly(Simulator):
        observation_sizes, action_sizes, parts = np.full(2, 6), np.full(2, 2), ("setup",)

        def step(self, state, actions, rng):
            return plain.cached_simulator.step(state, actions, rng)[:3]

    class Own(LoadSharing):
        def simulator(self):
            return Partly()

    plain = LoadSharing()
    with pytest.warns(ModelMismatchWarning, match="do not add up"):
        found = diagnose(Own(), uneven, steps=20_000)
    whole = diagnose(plain, uneven)
    expected = {
        "setup": (setup := whole.cost_parts["setup"]),
        "unnamed": whole.score.cost_rate - setup,
    }
    assert found.cost_parts == pytest.approx(expected, abs=found.parts_error)


@pytest.mark.filterwarnings("ignore::cbm_baselines.DriftWarning")
def test_runs_that_are_too_short_are_said_to_be():
    found = diagnose(make("LoadSharing", rate=0.001), Remembering(uneven), steps=3_000)
    assert found.parts_error == math.inf and "too short" in str(found)


def test_the_table_and_the_figure_show_the_numbers():
    env = make("LoadSharing")
    found = diagnose(env, uneven)
    assert found.score.gap == pytest.approx(evaluate(env, uneven).gap)
    rows = {line.split("  ")[0]: line.split()[-3:] for line in str(found).splitlines()}
    assert float(rows["setup"][0]) == pytest.approx(found.cost_parts["setup"], abs=1e-4)
    assert float(rows["too late"][-1]) == pytest.approx(found.regret["too late"], abs=1e-4)
    costs, mistakes, _, own, _ = (figure := found.plot()).axes
    widths = [bar.get_width() for bar in (*costs.patches, *mistakes.patches)]
    parts = found.cost_parts, found.reference_parts, found.regret
    assert widths == [x for part in parts for x in part.values()]
    assert own.images[0].get_array().T[[1, 2, 2], [4, 4, 5]].tolist() == [0, 1, 3]
    pyplot.close(figure)


@pytest.mark.parametrize("options", [{"top": 0}, {"discount": 1}, {"steps": 5}, {"seed": -1}])
def test_bad_input_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        diagnose(make("LoadSharing"), uneven, **options)
