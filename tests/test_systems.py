"""Each system's reference figures, and what is particular to it."""

from dataclasses import replace

import numpy as np
import pytest

from cbm_baselines import (
    LongestIntervalWarning,
    best_threshold,
    evaluate,
    heuristics,
    solve,
    to_arrays,
)
from cbm_baselines.papers import bridge, geometric, series, tubes
from cbm_baselines.papers.bridge_component import Limits, Single
from cbm_baselines.papers.tubes_objective import Objective
from cbm_baselines.policies import as_rows
from cbm_baselines.simulation import simulate
from instances import make

# Reference figures come from separate calculations, made apart from this code.
LOAD_SHARING = {
    (4, 2): (3.424552, 2.330859, 1.604329, 1.103974),
    (4, 3): (3.424552, 2.330859, 1.445601, 0.839263),
    (8, 2): (4.291928, 3.021574, 2.088220, 1.455271),
    (8, 3): (4.291928, 2.934789, 1.724892, 1.013720),
}
OPTIMA = {
    f"LoadSharing{n}-{sharing}-Setup{setup}": rate
    for (setup, n), rates in LOAD_SHARING.items()
    for sharing, rate in zip(("None", "Weak", "Even", "Strong"), rates, strict=True)
} | {
    "Fleet4": 3.385989,
    "Fleet8": 6.839232,
    "Fleet20": 17.103223,
    "MixedFleet4": 3.371496,
    "MixedFleet6": 5.105421,
    "Series": 19.489416,
    "Series-Setup20": 17.339631,
    "Series-Setup30": 15.453728,
    "Series-Unequal-Setup20": 21.465140,
    "Series-Unequal-Setup47": 18.580137,
    "Series-Levels7": 14.796313,
    "Series-Levels22": 15.581584,
    "Series-Levels32": 15.604822,
    "Geometric": 68.487724,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_reference_optimum(name):
    assert solve(make(name), tolerance=1e-9).cost_rate == pytest.approx(OPTIMA[name], abs=1e-6)


def test_reproduce_finds_only_the_known_disagreements(cbm, tmp_path, request):
    """Covers Tables 6.1 to 6.6, Figure 6.3 and every other printed figure."""
    status, rows, _ = cbm("reproduce", "--json", "--out", "page.md")
    assert status == 0
    assert len(rows) > 110
    for row in rows:
        if row["verdict"] == "differs, known":
            assert row["figure"].startswith(
                ("Optimal", "Table 3", "Table 2, type 1: fail", "Section 4: rounds")
            )
            assert "limits" not in row["figure"]
        else:
            assert row["verdict"].startswith("agrees") or row["source"].startswith("Tubes")

    def verdicts(page):
        cells = [line.split("|") for line in page.read_text().splitlines() if line.startswith("|")]
        return [(row[1], row[2], row[4]) for row in cells]

    committed = request.config.rootpath / "docs" / "reproduction.md"
    assert verdicts(tmp_path / "page.md") == verdicts(committed)


def test_exact_cost_of_a_threshold_that_the_paper_simulated():
    env = make("LoadSharing2-None-Setup8")
    assert evaluate(env, best_threshold(env)).cost_rate == pytest.approx(5.1317, abs=5e-5)


def test_thresholds_are_far_off_on_the_large_fleet():
    env = make("Fleet20")
    single, pair = (best_threshold(env, opportunistic=flag) for flag in (False, True))
    assert evaluate(env, single).gap == pytest.approx(1.5, abs=0.05)
    assert evaluate(env, pair).gap == pytest.approx(0.25, abs=0.01)


def test_series_warns_of_its_longest_interval():
    with pytest.warns(LongestIntervalWarning, match="n_intervals"):
        solve(make("Series", n_intervals=4))


@pytest.mark.parametrize(("name", "gap"), [("Series", 0.105), ("Series-Setup30", 0.178)])
def test_the_trap_of_cost_per_step(name, gap):
    env = make(name)
    arrays = to_arrays(env)
    per_step = solve(make("Tabular", transitions=arrays.transitions, costs=arrays.costs)).policy
    score = evaluate(env, lambda x: arrays.actions[per_step(x @ [12, 1])])
    assert score.gap == pytest.approx(gap, abs=1e-3)


def test_continuous_wear_is_labelled_as_approximated():
    env = make("Series-Continuous")
    best = solve(env)
    score = evaluate(env, best.policy, steps=100_000)
    assert (best.exact, score.exact, score.reference) == (False, False, "best known")


def test_continuous_downtime_has_the_grids_expectation_from_new():
    """Level 0 is a point, so there the grid's downtime is that of the gamma process."""
    costs = []
    for dynamics in ("grid", "continuous"):
        engine = make("Series", dynamics=dynamics, scale=[0.7, 1]).unwrapped.system.engine
        actions = np.tile([0.0, 0, 14], (40_000, 1))
        costs.append(engine.step(engine.start(40_000), actions, np.random.default_rng(0))[-1])
    assert costs[1].mean() == pytest.approx(costs[0][0], abs=4 * costs[1].std() / 200)


def test_series_policy_iteration_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="too many"):
        series.policy_iteration(make("Series5"))


