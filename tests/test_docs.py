"""The docs' code runs, their generated parts are current, and the package installs."""

import contextlib
import json
import os
import re
import shlex
import shutil
import site
import subprocess
import sys
import types
import venv
import zipfile
from pathlib import Path

import gymnasium as gym
import pytest
from matplotlib import pyplot

import cbm_envs
from cbm_baselines import solve
from cbm_envs.registry import make_system
from cbm_experiments.cli import build_parser
from tools import ROOT, api, manual, markdown_pages

PAGES = markdown_pages()
MANUAL = [x for x in PAGES if ROOT / "docs" in x.parents and x.stem not in ("api", "guarantees")]
BLOCK = re.compile(r"(?:Save this as `([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.S)
# Training is cut short, but for `make examples`, which also shows what the examples print.
IN_FULL = bool(os.environ.get("CBM_FULL_EXAMPLES"))
BUDGET = re.compile(
    r"(train\(.*steps=|--agent .*--steps |\.learn\(|^steps = (?:{ \w+ = )?)[\d_.e]+", re.M
)
WITH_CODE = [page for page in PAGES if re.search("```(python|sh)", page.read_text("utf-8"))]


def read(page):
    return page.read_text("utf-8")


@pytest.fixture
def no_cluster(monkeypatch):
    """There is no SLURM here. A mock stands in for it, and the command line is only parsed."""

    class SLURMCluster:
        scheduler_address = "tcp://127.0.0.1:1"

        def __init__(self, cores, processes, **_):
            assert cores == processes  # one thread per worker

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

        def scale(self, jobs):
            monkeypatch.setattr(subprocess, "run", lambda x: build_parser().parse_args(x[1:]))

    module = types.ModuleType("dask_jobqueue")
    module.SLURMCluster = SLURMCluster
    monkeypatch.setitem(sys.modules, "dask_jobqueue", module)


def run_block(code, namespace):
    """Run code in which `print(...)  # 1.45 True: remark` promises what is printed first."""
    lines = code.splitlines()

    def checked_print(*values):
        print(*values)
        line = lines[sys._getframe(1).f_lineno - 1]
        promised = line.partition("  # ")[2].partition(":")[0].split()
        if all(re.fullmatch(r"-?[\d.]+|True|False", word) for word in promised):
            for value, word in zip(values[: len(promised)], promised, strict=True):
                digits = len(word.partition(".")[2])
                assert (f"{value:.{digits}f}" if digits else str(value)) == word, line

    namespace["print"] = checked_print
    exec(code, namespace)


def test_a_wrong_figure_in_a_comment_fails():
    run_block("print(2 / 3, 1 < 2, 5)  # 0.67 True: as promised", {})
    with pytest.raises(AssertionError):
        run_block("print(2 / 3)  # 0.66: not so", {})


@pytest.mark.filterwarnings("ignore::UserWarning:stable_baselines3")
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.stem)
def test_every_code_block_runs(page, cbm, no_cluster, capsys):
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {}
    for name, language, code in BLOCK.findall(read(page)):
        code = code if IN_FULL else BUDGET.sub(r"\g<1>2048", code)
        if name:
            Path(name).write_text(code)
        elif language == "python":
            with capsys.disabled() if IN_FULL else contextlib.nullcontext():
                run_block(code, namespace)
        elif language != "text":
            assert language == "sh"
            for program, *words in (shlex.split(x, comments=True) for x in code.splitlines()):
                if program == "make":  # too long, or these very tests
                    subprocess.run(
                        ["make", "-n", *words], cwd=ROOT, check=True, capture_output=True
                    )
                else:
                    status, out, err = cbm(*words)
                    with capsys.disabled():
                        print(f"{out}\n" * IN_FULL, end="")
                    assert (program, status) == ("cbm", 0), err
    for picture in re.findall(r'savefig\("(.*?)"', read(page)):
        assert pyplot.imread(picture)[..., :3].std() > 0.05  # not blank
    pyplot.close("all")
    for env_id in ("my/Pumps-v0", "my/Conveyor-v0"):
        gym.registry.pop(env_id, None)


def test_generated_sections_are_current():
    sections = manual.sections()
    for page in PAGES:
        text = read(page)
        assert manual.filled(text, sections) == text, f"run make docs for {page.name}"
    shown = re.findall(r"<!-- generated: (\w+) -->", "".join(map(read, PAGES)))
    assert sorted(shown) == sorted(sections)  # each stands once


