"""The JAX environments' rows. They are measured in the one venv that has gymnax's CartPole."""

import json
import os
import subprocess
from collections.abc import Callable
from functools import partial

from cbm_envs.registry import latest_id
from tools import ROOT
from tools.benchmark.solving import Row

PYTHON = ROOT / ".venv" / "rejax" / "bin" / "python"
SYSTEMS = {
    "default sizes": ("LoadSharing", "Series", "Tubes", "Bridge", "KOutOfN", "MultiSite"),
    "larger": ("MixedFleet30", "Series8", "Tubes8", "KOutOfN20"),
}


def beside_cartpole(names: tuple[str, ...]) -> Row:
    if not PYTHON.exists():
        raise FileNotFoundError("this row needs gymnax. Run: make .venv/rejax/installed")
    command = [str(PYTHON), "-m", "tools.benchmark.jax_rollouts", *map(latest_id, names)]
    one_thread = os.environ | {"JAX_PLATFORMS": "cpu", "NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}
    row: Row = json.loads(subprocess.check_output(command, cwd=ROOT, env=one_thread))
    return row


ROWS: dict[str, Callable[[], Row]] = {
    f"jax: {size}": partial(beside_cartpole, names) for size, names in SYSTEMS.items()
}
