"""Each system's optima, against separate calculations."""

import pytest

import brute_force
from cbm_baselines import evaluate, solve, to_arrays
from instances import make

# The figures hold every optimum in place. Brute force derives those that are small enough anew.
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
    env = make(name)
    solution = solve(env, tolerance=1e-9)
    assert solution.cost_rate == pytest.approx(OPTIMA[name], abs=1e-6)
    if env.unwrapped.system.cached_model.n_states < 2_000:  # the policy attains it
        assert evaluate(env, solution.policy).cost_rate == pytest.approx(OPTIMA[name], abs=2e-6)


@pytest.mark.parametrize("name", [*(x for x in OPTIMA if "LoadSharing" in x), "Series-Levels7"])
def test_a_linear_programme_on_the_papers_model_gives_the_figure(name):
    build = brute_force.series if "Series" in name else brute_force.load_sharing
    dense = build(make(name).unwrapped.system)
    assert brute_force.optimal_rate(dense) == pytest.approx(OPTIMA[name], abs=2e-6)


@pytest.mark.parametrize(("name", "gap"), [("Series", 0.105), ("Series-Setup30", 0.178)])
def test_the_trap_of_cost_per_step(name, gap):
    env = make(name)
    arrays = to_arrays(env)
    per_step = solve(make("Tabular", transitions=arrays.transitions, costs=arrays.costs)).policy
    score = evaluate(env, lambda x: arrays.actions[per_step(x @ [12, 1])])
    assert score.gap == pytest.approx(gap, abs=1e-3)
