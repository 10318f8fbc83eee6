"""Run the measurements, each in a fresh process, and store every row as it comes."""

import argparse
import json
import multiprocessing
import platform
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil

from cbm_envs.runtime.extras import require_extra
from cbm_envs.runtime.files import require_writable, write_text
from cbm_envs.runtime.threads import n_cores
from cbm_experiments.studies.execution import versions
from tools.benchmark import (
    fitting,
    instances,
    jax_stepping,
    peers,
    release,
    roofline,
    scores,
    sites,
    solving,
    stepping,
    suite,
)

MEASUREMENTS = {**peers.ROWS, **solving.ROWS, **stepping.ROWS, **scores.ROWS, **suite.ROWS}
MEASUREMENTS |= fitting.ROWS | jax_stepping.ROWS | sites.ROWS | instances.ROWS
MEASUREMENTS |= roofline.ROWS | release.ROWS


def machine() -> str:
    details = Path("/proc/cpuinfo")
    model = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    name = model[1] if model else platform.processor()
    # A virtual machine's name for its processor may not tell the generation.
    if numbers := model and re.search(
        r"cpu family\s*: (\d+)\s*model\s*: (\d+)", details.read_text()
    ):
        name += " (family {}, model {})".format(*numbers.groups())
    memory = psutil.virtual_memory().total / 2**30
    libraries = ", ".join(f"{library} {number}" for library, number in versions().items())
    return f"{n_cores()} cores of {name}, {memory:.0f} GiB, with {libraries}"


def store(path: Path, name: str, row: solving.Row) -> None:
    """Add or replace one row. The others keep the machine that they were measured on."""
    stored = json.loads(path.read_text()) if path.exists() else {}
    rows = stored.get("rows", {}) | {name: row}
    machines = stored.get("machines", {}) | {name: machine()}
    names = [key for key in MEASUREMENTS if key in rows]
    document = {
        "version": 2,
        "rows": {key: rows[key] for key in names},
        "machines": {key: machines.get(key, "an unknown machine") for key in names},
    }
    write_text(path, json.dumps(document, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.benchmark")
    parser.add_argument("only", nargs="*", help="run only the rows whose names start like this")
    parser.add_argument("--out", type=Path, default=Path("runs/performance.json"))
    arguments = parser.parse_args()
    names = [name for name in MEASUREMENTS if name.startswith(tuple(arguments.only) or "")]
    if not names:
        parser.error(f"no such row. Choose from: {', '.join(MEASUREMENTS)}")
    try:
        require_writable(arguments.out)
        require_extra("peers", *(peers.LIBRARIES[x] for x in names if x in peers.LIBRARIES))
        if set(names) & set(suite.ROWS):
            require_extra("agents", "stable_baselines3")
    except (ImportError, ValueError) as error:
        parser.error(str(error))
    for name in names:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            row = process.submit(MEASUREMENTS[name]).result()
        print(name, json.dumps(row), flush=True)
        store(arguments.out, name, row)


if __name__ == "__main__":
    main()
