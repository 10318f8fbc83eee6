"""Compiling on first use."""

import warnings

from cbm_envs.runtime.compiler import UncachedCodeWarning, compiled, inlined


def test_code_that_cannot_be_cached_runs_and_says_so_once():
    names = {"compiled": compiled, "inlined": inlined}
    source = "@inlined\ndef twice(x): return 2 * x\n"
    source += "@compiled\ndef f(x): return twice(x) + 1\n@compiled\ndef g(x): return -x"
    exec(source, names)  # without a file, Numba has nowhere to keep the code
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert (names["f"](3), names["g"](3)) == (7, -3)
    assert [(x.category, "NUMBA_CACHE_DIR" in str(x.message)) for x in caught] == [
        (UncachedCodeWarning, True)
    ]
