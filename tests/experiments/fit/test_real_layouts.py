"""Kinds of file that are easily misread. The numbers are simulated, so the rate is known."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from cbm_experiments.fit import PoorFitWarning, fit_wear

WEAR = np.random.default_rng(5).gamma(2, 0.5, (6, 12)).cumsum(axis=1).round(4)
RATE = (WEAR[:, -1] - WEAR[:, 0]).mean() / 11
# From January 2010 to August 2014.
DAILY = RATE * 11 / (np.datetime64("2014-08-01") - np.datetime64("2010-01-01")).astype(int)
MONTHS = ["Jan", "Feb", "March", "Apr", "May", "June", "Jul", "Aug", "Sept", "Oct", "Nov", "Dec"]


def rows(header, row):
    """A line for each unit `u`, time `t` and reading `x`. As dates, times are five months apart."""
    lines = [
        row.format(
            **{"u": u, "t": t, "x": x, "i": 12 * u + t + 1, "site": u // 3, "span": u % 3},
            **{"year": 2010 + 5 * t // 12, "month": 5 * t % 12 + 1, "name": MONTHS[5 * t % 12]},
        )
        for (u, t), x in np.ndenumerate(WEAR)
    ]
    return "\n".join([header, *lines]).strip()


@pytest.fixture
def fit(tmp_path):
    def run(text, **options):
        (tmp_path / "x.csv").write_text(text)
        return fit_wear(tmp_path / "x.csv", "gamma", **options)

    return run


BY_NUMBER = {"unit": "1", "time": "2", "value": "3"}
MATRIX = "\n".join(",".join(map(str, row)) for row in [range(12), *WEAR])
LABELS = ["site,specimen", *(f"N{u // 3},S{u}" for u in range(6))]
READ = {
    "an id first": (rows("Bus_ID,period,mileage", "52{u},{t},{x}"), {"value": "mileage"}, RATE),
    "no header": (rows("", "{u} {t} {x}"), BY_NUMBER, RATE),
    "a title and no header": (rows("Rig 4", "S{u};{t};{x}"), BY_NUMBER, RATE),
    "numbers under a header": (rows("V1,V2,V3", "{u},{t},{x}"), BY_NUMBER, RATE),
    "times in the first row": (MATRIX, {"time": "header"}, RATE),
    "R's row names": (rows('"unit" "time" "value"', '"{i}" "S{u}" {t} {x}'), {}, RATE),
    "R's, with commas": (rows('"unit","time","value"', '"r{i}","S{u}",{t},{x}'), {}, RATE),
    "R's, unquoted": (rows("unit\ttime\tvalue", "{i}\tS{u}\t{t}\t{x}"), {}, RATE),
    "a unit in two": (rows("a,b,time,x", "{site},{span},{t},{x}"), {"unit": "a, b"}, RATE),
    "month and year": (rows("unit,month,year,wear", "S{u},{month},{year},{x}"), {}, DAILY),
    "a month's name": (rows("unit,Year,Month,Day,x", "S{u},{year},{name},1,{x}"), {}, DAILY),
    "unnamed parts": (rows("", "S{u} {month} {year} {x}"), {"time": "3,2"}, DAILY),
    "hours in a column": (
        rows("unit,hour,day,month,year,x", "S{u},{u},1,{month},{year},{x}"),
        {},
        DAILY,
    ),
    "201003": (rows("unit,month,x", "S{u},{year}{month:02},{x}"), {}, DAILY),
    "03.2010": (rows("unit;Datum;x", "S{u};{month:02}.{year};{x}"), {}, DAILY),
    "3/2010": (rows("unit,read,x", "S{u},{month}/{year},{x}"), {}, DAILY),
    "March 2010": (rows("unit,month,x", "S{u},{name} {year},{x}"), {}, DAILY),
    "numbers as int": (rows("", "{u} {t} {x}"), {"unit": 1, "time": 2, "value": 3}, RATE),
    "NumPy's savetxt": (rows("# unit time value", "{u:e} {t:e} {x:e}"), {}, RATE),
    "pandas' index": (rows(",unit,operating hours,x", "{i},S{u},{t}.{u},{x}"), {}, RATE),
    "a footer": (rows("t,unit,x", "{t},S{u},{x}") + "\nExported by Ann", {}, RATE),
    "remarks": (rows("unit,t,x,note", "S{u},{t},{x},") + "2 bolts loose", {}, RATE),
    "padding": (rows("unit,t,x", "S{u},{t},{x}").replace("S1", "S1\0", 1) + "\x1a", {}, RATE),
    "a kind of unit": (
        rows("kind,serial,t,x", "valve,S{u},{t},{x}").replace("valve", "pump", 12),
        {},
        RATE,
    ),
    "a row per unit, named second": (
        "\n".join(f"{x},{row}" for x, row in zip(LABELS, MATRIX.split(), strict=True)),
        {},
        RATE,
    ),
    "one's own mark": (rows("unit,t,x", "S{u},{t},{x}") + "\nS1,-1,-1.0", {"missing": "-1"}, RATE),
}


@pytest.mark.parametrize("name", READ)
def test_the_rate_is_right(fit, name):
    text, options, rate = READ[name]
    found = fit(text, **options)
    assert (found.model.rate, found.n_units) == (pytest.approx(rate, rel=1e-6), 6)
    assert found.notes[0].startswith("took")


SHRINKING = 2 - np.random.default_rng(0).gamma(2, 0.002, 60).cumsum()
ASKED = {
    "no header": (rows("", "{u} {t} {x}"), {}, "--time, by name or number: '1', '2', '3'"),
    "no names": (MATRIX, {}, "--time header"),
    "two clocks": (rows("Bus_ID,period,mileage", "{u},{t},{x}"), {}, "'period', 'mileage'"),
    "an id and no time": (rows("Bus_ID,n,x", "52{u},{t},{x}"), {"value": "x"}, "--time"),
    "a duration": (
        "\n".join(["time_to_charge,capacity", *(f"{1800 * x},{x}" for x in SHRINKING)]),
        {},
        "--time",
    ),
    "a duration that rises": (
        "\n".join([",time_to_peak,x", *(f"{i},{9 / x},{x}" for i, x in enumerate(SHRINKING))]),
        {},
        "--time",
    ),
    "a duration beside a count": (
        rows("unit,n,charge time,x", "S{u},{t},{x}1,{x}"),
        {"value": "x"},
        "--time",
    ),
    "a month, and a year of no known name": (
        rows("unit,FY,month,x", "S{u},{year},{month},{x}"),
        {"value": "x"},
        "--time.*'FY'",
    ),
    "whole readings at units' own times": (
        rows("pole,day,score", "{u},{i},{x:.0f}"),
        {},
        "--unit.*'pole'",
    ),
    "quarters": (
        rows("unit,year,quarter,x", "{u},{year},{span},{x}"),
        {"time": "year,quarter"},
        "not the year, month",
    ),
    "half a unit": (
        rows("state,section,time,x", "{site},{span},{t},{x}"),
        {},
        "--unit.*'section', 'state'",
    ),
    "two readings": (rows("unit,t,wear,depth", "{u},{t},{x},{x}1"), {}, "'wear', 'depth'"),
    "two kinds": ("day,wear,load\n1,0.5,7.1\n2,0.9,7.4", {}, "--value.*--columns: 'wear', 'load'"),
    "an empty column": (rows("unit,time,value", "S{u},{t},"), {}, "no readings: 'value' is empty"),
    "empty, unknown names": (rows("rig,time,x", "{u},{t},"), {}, "no readings: 'x' is empty"),
    "empty beside a full": (rows("unit,time,value,load", "{u},{t},,{x}"), {}, "'value', 'load'"),
    "no such column": (rows("unit,time", "S{u},{t}"), {}, "no column of readings"),
    "words": (rows("unit,time,condition", "S{u},{t},{name}"), {}, "line 2: 'Jan'.*markov"),
    "decimal commas": ("day,a\n1,1,5\n2,2,5\n3,2,7", {}, "more cells than the header"),
}


@pytest.mark.parametrize("name", ASKED)
def test_what_is_in_doubt_is_asked(fit, name):
    text, options, named = ASKED[name]
    with pytest.raises(ValueError, match=named):
        fit(text, **options)


@pytest.mark.parametrize("filler", [-999, -9999.0, 9999, -99.9, -9.99, -6999, 65535, 1e30])
def test_a_loggers_filler_is_no_reading(fit, filler):
    text = rows("unit,time,value", "S{u},{t},{x}")
    found = fit(text + "".join(f"\nS{u},-1,{filler}" for u in range(6)))
    assert found.model == fit(text).model
    assert any(f"left out {filler:g}" in note for note in found.notes)


def test_a_row_of_totals_is_no_new_unit(fit):
    text = rows("unit,time,value", "S{u},{t},{x}")
    model = fit(text + f"\nTotal,396,{WEAR.sum():.4f}").model
    assert (model.start, model.rate) == pytest.approx((np.median(WEAR[:, 0]), RATE))


def test_nines_among_the_readings_are_readings():
    assert fit_wear(time=range(5), value=[0, 270, 610, 780, 999], noise=0).n_increments == 4


def test_an_error_says_which_columns_were_taken(cbm):
    Path("x.csv").write_text(rows("unit,time,value", "S{u},{t},{t}"))
    assert "times from 'time'" in cbm("fit", "x.csv", "--process", "gamma")[2]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_readings_of_a_visit_are_averaged(sign):
    readings = sign * (WEAR + np.random.default_rng(1).normal(0, 0.02, (5, 6, 12))).round(2)
    time, unit, _ = np.indices(readings.T.shape).reshape(3, -1)
    found = fit_wear(None, "gamma", time=time, value=readings.T.ravel(), unit=unit, noise=0)
    means = fit_wear(None, "gamma", time=range(12), value=readings.mean(axis=0).T, noise=0)
    assert (found.model.shape, found.model.rate) == pytest.approx((means.model.shape, RATE), 0.01)
    assert found.model.scale == pytest.approx(means.model.scale)
    assert any("at 72 visit(s)" in note for note in found.notes)


def test_ages_start_again_with_a_new_unit_and_dates_do_not():
    readings = WEAR + np.random.default_rng(1).normal(0, 0.02, (2, 6, 12))
    _, unit, time = np.indices(readings.shape).reshape(3, -1)
    for times, n_units in ((time, 12), (np.datetime64("2020-01-01") + time, 6)):
        found = fit_wear(None, "gamma", time=times, value=readings.ravel(), unit=unit, noise=0)
        assert (found.n_units, found.model.rate) == (n_units, pytest.approx(RATE, rel=0.01))


def test_one_repeated_reading_is_averaged():
    found = fit_wear(time=[0, 1, 2, 2, 3, 4], value=[0, 1, 2.1, 2.2, 3, 5], noise=0)
    mean = fit_wear(time=range(5), value=[0, 1, 2.15, 3, 5], noise=0)
    assert found.model.shape == pytest.approx(mean.model.shape)


def test_units_without_names_are_not_averaged():
    with pytest.raises(ValueError, match=r"differ too steadily.*--unit"):
        fit_wear(time=np.arange(12).repeat(6), value=WEAR.T.ravel())


AGES = np.repeat([1, 2, 4, 8, 12, 16], 5)


@pytest.mark.parametrize("sign", [1, -1])
def test_destructive_tests_give_scipys_estimate(fit, sign):
    loss = np.random.default_rng(2).gamma(2 * AGES, 0.5)
    lines = [f"C{i},{AGES[i]},{50 + sign * x}" for i, x in enumerate(loss)]
    text, rate = "\n".join(["coupon,months,strength", "C99,0,50", *lines]), loss.sum() / AGES.sum()
    best = optimize.minimize_scalar(
        lambda shape: -stats.gamma.logpdf(loss, shape * AGES, scale=rate / shape).sum(),
        bounds=(0.1, 20),
    )
    model = fit(text, start=50).model
    assert (model.rate, model.shape) == pytest.approx((rate, best.x), rel=1e-4)
    with pytest.raises(ValueError, match=r"only once.*--start"):
        fit(text)


def warned(**arrays):
    with pytest.warns(PoorFitWarning) as caught:
        fit_wear(process="gamma", **arrays)
    return "\n".join(str(each.message) for each in caught)


def test_destructive_tests_that_level_off_warn():
    loss = np.random.default_rng(2).gamma(50 * np.sqrt(AGES), 0.1)
    assert "slows down" in warned(time=AGES, value=loss, unit=range(30), start=0)


def test_recoveries_that_soon_fade_warn_with_the_right_rate():
    cycles = np.arange(130)
    regained = 0.08 * 0.7 ** (cycles % 13) * (cycles >= 13)
    capacity = 1.85 - np.random.default_rng(3).gamma(4, 0.001, 130).cumsum() + regained
    text = warned(time=cycles, value=capacity).partition("soon fade")[2]
    assert float(text.partition("it is ")[2].partition(". ")[0]) == pytest.approx(0.004, rel=0.1)


def repaired(left):
    """Wear `[time, unit]`, of which the share `left` remains after a repair every 15 steps."""
    rng, wear = np.random.default_rng(4), np.zeros((90, 5))
    for t in range(1, 90):
        wear[t] = wear[t - 1] * (1 if t % 15 else left) + rng.gamma(8, 0.1, 5)
    return wear


def test_partial_repairs_warn_and_replacements_do_not():
    assert "partial repairs" in warned(time=range(90), value=repaired(0.6))
    found = fit_wear(None, "gamma", time=range(90), value=repaired(0))
    assert (found.n_replacements, found.warnings) == (25, [])


def test_partial_repairs_of_ratings_point_to_the_markov_chain():
    rng, ratings = np.random.default_rng(1), np.full((26, 40), 8)
    for year in range(1, 26):
        last, draw = ratings[year - 1], rng.random(40)
        ratings[year] = last + ((last <= 6) & (draw > 0.9)) - ((last > 3) & (draw < 0.12))
    assert "--process markov" in warned(time=range(26), value=ratings)
