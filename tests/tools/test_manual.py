"""The generated sections of the docs."""

from cbm_experiments.reports.scaling import load
from cbm_experiments.studies.folder import RUNS
from cbm_experiments.suites.suite import built_in, find_suite
from tools import manual
from tools.manual.results import headline, to_ship


def test_the_front_table_is_short():
    assert 6 <= len(headline(load(manual.RESULTS / "study"), find_suite("core")).rows) <= 12


def test_the_shipped_results_are_the_studys():
    path = built_in()["core"] / RUNS
    text = path.read_text("utf-8") if path.exists() else ""
    assert text == to_ship(manual.RESULTS / "study", find_suite("core")), "run make docs"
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
