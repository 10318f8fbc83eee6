"""Fitting a process of wear: against SciPy, brute force and known truths."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from cbm_envs import WearProcess
from cbm_envs.processes.distributions import DISTRIBUTIONS
from cbm_experiments.fit import PoorFitWarning, fit_wear
from cbm_experiments.fit.sources import records_of
from cbm_experiments.fit.wear.likelihood import NoisyLikelihood
from cbm_experiments.fit.wear.moments import Parameters
from cbm_experiments.fit.wear.paths import find_paths

each_process = pytest.mark.parametrize("process", DISTRIBUTIONS)


def distribution(process, shape, scale, gaps):
    if process == "gamma":
        return stats.gamma(shape * gaps, scale=scale)
    mean, lam = shape * scale * gaps, shape**2 * scale * gaps**2
    return stats.invgauss(mean / lam, scale=lam)


def simulate(process="gamma", shape=4.0, size=(12, 8), seed=0, uneven=True):
    """Times and wear `[reading, unit]`, with a scale of 0.5."""
    rng = np.random.default_rng(seed)
    gaps = rng.uniform(0.3, 1.7, size) if uneven else np.ones(size)
    increments = distribution(process, shape, 0.5, gaps).rvs(random_state=rng)
    return (np.vstack([np.zeros(size[1]), x.cumsum(axis=0)]) for x in (gaps, increments))


def covers(fit, **truth):
    return [fit.intervals[k][0] <= value <= fit.intervals[k][1] for k, value in truth.items()]


@each_process
def test_the_estimate_and_its_interval_are_scipys(process):
    time, wear = simulate(process)
    gaps, increments = np.diff(time, axis=0), np.diff(wear, axis=0)

    def cost(shape, scale):
        return -distribution(process, shape, scale, gaps).logpdf(increments).sum()

    options = {"xatol": 1e-8, "fatol": 1e-10}
    best = optimize.minimize(
        lambda x: cost(*np.exp(x)), [1, 0], method="Nelder-Mead", options=options
    )
    fit = fit_wear(time=time, value=wear, process=process)
    assert (fit.model.shape, fit.model.scale) == pytest.approx(np.exp(best.x), rel=1e-6)
    assert (fit.log_likelihood, fit.aic[process]) == pytest.approx((-best.fun, 4 + 2 * best.fun))
    for scale in fit.intervals["scale"]:
        profile = optimize.minimize_scalar(cost, bounds=(1, 20), args=(scale,))
        assert 2 * (profile.fun - best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.15)


def test_the_inverse_gaussians_intervals_are_its_exact_ones():
    time, wear = simulate("inverse-gaussian", size=(5, 6), uneven=False)
    increments, fit = (
        np.diff(wear, axis=0).ravel(),
        fit_wear(None, "inverse-gaussian", time=time, value=wear),
    )
    mean, spread = increments.mean(), np.sum(1 / increments - 1 / increments.mean())
    reach = stats.t.ppf(0.975, 29) * np.sqrt(mean * spread / (30 * 29))
    assert fit.to_dict()["lambda"] == pytest.approx(30 / spread)
    assert fit.intervals["rate"] == pytest.approx(mean / (1 + np.array([reach, -reach])), rel=2e-3)


@each_process
def test_auto_finds_the_process(process):
    time, wear = simulate(process, shape=1, size=(30, 10))
    assert fit_wear(time=time, value=wear).model.process == process


@each_process
@pytest.mark.parametrize(("noise", "step"), [(0, 1), (0.3, 0), (0.3, 0.5)])
def test_the_likelihood_of_hidden_wear_is_an_average_over_true_paths(process, noise, step):
    time, seen = np.array([0, 0.6, 2, 2.5]), np.array([0, 1, 1, 2.0])
    seen += [0, 0.0371, -0.2013, 0] if not step else 0
    rng = np.random.default_rng(0)
    n = 400_000
    first = rng.uniform(-step / 2, step / 2, n) + noise * rng.standard_normal(n)
    increments = distribution(process, 1.5, 0.5, np.diff(time)).rvs((n, 3), random_state=rng)
    errors = seen[1:] - first[:, None] - increments.cumsum(axis=1)
    if step:
        edges = stats.norm.cdf([errors - step / 2, errors + step / 2], scale=noise or 1e-9)
        densities = (edges[1] - edges[0]) / step
    else:
        densities = stats.norm.pdf(errors, scale=noise)
    paths = find_paths(records_of(time, seen), "rising")
    paths = type(paths)(paths.records, paths.begins, step or 1e-4, "rising")
    at = Parameters(0.75, 1.5, noise)
    found = np.exp(NoisyLikelihood(paths, at)(DISTRIBUTIONS[process], at))
    assert found == pytest.approx(densities.prod(axis=1).mean(), rel=0.03)


@pytest.mark.parametrize(
    ("process", "shape", "noise", "step"),
    [
        ("gamma", 0.5, 0, 1),
        ("gamma", 0.1, 0, 1e-6),
        ("gamma", 1, 0.3, 0),
        ("inverse-gaussian", 2, 0.4, 0.5),
    ],
)
def test_rounding_and_noise_do_not_bias_the_fit(process, shape, noise, step):
    time, wear = simulate(process, shape, size=(100, 20), uneven=False)
    wear = wear + np.random.default_rng(1).normal(0, noise, wear.shape)
    wear = np.round(wear / step) * step if step else wear
    fit, increments = fit_wear(time=time, value=wear, process=process), np.diff(wear, axis=0)
    assert (fit.n_zero, fit.n_negative) == ((increments == 0).sum(), (increments < 0).sum())
    assert f"{fit.n_zero:,} zero, {fit.n_negative:,} negative" in str(fit)
    assert (fit.model.shape, fit.model.scale) == pytest.approx((shape, 0.5), rel=0.15)
    assert (fit.noise, fit.n_replacements) == (pytest.approx(noise, rel=0.1), 0)


def test_known_noise_is_allowed_for_though_no_reading_falls():
    time, wear = simulate(shape=40, size=(30, 20), uneven=False)
    wear = wear + np.random.default_rng(1).normal(0, 1.2, wear.shape)
    given, ignored = (fit_wear(None, "gamma", time=time, value=wear, noise=x) for x in (1.2, 0))
    assert (given.n_negative, given.noise, given.aic["gamma"]) == (
        0,
        1.2,
        4 - 2 * given.log_likelihood,
    )
    assert covers(given, shape=40) + covers(ignored, shape=40) == [True, False]


def test_intervals_cover_with_few_readings():
    hits = []
    for seed in range(60):
        time, wear = simulate(size=(2, 6), seed=seed)
        hits.append(covers(fit_wear(None, "gamma", time=time, value=wear), shape=4, rate=2))
    assert np.sum(hits, axis=0).min() >= stats.binom.ppf(0.005, 60, 0.95)


def test_wear_that_noise_could_explain_has_no_upper_bound():
    time = np.arange(12.0)
    value = time[:, None] + np.random.default_rng(0).normal(0, 1, (12, 4))
    with pytest.warns(PoorFitWarning, match="Only the rate"):
        fit = fit_wear(time=time, value=value, process="gamma")
    assert fit.to_dict()["intervals"]["shape"][1] is None
    assert covers(fit, rate=1) == [True]


def test_order_direction_start_and_clock_change_nothing():
    time, wear = simulate()
    plain = fit_wear(time=time, value=wear, process="gamma").model
    order, unit = np.random.default_rng(0).permutation(time.size), np.tile(list("abcdefgh"), 13)
    dates = np.datetime64("2020-01-01") + (time.ravel() * 7 * 86_400e6).astype("timedelta64[us]")
    value = 100 - wear.ravel()
    model = fit_wear(None, "gamma", time=dates[order], value=value[order], unit=unit[order]).model
    assert (model.shape * 7, model.scale) == pytest.approx((plain.shape, plain.scale))
    assert (model.start, model.direction, model.time_unit) == (100, "falling", "days")


def test_a_new_unit_reads_zero_where_the_first_reading_comes_late():
    time, wear = simulate(uneven=False)
    assert fit_wear(time=time[2:], value=wear[2:]).model.start == 0
    assert fit_wear(time=time[2:], value=wear[2:], start=-1).model.start == -1


@pytest.mark.parametrize("readings", [3, 12])
@pytest.mark.parametrize("clock", ["runs on", "stands still", "starts again"])
def test_lives_in_one_record_fit_as_they_do_apart(readings, clock):
    time, wear = simulate(shape=8, size=(readings - 1, 20), uneven=False)
    apart = fit_wear(time=time, value=wear, process="gamma").model
    shift = {"runs on": readings, "stands still": readings - 1, "starts again": 0}[clock]
    fit = fit_wear(
        None, "gamma", time=(time + shift * np.arange(20)).T.ravel(), value=wear.T.ravel()
    )
    assert (fit.model.shape, fit.model.scale) == pytest.approx((apart.shape, apart.scale))
    assert fit.n_replacements == (19 if shift else 0)


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_slipped_decimal_point_is_left_out(factor):
    time, wear = simulate()
    slipped, missing = wear.copy(), wear.copy()
    slipped[8, 3], missing[8, 3] = wear[8, 3] * factor, np.nan
    fit = fit_wear(time=time, value=slipped)
    assert fit.model == fit_wear(time=time, value=missing).model
    assert any(note.startswith("row 8: left out") for note in fit.notes)


def test_a_copied_reading_is_left_out():
    time, wear = simulate(shape=8, uneven=False)
    copied, missing = wear.round(4), wear.round(4)
    copied[5, 2], missing[5, 2] = copied[4, 2], np.nan
    fit = fit_wear(time=time, value=copied)
    assert (fit.model, fit.n_zero) == (fit_wear(time=time, value=missing).model, 1)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda x: np.exp(x / 15), "speeds up"),
        (lambda x: np.log1p(x / 5), "slows down"),
        (lambda x: x * np.tile([1, 3], 10), "units differ"),
        (lambda x: x + 40 * (np.arange(x.size) == x.size - 1).reshape(x.shape), "row 12: "),
        (
            lambda x: np.cumsum(np.where(np.diff(x, axis=0, prepend=0) > 2, 3, 1), 0) + x / 9,
            "distrib",
        ),
    ],
)
def test_a_bad_fit_warns(change, named):
    time, wear = simulate(size=(12, 20), uneven=False)
    with pytest.warns(PoorFitWarning) as caught:
        fit_wear(time=time, value=change(wear), process="gamma")
    assert any(named in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"time": [0, 1], "value": [0, 1]}, "at least 3"),
        ({"time": [0], "value": [0]}, "at least 3"),
        ({"time": range(6), "value": [2] * 6}, "no wear"),
        ({"time": range(60), "value": np.random.default_rng(0).random((60, 3))}, "no wear"),
        ({"time": range(6), "value": range(6)}, "evenly"),
        ({"time": range(3), "value": [0, 1]}, "must match"),
        ({"time": range(3), "value": [0, 1, np.inf]}, "value must be finite.*row 2"),
        ({"time": range(3), "value": list("abc")}, "value must be an array of numbers"),
        ({"time": [1, 2, 3], "value": [1, 3, 4], "unit": list("abc")}, "only once.*--start"),
        ({"path": [0, 1, 2]}, "give a path"),
        ({"path": "x.csv", "process": "wiener"}, "process must be"),
    ],
)
def test_what_cannot_be_fitted_is_named(given, named):
    with pytest.raises(ValueError, match=named):
        fit_wear(**given)


def test_the_command_stores_what_python_finds(cbm):
    time, wear = simulate(uneven=False)
    rows = [f"{x},{t},{j}" for (i, j), x in np.ndenumerate(wear) for t in [time[i, j]]]
    Path("x.csv").write_text("\n".join(["c,b,a", *rows]))
    options = ["--process", "gamma", "--unit", "a", "--time", "b", "--value", "c", "--json"]
    status, data, _ = cbm("fit", "x.csv", *options)
    model = fit_wear(time=time, value=wear, process="gamma").model
    assert (status, data["shape"], data["scale"]) == (0, model.shape, model.scale)
    assert WearProcess.load("wear-model.json") == model
    assert json.loads(Path("wear-model.json").read_text())["format"] == "cbm-wear-model"
    assert Path("wear-model.png").stat().st_size > 5000


def test_the_output_is_checked_before_the_readings(cbm):
    Path("file").write_text("")
    status, _, err = cbm("fit", "absent.csv", "--process", "auto", "--out", "file/model.json")
    assert status == 2
    assert "file/model.json" in err
