"""The solver's guarantees: forms, refusals, caching and interruption."""

import math
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import quantecon

import brute_force
import cbm_baselines.solver
from cbm_baselines import ConvergenceError, _threads, cache, solve, to_arrays
from cbm_baselines.forms.base import Criterion
from cbm_baselines.forms.plan import plan
from cbm_envs import SharedCost, TooLargeError
from instances import make


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("LoadSharing", {"n_components": 5, "min_working": 2}),
        ("LoadSharing", {"n_components": 4, "load_sharing": 0}),
        ("LoadSharing", {"n_components": 7, "rate": [1, 2, 1, 2, 1, 2, 2], "failure_level": 3}),
        ("Series", {"n_components": 4, "n_levels": 6, "n_intervals": 3}),
    ],
)
@pytest.mark.parametrize("threads", [1, 3])
def test_count_and_product_forms_make_the_same_backup(name, parameters, threads, monkeypatch):
    monkeypatch.setenv("CBM_THREADS", str(threads))
    monkeypatch.setattr(_threads, "MIN_WORK", 1)
    model = make(name, **parameters).unwrapped.system.laws
    counts, product = plan(model).build(), plan(model, counts=False).build()
    assert counts.n_states < product.n_states
    lumped = counts.index(product.observations(np.arange(product.n_states)))
    values, residuals = np.random.default_rng(0).normal(0, 20, counts.n_states), []
    for form, given in ((counts, values), (product, values[lumped])):
        residual, posts = np.empty(form.n_states), np.empty(form.n_states, np.int64)
        form.backup(given, Criterion(), residual, posts)
        costs, durations = form.follow(np.arange(form.n_states), posts)
        ahead = form.lookahead(given)(posts)
        np.testing.assert_allclose((costs + ahead - given) / durations, residual, atol=1e-9)
        np.testing.assert_allclose(form.rows(posts[:20]) @ given, ahead[:20], atol=1e-9)
        residuals.append(residual)
    np.testing.assert_allclose(residuals[0][lumped], residuals[1], atol=1e-9)


def test_the_form_is_chosen_by_structure():
    sizes = {
        name: plan(make(name).unwrapped.system.laws)[:2] for name in ("Fleet20", "MixedFleet8")
    }
    assert sizes == {"Fleet20": ("counts", 53_130), "MixedFleet8": ("product", 6**8)}
    model = make("Fleet4").unwrapped.system.laws
    lopsided = SharedCost("penalty", lambda levels, _: levels[:, 0] == 5)
    assert plan(replace(model, state_cost=lopsided)).name == "product"


@pytest.mark.parametrize("name", ["LoadSharing", "MixedFleet4"])
def test_quantecon_solves_the_export_to_our_values(name):
    env = make(name)
    arrays = to_arrays(env)
    states, actions = np.indices(arrays.costs.shape).reshape(2, -1)
    problem = quantecon.markov.DiscreteDP(
        -arrays.costs.ravel(), arrays.transitions, 0.95, states, actions
    )
    ours = solve(env, discount=0.95, tolerance=1e-9).value(arrays.observations)
    np.testing.assert_allclose(ours, -problem.solve("policy_iteration").v, 1e-8)


def test_relative_values_solve_the_optimality_equation():
    env = make("LoadSharing", n_components=3)
    best, dense = solve(env, tolerance=1e-10), brute_force.load_sharing(env.unwrapped.system)
    values = best.value(dense.observations)
    backed_up = (dense.costs + dense.transitions @ values).min(axis=1)
    np.testing.assert_allclose(backed_up, values + best.cost_rate, atol=1e-8)
    assert values[0] == 0


def test_a_finite_horizon_policy_depends_on_the_time_left():
    best = solve(make("LoadSharing"), horizon=50)
    assert best.policy([4, 4]).tolist() == [1, 1]
    assert best.policy([4, 4], time=49).tolist() == [0, 0]
    assert best.cost_rate == pytest.approx(best.value([0, 0]) / 50)


@pytest.mark.parametrize(
    ("parameters", "rate"),
    [
        ({"penalty": 0}, 0),
        ({"rate": 0}, 0),
        ({"penalty": 0, "setup_cost": 0, "preventive_cost": 0, "corrective_cost": 0}, 0),
        ({"penalty": 0.5}, 0.5),  # cheaper to give up
        ({"n_components": 1, "failure_level": 1, "rate": 1e-6}, 315 * -np.expm1(-1e-6)),
    ],
)
def test_degenerate_costs_and_rates(parameters, rate):
    best = solve(make("LoadSharing", **parameters))
    assert best.lower <= rate <= best.upper
    assert best.cost_rate == pytest.approx(rate, 1e-6, 1e-9)


@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_the_units_of_cost_do_not_matter(scale):
    costs = {"penalty": 300, "setup_cost": 4, "preventive_cost": 5, "corrective_cost": 11}
    env = make("LoadSharing", **{name: scale * cost for name, cost in costs.items()})
    assert solve(env).cost_rate / scale == pytest.approx(1.604329, 2e-6)


def test_very_slow_wear_converges():
    env = make("LoadSharing", rate=[1e-4, 2e-4])
    expected = brute_force.optimal_rate(brute_force.load_sharing(env.unwrapped.system))
    assert solve(env).cost_rate == pytest.approx(expected, 1e-5)


def test_an_unconverged_answer_is_an_error():
    with pytest.raises(ConvergenceError, match="max_sweeps=3"):
        solve(make("LoadSharing"), max_sweeps=3)


