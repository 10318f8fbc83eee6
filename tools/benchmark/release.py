"""The solver beside that of the last release, which is taken from the repository's history."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from cbm_experiments.parameters import label
from tools import ROOT
from tools.benchmark.solving import Row

COMMIT = "2520121"
PACKAGE_FOLDERS = ".", "baselines", "agents", "experiments"

Case = tuple[str, dict[str, Any]]  # an id and its parameters
MIXED: Case = "cbm/LoadSharing-v0", {"n_components": 7, "instance": 100}
FLEET: Case = "cbm/Fleet20-v0", {}
TUBES: Case = "cbm/Tubes3-v0", {"grid_step": 3}
GEOMETRIC: Case = "cbm/Geometric3-v0", {}
# By a small case's id, one that is large enough to compile all the code, threads' included.
COMPILING: dict[str, Case] = {
    MIXED[0]: ("cbm/MixedFleet8-v0", {}),
    FLEET[0]: ("cbm/Fleet30-v0", {}),
    TUBES[0]: ("cbm/Tubes3-v0", {}),
    GEOMETRIC[0]: GEOMETRIC,
}
# Each case, and the one that loads its code.
CASES: list[tuple[Case, Case]] = [
    (("cbm/MixedFleet9-v0", {}), MIXED),
    (("cbm/LoadSharing-v0", {"n_components": 9, "instance": 0}), MIXED),
    (("cbm/Fleet30-v0", {}), FLEET),
    (("cbm/Fleet30-v0", {"setup_cost": 20, "min_working": 10}), FLEET),
    (("cbm/Tubes3-v0", {}), TUBES),
    (("cbm/Tubes3-v0", {"setup_cost": 500, "loss_scale": 40}), TUBES),
    (("cbm/Tubes3-v0", {"grid_step": 1}), TUBES),
    (("cbm/Geometric4-v0", {}), GEOMETRIC),
    (("cbm/Geometric4-v0", {"replacement_cost": 300_000, "life_shape": 2}), GEOMETRIC),
]


def _solved_in(tree: Path, cases: tuple[Case, Case]) -> Row:
    path = os.pathsep.join(str(tree / folder) for folder in PACKAGE_FOLDERS)
    command = [
        sys.executable,
        "-P",
        str(Path(__file__).with_name("one_solve.py")),
        json.dumps(cases),
    ]
    return dict(json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path})))


def beside_release(case: Case, small: Case) -> Row:
    archive, row = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT), {}
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for name, tree in {"before": Path(folder), "now": ROOT}.items():
            _solved_in(tree, (COMPILING[small[0]], small))
            row[name] = _solved_in(tree, (case, small))
    if max(x["lower"] for x in row.values()) > min(x["upper"] for x in row.values()):
        raise RuntimeError(f"the two releases disagree on {case}: {row}")
    return row


ROWS: dict[str, Callable[[], Row]] = {
    f"release: {label(*case)}": partial(beside_release, case, small) for case, small in CASES
}