def test_geometric_closed_form():
    env = make("Geometric")
    assert geometric.cost_rate(env, 0.6488, 6) == pytest.approx(69.7530, abs=5e-5)
    assert geometric.optimise(env) == pytest.approx((0.5770, 7, 69.0237), abs=5e-5)
    journal = geometric.optimise(env, repair_last=False)
    assert journal == pytest.approx((0.5833, 7, 66.1192), abs=5e-5)
    with pytest.raises(ValueError, match="reliability"):
        geometric.cost_rate(env, 0.98, 3)


def test_geometric_caps_do_not_bind():
    best = solve(make("Geometric", max_preventive=120, max_failures=40), tolerance=1e-8)
    assert best.cost_rate == pytest.approx(68.487724, abs=1e-6)


@pytest.mark.parametrize(
    ("parameters", "r"),
    [
        ({}, 0.6488),
        ({}, 0.0),
        ({"n_failure_types": 1}, 0.5),
        ({"preventive_life_factor": 1, "preventive_repair_factor": 1}, 0.5),
    ],
)
def test_geometric_closed_form_is_the_envs_rate(parameters, r):
    env = make(
        "Geometric", reliability_levels=[r], max_preventive=150, max_failures=7, **parameters
    )
    rate = evaluate(env, geometric.FailureLimitPolicy(0, 6)).cost_rate
    assert rate == pytest.approx(geometric.cost_rate(env, r, 6), 1e-7)


def test_geometric_special_cases_by_hand():
    from scipy import integrate, stats

    life = stats.weibull_min(1.5, scale=2000)
    # R = 0 and k = 1: Lam's geometric process, with two failures to a cycle.
    env = make("Geometric", n_failure_types=1)
    up, down = life.mean() * (1 + 1 / 1.1), 240 * (1 / 0.9 + 1 / 0.81)
    assert geometric.cost_rate(env, 0, 2) == pytest.approx((5e5 + 2e4 + 100 * down) / (up + down))
    # a = b = 1: age replacement, with one preventive action per failure at R = 0.5.
    env = make("Geometric", n_failure_types=1, preventive_life_factor=1, preventive_repair_factor=1)
    up, down = 2 * integrate.quad(life.sf, 0, life.median())[0], 240 / 0.9
    assert geometric.cost_rate(env, 0.5, 1) == pytest.approx((515e3 + 100 * down) / (up + down))


@pytest.mark.parametrize("step", [4, 1, 0.25, 0.05])
def test_tubes_grid_keeps_the_mean_and_where_it_can_the_variance(step):
    system = make("Tubes", grid_step=step).unwrapped.system
    means = np.linspace(1.8, 2.9, 50)
    jumps, chances = system.grid_rise(means, 0.34)
    np.testing.assert_allclose((jumps * chances).sum(axis=1) * step, means)
    variances = ((jumps * step - means[:, None]) ** 2 * chances).sum(axis=1)
    assert (variances >= 0.34**2 - 1e-12).all()
    assert (variances <= max(0.34**2, step**2 / 4) + 1e-12).all()


def test_tubes_optimum_converges_as_the_grid_is_refined():
    for options in ({}, {"horizon": 1826}):
        steps = (4, 2, 1) if options else (4, 2, 1, 0.5)
        rates = [solve(make("Tubes", grid_step=h), **options).cost_rate for h in steps]
        changes = abs(np.diff(rates))
        assert (changes[1:] < 0.7 * changes[:-1]).all()
        assert changes[-1] < 0.2
    env = make("Tubes-Continuous")
    system = env.unwrapped.system
    rate = simulate(system, as_rows(env, solve(env).policy)).rate
    assert rate == pytest.approx(solve(make("Tubes")).cost_rate, abs=0.3)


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


