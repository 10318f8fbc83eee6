"""Fitting a Markov chain to ratings: against closed forms, SciPy and known chains."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

from cbm_envs import Component, MarkovChain, WearProcess
from cbm_experiments.fit import PoorFitWarning, fit_markov
from cbm_experiments.fit.markov.figure import shares_by_age
from cbm_experiments.fit.markov.likelihood import Likelihood
from tools.benchmark.fitting import RATES, YEARLY, coverage, simulate

ROOT = Path(__file__).parents[3]
each_chain = pytest.mark.parametrize("matrix", [YEARLY, RATES], ids=["discrete", "continuous"])
TIME, LEVEL = simulate(YEARLY, 60, 6)
LIMIT = stats.chi2.ppf(0.95, 1)


def log_likelihood(matrix, time, level):
    """Interval by interval, with NumPy's power or SciPy's exponential."""
    gaps = np.diff(time, axis=0).ravel()
    if matrix[-1, -1] == 1:
        over = np.array([np.linalg.matrix_power(matrix, k) for k in range(gaps.max() + 1)])[gaps]
    else:
        over = linalg.expm(matrix * gaps[:, None, None])
    return np.log(over[range(len(gaps)), level[:-1].ravel(), level[1:].ravel()]).sum()


@given(st.integers(0, 999), st.integers(2, 6), st.booleans())
def test_the_likelihood_and_its_gradient_are_scipys(seed, n, discrete):
    rng = np.random.default_rng(seed)
    x, change = (np.triu(rng.uniform(0.05, 0.3, (n, n)), 1) for _ in range(2))

    def matrix(x):
        odds = (x + np.eye(n)) / (1 + x.sum(axis=1, keepdims=True))
        return odds if discrete else x - np.diag(x.sum(axis=1))

    time, level = simulate(matrix(x), 10, 4, seed)
    pairs = np.diff(time, axis=0).ravel(), level[:-1].ravel(), level[1:].ravel()
    value, gradient = Likelihood(*pairs, n, discrete)(x)
    low, exact, high = (
        log_likelihood(matrix(x + h * change), time, level) for h in (-1e-6, 0, 1e-6)
    )
    assert value == pytest.approx(exact, abs=1e-8)
    assert (gradient * change).sum() == pytest.approx((high - low) / 2e-6, abs=1e-5)


def test_rounding_many_lengths_hardly_moves_the_fit(monkeypatch):
    time, level = simulate(RATES, 200, 6)
    rounded = fit_markov(time=time, value=level).sojourn_time
    monkeypatch.setattr("cbm_experiments.fit.markov.likelihood.MAX_EXACT", time.size)
    exact = fit_markov(time=time, value=level).sojourn_time
    assert 0 < abs(rounded / exact - 1).max() < 3e-4


def test_equal_intervals_give_the_shares_of_counts_and_the_binomials_interval():
    fit = fit_markov(time=range(6), value=LEVEL)
    counts = np.histogram2d(LEVEL[:-1].ravel(), LEVEL[1:].ravel(), range(5))[0]
    assert fit.counts.tolist() == counts.tolist()
    assert fit.model.transition == pytest.approx(counts / counts.sum(1, keepdims=True), abs=1e-6)
    for i, j in zip(*np.triu_indices(3, m=4), strict=True):
        k, n = counts[i, j], int(counts[i].sum())
        low, high = fit.intervals["transition"][i, j]
        deviance = 2 * (stats.binom.logpmf(k, n, k / n) - stats.binom.logpmf(k, n, [low, high]))
        assert deviance == pytest.approx([LIMIT * (k > 0), LIMIT], abs=0.03)
    assert fit.sojourn_time == pytest.approx(1 / (1 - np.diag(fit.model.transition)[:3]))


def test_unequal_intervals_give_the_maximum_and_its_profile():
    time, level = simulate(RATES[1:, 1:] + [[-0.05, 0, 0.05], [0] * 3, [0] * 3], 20, 4)
    fit = fit_markov(time=time, value=level, levels=range(3))

    def cost(first, share, second):
        rates = [[-first, first * share, first * (1 - share)], [0, -second, second], [0, 0, 0]]
        return -log_likelihood(np.array(rates), time, level)

    bounds = [(0.01, 1)] * 3
    best = optimize.minimize(lambda x: cost(*x), [0.2, 0.7, 0.1], bounds=bounds)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert 1 / fit.sojourn_time == pytest.approx(best.x[::2], rel=1e-3)
    for stay in fit.intervals["sojourn_time"][0]:
        rest = optimize.minimize(lambda x, t: cost(1 / t, *x), best.x[1:], stay, bounds=bounds[1:])
        assert 2 * (rest.fun - best.fun) == pytest.approx(LIMIT, abs=0.03)


@each_chain
def test_a_known_chain_is_recovered(matrix):
    time, level = simulate(matrix, 8_000, 6)
    fit = fit_markov(time=time, value=9 - level)
    truth = matrix if matrix is YEARLY else linalg.expm(matrix)
    assert fit.model.levels == ("9", "8", "7", "6")
    assert (fit.model.generator is None) == (matrix is YEARLY)
    assert fit.model.transition == pytest.approx(truth, abs=0.006)
    _, sizes, seen, fitted = shares_by_age(fit._estimate)
    assert abs(seen - fitted)[sizes > 2_000].max() < 0.03


@each_chain
def test_intervals_cover(matrix):
    for shares in coverage(matrix[1:, 1:], 40, range(40)):
        assert 40 * shares.min() >= stats.binom.ppf(0.002, 40, 0.95)
        assert shares.mean() < 1


def test_unrecorded_repairs_are_left_out_and_counted():
    sample = ROOT / "examples/bridges-simulated.csv"
    fit = fit_markov(sample)
    rows = np.loadtxt(sample, str, delimiter=",", skiprows=2)
    level = np.array([fit.model.levels.index(x) for x in rows[:, 2]])
    changes = np.diff(level)[rows[1:, 0] == rows[:-1, 0]]
    assert (fit.n_improvements, fit.n_intervals) == ((changes < 0).sum(), (changes >= 0).sum())
    low, high = np.diagonal(fit.intervals["transition"])
    assert ((low <= [0.8, 0.88, 0.9, 0.85, 1]) & (high >= [0.8, 0.88, 0.9, 0.85, 1])).all()
    _, sizes, seen, fitted = shares_by_age(fit._estimate)
    assert abs(sizes @ (seen - fitted)).max() < 0.02 * sizes.sum()  # repairs are allowed for


@pytest.mark.parametrize(
    "names",
    [[1, 2, 3, 4], [10, 9, 2, 1], [4.5, 4, 3.5, 3], list("DBCA"), ["None", "slight", "bad", "x"]],
)
def test_the_order_of_levels_is_found(names):
    fit = fit_markov(time=TIME, value=np.array(names, object)[LEVEL])
    assert fit.model.levels == tuple(map(str, names))
    assert fit.counts.tolist() == fit_markov(time=TIME, value=LEVEL).counts.tolist()


def test_a_cycle_shows_no_order_unless_its_words_do():
    level = np.arange(300) // 3 % 3
    with pytest.raises(ValueError, match=r"--levels '(x,y,z|y,z,x|z,x,y)'"):
        fit_markov(time=range(300), value=np.array(list("xyz"))[level])
    with pytest.warns(PoorFitWarning, match="ratings worsen") as caught:
        fit = fit_markov(time=range(300), value=np.array(["Good", "fair", "POOR"])[level])
    assert fit.model.levels == ("Good", "fair", "POOR")
    assert "the time spent at it matters" in str(caught[-1].message)


def test_renewals_do_not_make_the_best_level_the_worst():
    # The units start out old, so more of them reach the best level than leave it.
    n = 4000
    rng, level = np.random.default_rng(0), np.zeros((5, n), int)
    level[0] = rng.integers(1, 5, n)
    for i in range(1, 5):
        level[i] = (level[i - 1] + (rng.random(n) < 0.4)).clip(0, 4) * (rng.random(n) > 0.15)
    with pytest.raises(ValueError, match="order of the levels"):
        fit_markov(time=range(5), value=np.array(list("qwert"))[level])
    assert fit_markov(time=range(5), value=9 - level).model.levels == tuple("98765")


@pytest.mark.parametrize("names", [list("ABCDE"), [f"CS{x}" for x in (12, 11, 10, 9, 8)]])
def test_names_in_a_series_settle_a_cycle_of_renewals(names):
    rows = np.loadtxt(ROOT / "examples/bridges-simulated.csv", str, delimiter=",", skiprows=2)
    new = dict(zip(["Very good", "Good", "Fair", "Poor", "Critical"], names, strict=True))
    fit = fit_markov(unit=rows[:, 0], time=rows[:, 1], value=[new[x] for x in rows[:, 2]])
    assert fit.model.levels == tuple(names)


def test_levels_are_joined():
    joined = fit_markov(time=TIME, value=LEVEL, levels=[0, 1, "2|3"])
    assert joined.counts.tolist() == fit_markov(time=TIME, value=LEVEL.clip(0, 2)).counts.tolist()


WORDS = np.array(["Very good", "Good", "Fair", "Poor"])


def long(header, row):
    cells = np.ndenumerate(LEVEL)
    rows = [row.format(u=u, t=2000 + i, x=9 - x, word=WORDS[x]) for (i, u), x in cells]
    return "\n".join([header, *rows]).strip()


def grid(header, labels, levels):
    return "\n".join(
        [header, *(",".join([str(x), *y]) for x, y in zip(labels, levels, strict=True))]
    )


FILES = {
    "words": (long("Survey, 2020\nbridge,year,condition", "B{u},{t},{word}"), {}),
    "unknown names": (long("Bauwerk;Jahr;Note", "{u};{t};{x},0"), {}),
    "no header": (long("", "B{u},{t},{word}"), {"unit": "1", "time": "2", "value": "3"}),
    "other spellings": (long("id,year,deck", "{u},{t},{x}").replace(",8\n", ",08.0\n", 5), {}),
    "exponents": (long("# bridge year rating", "{u:e} {t:e} {x:.18e}"), {}),
    "no rating": (long("id,year,deck", "{u},{t},{x}") + "\n1,1,\n1,2,NA\n1,3,99", {}),
    "not applicable": (long("id,year,deck", "{u},{t},{x}") + "\n1,1,N", {"missing": "n"}),
    "each twice": (long("id,year,deck", "{u},{t},{x}\n{u},{t},{x}"), {}),
    "a column per unit": (
        grid(f"year,{','.join(f'B{u}' for u in range(60))}", range(6), WORDS[LEVEL]),
        {},
    ),
    "a row per unit": (grid("bridge,2000,2001,2002,2003,2004,2005", range(60), WORDS[LEVEL.T]), {}),
}


@pytest.mark.parametrize("name", FILES)
def test_every_layout_gives_the_same_counts(tmp_path, name):
    text, options = FILES[name]
    (tmp_path / "x.csv").write_text(text)
    counts = np.histogram2d(LEVEL[:-1].ravel(), LEVEL[1:].ravel(), range(5))[0]
    assert fit_markov(tmp_path / "x.csv", **options).counts.tolist() == counts.tolist()


def test_ratings_are_named_plainly_and_a_misspelt_one_is_found(tmp_path):
    (tmp_path / "x.csv").write_text(FILES["exponents"][0])
    assert fit_markov(tmp_path / "x.csv").model.levels == ("9", "8", "7", "6")
    (tmp_path / "x.csv").write_text(FILES["words"][0] + "\nB0,2010,Pooor")
    with pytest.raises(ValueError, match="misspelt, is 'Pooor', in line 363"):
        fit_markov(tmp_path / "x.csv")


def test_dates_give_rates_per_day():
    fit = fit_markov(time=np.datetime64("2000-01-01") + 365 * TIME, value=LEVEL)
    halves = fit_markov(time=TIME / 2, value=LEVEL)
    assert fit.model.time_unit == "days"
    assert fit.model.matrix(730) == pytest.approx(halves.model.transition, abs=1e-5)


def test_ratings_before_and_after_a_repair_at_one_visit():
    fit = fit_markov(time=[0, 1, 2, 2, 3, 4], value=list("aabaab"), levels=["a", "b"])
    assert (fit.counts.tolist(), fit.n_improvements) == ([[2, 2], [0, 0]], 1)


def test_a_chain_that_does_not_fit_warns():
    rng, (time, level) = np.random.default_rng(0), simulate(YEARLY, 600, 6)
    misread = (level + rng.choice([-1, 0, 1], level.shape, p=[0.1, 0.8, 0.1])).clip(0, 3)
    aged = (np.arange(30)[:, None] > 20 * rng.weibull(4, 300)).astype(int)
    for arrays, named in (
        ({"time": time, "value": misread}, "just after an improvement"),
        ({"time": time, "value": misread, "levels": [3, 2, 1, 0]}, "best to worst"),
        ({"time": range(30), "value": aged}, "oldest third"),
        ({"time": time, "value": level, "levels": range(5)}, "get worse from '3'"),
    ):
        with pytest.warns(PoorFitWarning) as caught:
            fit = fit_markov(**arrays)
        assert any(named in str(each.message) for each in caught)
    assert fit.to_dict()["sojourn_time"][3] is None


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"levels": [0, 1, 2]}, r"rows .*'3' is not among --levels"),
        ({"levels": [0, 1, 1, 2, 3]}, "different ratings"),
        ({"levels": "0,1,2,3"}, "must be a list"),
        ({"levels": [3, 2, 1, 0]}, "no rating ever gets worse"),
        ({"value": LEVEL * 0}, "1 different value"),
        ({"value": LEVEL + TIME / 7}, "--process auto"),
        ({"value": np.full(LEVEL.shape, None)}, "no ratings"),
        ({"value": np.array([*"987N"])[LEVEL]}, "'N' is no number.*--missing"),
        ({"time": np.arange(6).repeat(60), "value": LEVEL.ravel(), "levels": range(4)}, "--unit"),
        ({"time": TIME[:1], "value": LEVEL[:1], "levels": range(4)}, "rated twice"),
    ],
)
def test_what_cannot_be_fitted_is_named(change, named):
    with pytest.raises(ValueError, match=named):
        fit_markov(**{"time": TIME, "value": LEVEL} | change)


def test_the_command_stores_a_chain_that_gives_a_wear(cbm):
    Path("x.csv").write_text(long("bridge,year,deck", "B{u},{t},{x}"))
    status, data, err = cbm("fit", "x.csv", "--process", "markov", "--levels", "9, 8,7,6", "--json")
    assert (status, data["levels"]) == (0, ["9", "8", "7", "6"])
    assert "took units from 'bridge', times from 'year', readings from 'deck'" in err
    part = Component(
        wear=MarkovChain.load("markov-model.json").wear([1, 3]), replacement_cost=[1] * 4
    )
    cubed = np.linalg.matrix_power(data["transition"], 3)
    assert part.wear.matrices(1, [0], 4)[0] == pytest.approx(cubed)
    assert Path("markov-model.png").stat().st_size > 5000
    assert "--levels goes with" in cbm("fit", "x.csv", "--levels", "9,8")[2]
    assert "--start" in cbm("fit", "x.csv", "--process", "markov", "--start", "9")[2]


def test_format_1_of_chains_opens(tmp_path):
    path = ROOT / "tests/data/markov-model-v1.json"
    document, chain = json.loads(path.read_text()), MarkovChain.load(path)
    assert chain.matrix(2.5) == pytest.approx(linalg.expm(2.5 * np.array(document["generator"])))
    with pytest.raises(ValueError, match="cbm-markov-model"):
        WearProcess.load(path)
    for change, named in (
        ({"version": 2}, "version 2"),
        ({"levels": ["a", "b"]}, "a row and a column per level"),
        ({"transition": np.eye(3).tolist()}, "not the exponential"),
        ({"generator": np.eye(3).tolist()}, "sum to 0"),
    ):
        (tmp_path / "m.json").write_text(json.dumps(document | change))
        with pytest.raises(ValueError, match=f"m.json.*{named}"):
            MarkovChain.load(tmp_path / "m.json")


def test_a_discrete_chain_refuses_a_fraction_of_its_step():
    with pytest.raises(ValueError, match="interval must be a whole number"):
        MarkovChain(levels=range(4), transition=YEARLY).wear(0.5)