@pytest.mark.parametrize(
    ("name", "options", "named"),
    [
        ("LoadSharing", {"discount": 1}, "discount"),
        ("LoadSharing", {"discount": -0.1}, "discount"),
        ("LoadSharing", {"horizon": 0}, "horizon"),
        ("LoadSharing", {"tolerance": 0}, "tolerance"),
        ("Series", {"horizon": 5}, "one unit of time"),
        ("Geometric", {"discount": 0.9}, "fixed length"),
    ],
)
def test_bad_options_are_named(name, options, named):
    with pytest.raises(ValueError, match=named):
        solve(make(name), **options)


def test_observations_outside_the_space_are_refused():
    best = solve(make("LoadSharing"))
    for bad in ([6, 0], [[0, -1]], [0, 0, 0], [0.5, 0]):
        with pytest.raises(ValueError, match="observation"):
            best.policy(bad)


@pytest.mark.parametrize(
    ("name", "parameters", "states"),
    [
        ("MixedFleet30", {}, "2.2e23"),
        ("LoadSharing", {"n_components": 1000}, "8.4e12"),
        ("Series", {"n_levels": 5000, "n_components": 3}, r"\d"),
        ("Geometric", {"n_failure_types": 12}, f"{61 * math.comb(37, 12):,}"),
        ("Tubes", {"n_components": 6}, "4.0e12"),
        ("Bridge", {}, "2.5e18"),
    ],
)
def test_an_oversize_model_is_refused_before_allocating(name, parameters, states):
    env = make(name, **parameters)
    tracemalloc.start()
    with pytest.raises(TooLargeError, match=f"{states}.* states.*Use fewer"):
        solve(env)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("LoadSharing", {"n_components": 7, "rate": np.linspace(2, 3, 7)}),
        ("Fleet20", {}),
        ("Series-Levels202", {}),
        ("Geometric3", {}),
        ("Tubes", {"grid_step": 0.5}),
        ("Bridge2", {}),
    ],
)
def test_the_memory_estimate_is_within_a_factor_of_two(name, parameters):
    solve(make("Series")), solve(make("Fleet4")), solve(make("Geometric1"))  # load compiled code
    env = make(name, **parameters)
    tracemalloc.start()
    solve(env, cache=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 < plan(env.unwrapped.system.laws).n_bytes / peak < 2


@pytest.fixture
def stored(monkeypatch, tmp_path):
    """A first solve that counts as long, and the entry that it leaves."""
    monkeypatch.setattr(cbm_baselines.solver, "LONG_SOLVE", 0)
    best = solve(make("Fleet8"))
    (path,) = (tmp_path / "cache").iterdir()
    return best, path


def test_a_stored_solution_is_checked_in_one_sweep(stored):
    again = solve(make("Fleet8", horizon=5))
    assert (again.sweeps, again.cost_rate) == (1, pytest.approx(stored[0].cost_rate, 1e-9))
    assert solve(make("Fleet8"), cache=False).sweeps == stored[0].sweeps
    assert solve(make("Fleet8", penalty=299)).sweeps > 10


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "wrong", "huge", "short", "pickle"])
def test_a_damaged_entry_is_never_trusted(stored, damage):
    best, path = stored
    data, rng = path.read_bytes(), np.random.default_rng(0)
    if damage in ("cut", "flipped", "empty"):
        path.write_bytes(
            {"cut": data[:999], "flipped": data[:999] + b"x" + data[1000:], "empty": b""}[damage]
        )
    else:
        values = {
            "wrong": rng.normal(size=best.n_states),
            "huge": 1e200 * rng.normal(size=best.n_states),
            "short": np.zeros(3),
            "pickle": np.full(best.n_states, None),
        }
        cache.store(path, values[damage])
    again = solve(make("Fleet8"))
    assert again.sweeps > 10
    assert again.cost_rate == pytest.approx(6.839232, 1e-6)


def test_concurrent_writers_leave_a_whole_entry(tmp_path):
    code = "import sys, numpy, pathlib, cbm_baselines.cache as c\n"
    code += "path, values = pathlib.Path(sys.argv[1]), numpy.full(9999, float(sys.argv[2]))\n"
    code += "for _ in range(30): c.store(path, values)"
    path = tmp_path / "entry" / "values.npz"
    writers = [subprocess.Popen([sys.executable, "-c", code, path, str(i)]) for i in range(2)]
    while any(writer.poll() is None for writer in writers):
        assert not path.exists() or np.ptp(cache.load(path, 9999)) == 0
    assert list(path.parent.iterdir()) == [path]


def test_an_interrupted_solve_shows_its_bracket_and_resumes(monkeypatch, capsys):
    from cbm_baselines.anderson import Accelerator

    monkeypatch.setattr(cbm_baselines.solver, "LONG_SOLVE", 0)
    whole, step, calls = solve(make("Fleet8"), cache=False), Accelerator.step, iter(range(22))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        step(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Accelerator, "step", interrupted)
        solve(make("Fleet8"), progress=True)
    assert "optimum in [" in capsys.readouterr().err
    resumed = solve(make("Fleet8"))
    assert resumed.sweeps < whole.sweeps - 8
    assert resumed.cost_rate == pytest.approx(whole.cost_rate, 1e-6)


def test_format_1_of_the_cache_opens(request):
    path = request.path.parent / "data" / "values-v1.npz"
    cache.store(
        cache.entry_path(make("Fleet4").unwrapped.system, "counts", None), cache.load(path, 126)
    )
    assert solve(make("Fleet4")).sweeps == 1