@pytest.mark.parametrize("name", ["Bridge1-v1", "Bridge1-v0", "Bridge-Published-Type1-v0"])
def test_the_table_of_the_bridges_laws_is_current(name):
    system = make_system(f"cbm/{name}")
    figures = f"| {system.ageing(0)[20, 0, -1]:.3f} | {solve(system).cost_rate:.1f} |"
    page = (ROOT / "docs/systems/bridge.md").read_text()
    assert re.search(rf'^\| `"{system.dynamics}"`.*{re.escape(figures)}$', page, re.M)


def test_links_lead_somewhere_in_a_repository_browser():
    for page in PAGES:
        text = re.sub(r"```.*?```|\$\$.*?\$\$|`[^`]*`|\$[^$]*\$", "", read(page), flags=re.S)
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", read(path).lower(), re.M)
                anchors = [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]
                assert anchor in anchors, f"{page.name}: {target}#{anchor}"


def test_the_readme_links_to_every_page():
    linked = re.findall(r"\]\(([^)#]*\.md)", read(ROOT / "README.md"))
    assert {ROOT / target for target in linked} == set(PAGES) - {ROOT / "README.md"}


def code_in(pages):
    """The pages' code blocks and inline code, without imports, which describe nothing."""
    found = (x for page in pages for x in re.findall(r"```.*?```|`[^`]*`", read(page), re.S))
    return re.sub(r"(?m)^from .* import .*|  # .*", "", "\n".join(found))


def test_the_manual_shows_every_public_name_as_code():
    words = set(re.findall(r"\w+", code_in(MANUAL)))
    assert [path for path in api.public_paths() if path.rpartition(".")[2] not in words] == []


def test_the_ids_and_flags_in_the_manual_exist():
    code = code_in([*MANUAL, ROOT / "README.md"])
    ids = set(re.findall(r"cbm/[\w-]+-v\d", code))
    assert len(ids) > 10 and ids - set(gym.registry) == set()
    (commands,) = (x.choices for x in build_parser()._actions if x.dest == "command")
    assert set(re.findall(r"\bcbm ([a-z]+)", code)) == set(commands)
    flags = {flag for parser in commands.values() for flag in parser._option_string_actions}
    assert set(re.findall(r"--[a-z][a-z-]+", code)) - flags == set()


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {cbm_envs.__version__}\n" in read(ROOT / "CITATION.cff")


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout(source, tmp_path):
    def run(*words, **options):
        done = subprocess.run(words, capture_output=True, text=True, cwd=tmp_path, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    ignored = shutil.ignore_patterns(".*", "__pycache__", "runs", "results", "docs", "tests")
    shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)
    pip = [sys.executable, "-m", "pip", "-q"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        run(*pip, "wheel", *offline, "./source")
        (target,) = tmp_path.glob("*.whl")
        with zipfile.ZipFile(target) as wheel:
            names = wheel.namelist()
        typed = {name.removesuffix("/py.typed") for name in names if name.endswith("py.typed")}
        assert typed == {"cbm_envs", "cbm_baselines", "cbm_agents", "cbm_experiments"}
        metadata = f"cbm_envs-{cbm_envs.__version__}.dist-info"
        assert {name.split("/")[0] for name in names} == {*typed, metadata}
    else:
        git = ["git", "-C", "source", "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for words in (["init"], ["add", "."], ["commit", "-m", "Test"]):
            run(*git, *words)
        target = f"git+{(tmp_path / 'source').as_uri()}"
    run(*pip, "install", *offline, "--target", "installed", target)
    # A bare interpreter borrows our libraries, but not the link to the checkout among them.
    venv.create(tmp_path / "bare")
    paths = os.pathsep.join([str(tmp_path / "installed"), *site.getsitepackages()])
    python, env = tmp_path / "bare" / "bin" / "python", os.environ | {"PYTHONPATH": paths}
    location = run(python, "-c", "import cbm_agents; print(cbm_agents.__file__)", env=env)
    assert Path(location).is_relative_to(tmp_path / "installed")
    agent = "ppo" if source == "wheel" else "none"
    words = ["bench", "cbm/Tabular-v0", "--agent", agent, "--steps", "100", "--json"]
    rows = json.loads(run(python, "installed/bin/cbm", *words, env=env))
    rates = {row["policy"]: row["cost_rate"] for row in rows}
    assert rates["optimal"] == pytest.approx(0.8, rel=1e-5)
    assert agent == "none" or rates[agent] > 0.8 - 1e-5
