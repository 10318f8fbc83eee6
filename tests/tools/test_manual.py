"""The generated sections of the docs."""

import inspect
import re
import statistics

import pytest

from cbm_baselines.references import shipped
from cbm_baselines.references.table import read_rows
from cbm_envs.registry import latest_id, make_system
from cbm_experiments.reports.scaling import load
from cbm_experiments.reports.standings import task_of
from cbm_experiments.studies.folder import RUNS
from cbm_experiments.suites.suite import built_in, find_suite
from tools import ROOT, manual
from tools.api import SYSTEMS
from tools.manual.proven_gaps import README_ROWS, headline
from tools.manual.references import REPRODUCED
from tools.manual.results import to_ship
from tools.manual.systems import system_page


def test_the_readmes_gaps_are_to_the_optimum_or_the_lower_bound():
    runs = load(manual.RESULTS / "study")
    *systems, suite = headline(runs, find_suite("core")).rows
    assert suite[0] == "suite core-v2, interquartile mean"
    assert all("%" in cell for cell in suite[2:])
    for env_id, (title, *_, shown) in zip(README_ROWS, systems, strict=True):
        own = [x for x in runs if x.series_names and x.job.system == env_id == title]
        cost = statistics.median(
            x.scores["scalable"].cost_rate for x in own if "scalable" in x.scores
        )
        bound = shipped(make_system(env_id)).lower.value
        assert float(shown.rstrip("%")) == pytest.approx(100 * (cost / bound - 1), abs=0.006)


def test_the_suites_page_is_right_about_the_scoring_noise():
    runs, core = load(manual.RESULTS / "study"), find_suite("core-v2")
    noisy = {}
    for run in (run for run in runs if run.job.agent and task_of(core, run)):
        for score in run.scores.values():
            lowest, highest = score.interval
            noise = (highest - lowest) / 2 / abs(score.reference_rate - run.offset)
            if noise > 0.001:
                noisy[run.job.env_id, run.job.agent, run.job.seed] = noise
    assert noisy.keys() == {("cbm/MultiSite100-Crews16-v0", "ppo", seed) for seed in core.seeds}
    page = (ROOT / "docs" / "suite.md").read_text("utf-8")
    assert f"±{min(noisy.values()):.1%} to ±{max(noisy.values()):.1%}" in page


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_systems_page_lists_its_parameters_and_leaves_out_the_example(name):
    page = system_page(latest_id(name))
    parameters = inspect.signature(type(make_system(latest_id(name)))).parameters
    listed = set(re.findall(r"^\| `(\w+)`", page, re.M))
    assert set(parameters) <= listed <= {*parameters, "instance", "model_file"}  # of `gym.make`
    assert "- **Observation:**" in page and "- **Action:**" in page
    assert ">>>" not in page and "Raises" not in page


def test_a_systems_page_gives_defaults_and_marks_parameters_per_component():
    page = system_page("cbm/LoadSharing-v0")
    assert "| `rate`\\* | 0.7 |" in page and "| `penalty` | 300 |" in page
    assert page.endswith("\\* One value, or one per component.")


def test_the_optima_left_out_of_the_table_are_on_the_page_of_reproduced_figures():
    page = (ROOT / "docs" / "reproduction.md").read_text("utf-8")
    computed = [float(x) for x in re.findall(r": optimum.*? \| .*? \| ([\d.]+) \|", page)]
    left_out = [row for row in read_rows() if REPRODUCED.fullmatch(row.name)]
    assert sorted(row.upper.value for row in left_out) == pytest.approx(sorted(computed), rel=1e-5)


@pytest.mark.parametrize("name", sorted({folder.name for folder in built_in().values()}))
def test_the_shipped_results_are_the_studys(name):
    path = built_in()[name] / RUNS
    text = path.read_text("utf-8") if path.exists() else ""
    assert text == to_ship(manual.RESULTS / "study", find_suite(name)), "run make docs"
    assert len(text) < 400_000


def test_generated_text_is_wrapped_and_its_lists_hang():
    for text in manual.sections().values():
        for block in text.split("\n\n"):
            lines = block.split("\n")
            assert block.startswith("|") or max(map(len, lines)) <= 100
            assert not block.startswith("- ") or all(x.startswith(("- ", "  ")) for x in lines)


def test_wrapping_starts_no_list_and_splits_no_code():
    for n in range(80, 100):
        line = "x" * n + " a - b + c 1. d `e f g`"
        first, second = manual.wrapped(line).split("\n")
        assert f"{first} {second}" == line
        assert second[0] in "abcd`"
