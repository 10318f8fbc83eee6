"""Compiled code on disk: it heals, and is never taken for other code."""

import errno
import importlib
import os
import sys

import numba
import numpy as np
import pytest

from cbm_envs.runtime import compiler

PARTS = """
from typing import NamedTuple
import numpy as np
from cbm_envs.runtime.compiler import compiled, inlined

class Pair(NamedTuple):
    first: int; second: int

@inlined
def doubled(x):
    return 2 * x

@compiled
def shifted(x):
    return x + 100
"""
CONSTANTS = "import numpy as np\nSCALE = 3\nOFFSET = 1000\nTABLE = np.array([10_000])\n"
KERNEL = """
import cached_constants
from cached_constants import SCALE, TABLE
from cached_parts import Pair, doubled, shifted
from cbm_envs.runtime.compiler import compiled

@compiled
def kernel(pair):
    return shifted(SCALE * doubled(pair.first)) + cached_constants.OFFSET + TABLE[0]

@compiled
def negated(x):
    return -x
"""
SOURCES = {"cached_parts": PARTS, "cached_constants": CONSTANTS, "cached_kernel": KERNEL}


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports the kernels anew, as another process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "compiled"))
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)

    def forget():
        for name in SOURCES:
            sys.modules.pop(name, None)

    yield lambda: forget() or importlib.import_module("cached_kernel")
    forget()


def call(function, argument):
    """The result, and whether the code came from disk."""
    return function(argument), bool(function._machine_code.stats.cache_hits)


def run_kernel(module):
    return call(module.kernel, module.Pair(1, 5))


def test_a_damaged_entry_is_compiled_again_and_stored(fresh, tmp_path):
    assert call(fresh().negated, 3) == (-3, False)
    (path,) = tmp_path.rglob("*.nbc")
    whole = path.read_bytes()
    at = whole.index(b"ELF") + 80 if b"ELF" in whole else len(whole) // 2  # in the machine code
    for damaged in (b"", whole[:-1], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
        path.write_bytes(damaged)
        assert call(fresh().negated, 3) == (-3, False)
        assert call(fresh().negated, 3) == (-3, True)


def test_the_code_of_another_signature_is_never_run(fresh, tmp_path):
    assert [fresh().negated(x) for x in (3, 2.5)] == [-3, -2.5]
    first, second = tmp_path.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0]), first.write_bytes(contents[1])
    assert [call(fresh().negated, x) for x in (3, 2.5)] == [(-3, False), (-2.5, False)]


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("constants", "SCALE = 3", "SCALE = 4", 11_108),
        ("constants", "OFFSET = 1000", "OFFSET = 2000", 12_106),
        ("constants", "10_000", "20_000", 21_106),
        ("parts", "2 * x", "3 * x", 11_109),
        ("parts", "x + 100", "x + 200", 11_206),
        ("parts", "first: int; second: int", "second: int; first: int", 11_130),
    ],
)
def test_a_change_in_another_file_is_noticed(fresh, tmp_path, file, old, new, expected):
    imported, path = fresh(), tmp_path / f"cached_{file}.py"
    path.write_text(path.read_text().replace(old, new))  # even between the import and the call
    assert run_kernel(imported) == (11_106, False)
    assert run_kernel(fresh()) == (expected, False)
    assert run_kernel(fresh()) == (expected, True)


def test_a_full_disk_costs_only_the_cache(fresh, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    compiler._warn_of_no_cache.cache_clear()
    with pytest.warns(compiler.UncachedCodeWarning, match="NUMBA_CACHE_DIR"):
        assert fresh().negated(np.arange(2)).tolist() == [0, -1]
    compiler._warn_of_no_cache.cache_clear()
    assert [path for path in (tmp_path / "compiled").rglob("*") if path.is_file()] == []
