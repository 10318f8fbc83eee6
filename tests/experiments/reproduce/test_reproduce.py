"""`cbm reproduce`."""

import numpy as np
import pytest
from scipy import stats

from cbm_baselines import solve
from cbm_envs.registry import make_system
from cbm_experiments.commands import reproduce
from cbm_experiments.reproduce import bridge, geometric, series
from cbm_experiments.reproduce.finding import KNOWN, UNEXPLAINED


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
            assert row["predicted"]
            assert "limits" not in row["figure"]
        else:
            assert row["verdict"].startswith("agrees") or row["source"].startswith("Tubes")

    def verdicts(page):
        cells = [line.split("|") for line in page.read_text().splitlines() if line.startswith("|")]
        return [(row[1], row[2], row[4]) for row in cells]

    committed = request.config.rootpath / "docs" / "reproduction.md"
    assert verdicts(tmp_path / "page.md") == verdicts(committed)


@pytest.mark.parametrize(
    ("source", "change"),
    [
        (geometric, {"replacement_cost": 7e5}),
        (bridge, {"failure_cost": 0, "repair_cost": [9000] * 6}),
    ],
)
def test_every_known_difference_can_fail(source, change, monkeypatch):
    monkeypatch.setattr(geometric, "CLAIMS", ())
    known = [row.figure for row in source.findings() if row.verdict == KNOWN]
    monkeypatch.setattr(source, "make_system", lambda name: make_system(name, change))
    verdicts = {row.figure: row.verdict for row in source.findings()}
    assert len(known) >= 2
    assert [figure for figure in known if verdicts[figure] != UNEXPLAINED] == []


def test_a_known_difference_that_moves_a_little_fails_the_command(cbm, monkeypatch):
    for source in (reproduce.load_sharing, series, reproduce.tubes, bridge, reproduce.k_out_of_n):
        monkeypatch.setattr(source, "findings", tuple)
    monkeypatch.setattr(geometric, "CLAIMS", ())
    change = {"preventive_cost": 5050}
    monkeypatch.setattr(geometric, "make_system", lambda name: make_system(name, change))
    status, rows, _ = cbm("reproduce", "--json")
    assert (status, [row["verdict"] for row in rows]) == (1, [UNEXPLAINED, KNOWN])


def test_a_trend_cannot_rest_on_the_cap():
    row = geometric.trend("replacement_cost", "N", 1, (1, 2, 4))
    assert (row.computed, row.verdict) == ("7, 12, none", UNEXPLAINED)


def test_the_table_after_the_caption_of_figure_1_is_not_the_optimum():
    optimal = solve(make_system("cbm/Series-v0")).policy
    kept, replaced = series.intervals("Figure 1", series.FIGURE_2, optimal)
    assert (kept.verdict, replaced.printed, replaced.computed) == ("agrees", "80", "76")


def bridge_component(kind, waits, company):
    """Cycle, inspections and failures per cycle, year by year on the states (class, years).

    `company` has yearly probabilities that no other component is inspected, that only the other
    type is, and that its own type is. The fourth class is always repaired.
    """
    width, spread = ((4, 0.6), (5, 1.0))[kind]
    states = [(x, t) for x in range(3) for t in range(waits[x][0])]
    moves, events = np.zeros((len(states),) * 2), np.zeros((len(states), 3))
    for i, (x, t) in enumerate(states):
        look = sum(c for c, wait in zip(company, waits[x], strict=False) if t + 1 >= wait)
        mean = np.sqrt(((x + 0.5) * width) ** 2 + 3.22**2 * (t + 1))
        beyond = stats.norm(mean, spread * np.sqrt(t + 1)).sf(width * np.arange(1, 6))
        seen = -np.diff([1, *np.where(np.arange(5) < x, 1, beyond), 0])
        for y, probability in enumerate(seen):
            moves[i, states.index((y if y < 3 else 0, 0))] += look * probability
        if (x, t + 1) in states:
            moves[i, i + 1] += 1 - look
        events[i] = look * np.array([seen[3:].sum(), 1, seen[5]])
    equations = moves.T - np.eye(len(states))
    equations[0] = 1
    repairs, inspections, failures = np.linalg.solve(equations, np.eye(len(states))[0]) @ events
    figures = np.array([1, 1, inspections, failures]) / repairs
    return dict(zip(bridge.NAMES[1:5], figures, strict=True))


def test_the_bridges_predictions_come_from_a_separate_calculation():
    found = {(2, k + 1): bridge_component(k, bridge.TABLES[2][k][0], [1]) for k in (0, 1)}
    idle = [1 - x["inspections"] / x["cycle"] for x in found.values()]
    for k, (n_own, n_other) in enumerate([(3, 4), (4, 3)]):
        own, other = idle[k] ** (n_own - 1), idle[1 - k] ** n_other
        company = [own * other, own * (1 - other), 1 - own]
        found[3, k + 1] = bridge_component(k, bridge.TABLES[3][k][0], company)
    for (table, kind, name), known in bridge.DIFFERENCES.items():
        if name != "availability":
            assert found[table, kind][name] == pytest.approx(known.predicted, abs=known.within)
