"""Counting what all envs do, in this process and in those that it starts, for `cbm bench`.

Each process adds to a small file of its own, in a folder that an environment variable names. A
process that is killed thus loses nothing, and no env need be found or asked.
"""

import atexit
import mmap
import os
import shutil
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

VARIABLE = "CBM_TALLY"
STEPS, CHOSEN_STARTS = range(2)
N_BYTES = 16

folder = os.environ.get(VARIABLE)  # envs call `add` only while there is one
_own: memoryview | None = None
_reader: int | None = None  # the process that made the folder


class Counts(NamedTuple):
    """Steps of single copies, and resets to a state that the caller chose."""

    steps: int
    chosen_starts: int


def add(what: int, n: int) -> None:
    global _own
    if _own is None:
        _own = _open()
    _own[what] += n


def read() -> Counts:
    """The totals since the first call. Counting then stays on, as a fork server outlives a run."""
    global folder, _own, _reader
    # A folder that was inherited is not ours to read: other workers add to it too.
    if folder is None or _reader != os.getpid() or not os.path.isdir(folder):
        folder = os.environ[VARIABLE] = tempfile.mkdtemp(prefix="cbm-tally-")
        _own, _reader = None, os.getpid()
        atexit.register(_remove, folder, _reader)
    files = [path.read_bytes().ljust(N_BYTES, b"\0") for path in Path(folder).iterdir()]
    return Counts(*np.frombuffer(b"".join(files), np.int64).reshape(-1, 2).sum(axis=0).tolist())


def _open() -> memoryview:
    try:
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.truncate(N_BYTES)
            return memoryview(mmap.mmap(file.fileno(), N_BYTES)).cast("q")
    except FileNotFoundError:  # whoever was counting has ended
        return memoryview(bytearray(N_BYTES)).cast("q")


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


def _after_fork() -> None:
    global _own
    _own = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
