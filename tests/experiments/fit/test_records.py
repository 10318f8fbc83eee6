"""One reader for every layout."""

import re
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cbm_experiments.fit.layout import Wanted
from cbm_experiments.fit.records import Spelling, read_records

TIMES = [0, 1.5, 4, 10]
WEAR = {"1": [0.1, 0.4, 0.9, 1.7], "2": [0.2, 0.6, 1.1, 2.2], "10": [0.3, 0.5, 1.2, 1.9]}


def long(header, row):
    rows = [
        row.format(u=unit, t=t, x=x, once=unit * (t == 0), i=4 * n + i)
        for n, (unit, wear) in enumerate(WEAR.items())
        for i, (t, x) in enumerate(zip(TIMES, wear, strict=True))
    ]
    return "\n".join([header, *rows])


def wide(header, row="{},{},{},{}"):
    return "\n".join([header, *(row.format(*x) for x in zip(TIMES, *WEAR.values(), strict=True))])


def turned(header):
    return "\n".join([header, *(",".join(map(str, [u, *x])) for u, x in WEAR.items())])


def read(folder, text, **wanted):
    (folder / "x.csv").write_text(text)
    return read_records(folder / "x.csv", Wanted(**wanted), Spelling()).in_order()


LAYOUTS = {
    "long": long("unit,hours,wear", "{u},{t},{x}"),
    "value first": long("mm,specimen,run_hours", "{x},{u}.0,{t}"),
    "units of no known name": long("rig,time (h),x", "R{u},{t},{x}"),
    "numbered units of no known name": long("rig,runHours,x", "{u},{t},{x}"),
    "row numbers and a condition": long(",n,id,load,hours,x", "{i},{i},{u},{u}5,{t},{x}"),
    "two names for a unit": long("part,serial no,hours,x", "7,{u},{t},{x}"),
    "merged cells": long("unit,hours,x", "{once},{t},{x}"),
    "a row of units": long("unit,age,x\n,h,mm", "{u},{t},{x}"),
    "units after the numbers": long("unit,age,x", "#{u},{t} h,{x} mm"),
    "spaces": long("unit  hours x", " {u}  {t} {x} "),
    "decimal commas": long("Probe;Stunden;x", "{u};{t};{x}").replace(".", ","),
    "a first row without a reading": long("unit,hours,x\nA1,-1,", "A{u},{t},{x}"),
    "wide": wide("hours,unit 1,unit 2,unit 10"),
    "wide with numbers for names": wide("hours,1,2,10"),
    "wide with a temperature": wide("hours,a,b,c,temp (°C)", "{},{},{},{},20"),
    "wide with labels": wide("hours,a,b,c,machine,operator name", "{},{},{},{},7,A"),
    "wide with numbers and a label": wide("hours,1,2,10,machine", "{},{},{},{},A"),
    "a row per unit": turned("unit,0 h,1.5 h,4 h,10 h"),
    "a row per unit, named times": turned("specimen,hour 0,hour 1.5,hour 4,hour 10"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_records(tmp_path, name):
    found = read(tmp_path, LAYOUTS[name])
    assert found.unit.tolist() == [0] * 4 + [1] * 4 + [2] * 4
    assert (found.time.tolist(), found.labels.time_unit) == (TIMES * 3, "hours")
    assert found.value.tolist() == np.ravel(list(WEAR.values())).tolist()


@given(st.permutations(LAYOUTS["long"].split("\n")[1:]), st.permutations(range(3)))
def test_rows_and_columns_come_in_any_order(tmp_path_factory, rows, order):
    lines = [",".join(row.split(",")[j] for j in order) for row in ["unit,hours,wear", *rows]]
    found = read(tmp_path_factory.mktemp("order"), "\n".join(lines))
    assert (found.names, found.value[4:8].tolist()) == (list(WEAR), WEAR["2"])
    assert all(str(x) in lines[i - 1] for x, i in zip(found.value, found.line, strict=True))


def test_units_read_at_times_of_their_own_are_asked_for(tmp_path):
    text = "\n".join(["rig,day,x", *(f"{'AB'[i % 2]},{i},{i / 10}" for i in range(20))])
    for spelt in (text, text.replace("A", "1").replace("B", "2")):
        with pytest.raises(ValueError, match=r"--unit.*'rig'.*--columns"):
            read(tmp_path, spelt)
    assert read(tmp_path, text, unit="rig").names == ["A", "B"]
    assert read(tmp_path, text, columns=["x"]).names == ["x"]
    assert read(tmp_path, "unit,day,x\n7,0,0\n7,2,1\n7,3,4").names == ["x"]


@pytest.mark.parametrize("name", ["Kältebox", "años", "wear (µm)", "“a” at 20 °C", "труба"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "code page"]
)
def test_names_survive_every_encoding(tmp_path, name, encoding):
    given = "cp1251" if name == "труба" and encoding == "code page" else None
    text = LAYOUTS["long"].replace("\n1,", f"\n{name},").replace("\n", "\r\n")
    (tmp_path / "x.csv").write_bytes(text.encode(encoding.replace("code page", given or "cp1252")))
    try:
        found = read_records(tmp_path / "x.csv", Wanted(), Spelling(given))
    except ValueError as error:  # which is allowed only where UTF-16 lacks its byte-order mark
        assert encoding in ("utf-16-le", "utf-16-be") and "Give --encoding" in str(error)
        found = read_records(tmp_path / "x.csv", Wanted(), Spelling(encoding))
    assert found.names == ["2", "10", unicodedata.normalize("NFKC", name)]
    assumed = any("Windows-1252" in note for note in found.notes)
    assert assumed == (encoding == "code page" and not given)


@pytest.mark.parametrize("n_rows", [2, 3, 12])
def test_a_short_file_with_a_typographic_minus(tmp_path, n_rows):
    rows = [f"{t},{t - 1}".replace("-", "\N{MINUS SIGN}") for t in range(n_rows)]
    assert read(tmp_path, "\n".join(["t,v", *rows])).value.tolist() == list(range(-1, n_rows - 1))


def test_plain_ascii_needs_no_note_on_its_encoding(tmp_path):
    notes = read(tmp_path, LAYOUTS["long"]).notes
    assert notes == ["took units from 'unit', times from 'hours', readings from 'wear'"]


def test_bytes_that_are_no_text_ask_for_the_encoding(tmp_path):
    (tmp_path / "x.csv").write_bytes(bytes(range(256)))
    with pytest.raises(ValueError, match="--encoding"):
        read_records(tmp_path / "x.csv", Wanted(), Spelling())


def test_units_are_chosen_by_name(tmp_path):
    found = read(tmp_path, LAYOUTS["long"], columns=["10", "1"])
    assert (found.names, found.value.tolist()) == (["10", "1"], WEAR["10"] + WEAR["1"])


@pytest.mark.parametrize(
    ("header", "times", "hours"),
    [
        ("date", ["2024-03-30 12:00+01:00", "2024-03-31T12:00:00+02:00"], 23),
        ("date", ["13/1/2024 12:30 AM", "13/1/2024 1:00 PM"], 12.5),
        ("date,time", ["2024-01-01,06:00", "2024-01-01,18:00"], 12),
        ("read on", ["2024-01", "2024-02"], 31 * 24),
    ],
)
def test_times_of_day_count(tmp_path, header, times, hours):
    found = read(tmp_path, f"{header},x\n{times[0]},1\n{times[1]},2")
    assert 24 * np.diff(found.time) == pytest.approx([hours])


@pytest.mark.parametrize(
    ("text", "wanted", "named"),
    [
        (long("unit,hours,a,b", "{u},{t},{x},{x}1"), {}, "--value: 'a', 'b'"),
        (long("unit,a,b", "{u},{t},{x}"), {}, "--time"),
        (LAYOUTS["long"], {"value": "wera"}, "Did you mean 'wear'"),
        (LAYOUTS["long"], {"unit": "wear", "value": "WEAR"}, "different columns"),
        (long("x,unit,hours\n#DIV/0!,1,-1", "{x},{u},{t}"), {}, "line 2: '#DIV/0!'"),
        (long("unit,hours,x\nA1,-1,inf", "A{u},{t},{x}"), {}, "line 2: 'inf'"),
        (long("x,unit", "{x},{u}"), {}, "--time"),
        (LAYOUTS["long"] + "\n,11,3", {}, "line 14: .*names no unit"),
        (LAYOUTS["long"] + "\n1,,3", {}, "line 14: .*time"),
        (LAYOUTS["long"] + "\n1,11,3 mm", {}, "line 14: .*same unit"),
    ],
    ids=lambda x: re.sub(r"\W+", " ", str(x))[-20:],
)
def test_what_cannot_be_told_is_named(tmp_path, text, wanted, named):
    with pytest.raises(ValueError, match=f"x.csv: .*{named}"):
        read(tmp_path, text, **wanted)