def test_tubes_gap_does_not_depend_on_the_constant_benefit():
    envs = [make("Tubes", grid_step=5, benefit=benefit) for benefit in (0, 47, 500)]
    gaps = [evaluate(env, tubes.TubesRule(env, (140, 110))).gap for env in envs]
    assert gaps == pytest.approx([gaps[0]] * 3, 1e-4)
    assert gaps[0] > 0.01


def test_inspected_tubes_are_scored_by_simulation():
    env = make("Tubes-Inspected")
    with pytest.raises(ValueError, match="no exact solution"):
        solve(env)
    score = evaluate(env, tubes.TubesRule(env, (60, 60), 0.5), steps=50_000)
    assert (score.exact, score.method, score.reference) == (False, "simulation", "best known")
    assert score.interval[0] > score.reference_rate


def test_bridge_reference_figures():
    env = make("Bridge-Published")
    first, second = bridge.decompose(env, max_rounds=0).indicators
    assert (first.cost_rate, first.cycle, first.inspections) == pytest.approx(
        (1170.73, 23.56, 7.05), abs=0.005
    )
    assert (second.cost_rate, second.cycle, second.inspections) == pytest.approx(
        (567.12, 27.02, 2.50), abs=0.005
    )
    assert first.failure_probability == pytest.approx(2.2e-6, abs=5e-8)
    assert second.failure_probability == pytest.approx(1.006e-3, abs=5e-7)
    costs = [row.cost_rate for row in bridge.decompose(env, max_rounds=1).indicators]
    assert costs == pytest.approx([1080, 538], abs=0.5)
    for name, row in (("Bridge-Published-Type1", first), ("Bridge-Published-Type2", second)):
        assert solve(make(name)).cost_rate == pytest.approx(row.cost_rate, 1e-6)


def test_published_inspections_stop_the_ageing():
    system = make("Bridge-Published").unwrapped.system
    waits = np.array([11, 8, 1, 1, 1, 1])[:, None].repeat(3, axis=1)
    assert Single(system, 0).indicators(Limits(np.full(3, 3), waits)).cycle > 100
    yearly = system.ageing(0)[1]
    assert 1 / (1 - yearly[2, 2]) > 120


def test_looking_cannot_change_how_concrete_ages():
    system = make("Bridge1").unwrapped.system
    depths, means = system.levels(0)[0], []
    for every in (1, 4, 12):
        state, rng = system.engine.start(40_000), np.random.default_rng(every)
        for year in range(1, 13):
            system.engine.step(state, np.tile([0.0, year % every == 0], (len(state), 1)), rng)
        means.append(depths[system.engine.observe(state)[:, 0]].mean())
    assert np.ptp(means) < 0.04
    assert means[0] == pytest.approx(3.22 * 12**0.5, 0.02)
    laws = system.ageing(0)
    np.testing.assert_allclose(laws[5] @ laws[7], laws[12], atol=1e-12)
    np.testing.assert_allclose((laws[1] @ depths)[:12], np.hypot(depths, 3.22)[:12], 1e-6)


@pytest.mark.parametrize("stop", ["strategy", "probabilities", "cost"])
def test_bridge_stopping_rules_and_correction(stop):
    env = make("Bridge")
    result = bridge.decompose(env, stop=stop)
    assert result.converged
    assert 1 < result.rounds < 20
    # With the correction, the estimate is that of components that act independently.
    rng, system = np.random.default_rng(0), env.unwrapped.system
    kinds, owed = np.repeat([0, 1], system.counts), 0.0
    for task, (common, own) in enumerate([(1000, (3000, 1000)), (150, (100, 100))]):
        chances = np.array([(1, x.inspections)[task] / x.cycle for x in result.indicators])
        acts = rng.random((400_000, 7)) < chances[kinds]
        owed += common * (acts.sum(axis=1) > 1).mean()
        owed += sum(own[k] * (acts[:, kinds == k].sum(axis=1) > 1).mean() for k in (0, 1))
    assert result.correction == pytest.approx(owed, 0.02)


def test_bridge_indicators_agree_with_the_env():
    system = replace(
        make("Bridge1").unwrapped.system, failure_cost=0, downtime_cost=900, operating_cost=7
    )
    alone = bridge.decompose(system, max_rounds=0)
    row = alone.indicators[0]
    assert evaluate(system, alone).cost_rate == pytest.approx(row.cost_rate, 1e-6)
    dearer = evaluate(replace(system, downtime_cost=1e6 + 900), alone).cost_rate
    assert (dearer - row.cost_rate) / 1e6 == pytest.approx(1 - row.availability, 1e-3)
    assert row.lifetime == pytest.approx(row.availability * row.cycle)
