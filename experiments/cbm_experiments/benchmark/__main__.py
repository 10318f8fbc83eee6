"""Run the measurements, each in a fresh process, and store every row as it comes."""

import argparse
import json
import multiprocessing
import platform
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil

from cbm_envs.machine.extras import require_extra
from cbm_envs.machine.files import require_writable, write_text
from cbm_envs.machine.threads import n_cores
from cbm_experiments.benchmark import peers, scores, solving, stepping
from cbm_experiments.studies.execution import versions

MEASUREMENTS = {**peers.ROWS, **solving.ROWS, **stepping.ROWS, **scores.ROWS}


def hardware() -> str:
    details = Path("/proc/cpuinfo")
    model = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    name = model[1] if model else platform.processor()
    return f"{n_cores()} cores of {name}, {psutil.virtual_memory().total / 2**30:.0f} GiB"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m cbm_experiments.benchmark")
    parser.add_argument("only", nargs="*", help="run only the rows whose names start like this")
    parser.add_argument("--out", type=Path, default=Path("runs/performance.json"))
    arguments = parser.parse_args()
    names = [name for name in MEASUREMENTS if name.startswith(tuple(arguments.only) or "")]
    if not names:
        parser.error(f"no such row. Choose from: {', '.join(MEASUREMENTS)}")
    try:
        require_writable(arguments.out)
        if set(names) & set(peers.ROWS):
            require_extra("peers", "quantecon", "mdpsolver", "mdptoolbox")
    except (ImportError, ValueError) as error:
        parser.error(str(error))
    rows = json.loads(arguments.out.read_text())["rows"] if arguments.out.exists() else {}
    for name in names:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            rows[name] = process.submit(MEASUREMENTS[name]).result()
        print(name, json.dumps(rows[name]), flush=True)
        ordered = {key: rows[key] for key in MEASUREMENTS if key in rows}
        document = {"version": 1, "hardware": hardware(), "versions": versions(), "rows": ordered}
        write_text(arguments.out, json.dumps(document, indent=1) + "\n")


if __name__ == "__main__":
    main()
