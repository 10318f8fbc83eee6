"""The docs' code runs, their generated parts are current, and the package installs."""

import contextlib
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

from cbm_baselines import solve
from cbm_envs.registry import make_system
from tools import manual

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:Save this as `([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.S)
# Training is cut short, but for `make examples`, which also shows what the examples print.
IN_FULL = bool(os.environ.get("CBM_FULL_EXAMPLES"))
BUDGET = re.compile(
    r"(train\(.*steps=|--agent .*--steps |\.learn\(|^steps = (?:{ \w+ = )?)[\d_.e]+", re.M
)
WITH_CODE = [page for page in PAGES if re.search("```(python|sh)", page.read_text("utf-8"))]


@pytest.fixture
def no_cluster(monkeypatch):
    """There is no SLURM here. A mock stands in for it, and the command line is only parsed."""
    from cbm_experiments.cli import build_parser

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


@pytest.mark.filterwarnings("ignore::UserWarning:stable_baselines3")
@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.stem)
def test_every_code_block_runs(page, cbm, no_cluster, capsys):
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {}
    for name, language, code in BLOCK.findall(page.read_text("utf-8")):
        code = code if IN_FULL else BUDGET.sub(r"\g<1>2048", code)
        if name:
            Path(name).write_text(code)
        elif language == "python":
            with capsys.disabled() if IN_FULL else contextlib.nullcontext():
                exec(code, namespace)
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
    pyplot.close("all")
    gym.registry.pop("my/Pumps-v0", None)


def test_generated_sections_are_current():
    sections = manual.sections()
    for page in PAGES:
        text = page.read_text("utf-8")
        assert manual.filled(text, sections) == text, f"run make docs for {page.name}"


@pytest.mark.parametrize("name", ["Bridge1-v1", "Bridge1-v0", "Bridge-Published-Type1-v0"])
def test_the_table_of_the_bridges_laws_is_current(name):
    system = make_system(f"cbm/{name}")
    figures = f"| {system.ageing(0)[20, 0, -1]:.3f} | {solve(system).cost_rate:.1f} |"
    page = (ROOT / "docs/systems/bridge.md").read_text()
    assert re.search(rf'^\| `"{system.dynamics}"`.*{re.escape(figures)}$', page, re.M)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("package", ["cbm_envs", "cbm_baselines", "cbm_agents"])
def test_the_docs_describe_every_public_name(package):
    text = " ".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in __import__(package).__all__ if name not in text] == []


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
            assert sum(name.endswith("py.typed") for name in wheel.namelist()) == 4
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
    assert "installed" in run(python, "-c", "import cbm_agents as a; print(a.__file__)", env=env)
    agent = "ppo" if source == "wheel" else "none"
    words = ["bench", "cbm/Tabular-v0", "--agent", agent, "--steps", "100"]
    assert "optimal" in run(python, "installed/bin/cbm", *words, env=env)
