"""Stored values, and interrupted solves."""

import subprocess
import sys

import numpy as np
import pytest

import cbm_baselines.dp.progress
from cbm_baselines import solve
from cbm_baselines.dp import cache
from instances import make


@pytest.fixture
def stored(monkeypatch, tmp_path):
    """A first solve that counts as long, and the entry that it leaves."""
    monkeypatch.setattr(cbm_baselines.dp.progress, "LONG_SOLVE", 0)
    best = solve(make("Fleet8"))
    (path,) = (tmp_path / "cache").iterdir()
    return best, path


def test_a_stored_solution_is_checked_in_one_sweep(stored):
    again = solve(make("Fleet8", horizon=5))
    assert (again.sweeps, again.cost_rate) == (1, pytest.approx(stored[0].cost_rate, 1e-9))
    assert solve(make("Fleet8"), cache=False).sweeps == stored[0].sweeps
    assert solve(make("Fleet8", penalty=299)).sweeps > 10


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "wrong", "huge", "short", "pickle"])
def test_a_damaged_entry_is_never_trusted(stored, damage):
    best, path = stored
    data, rng = path.read_bytes(), np.random.default_rng(0)
    if damage in ("cut", "flipped", "empty"):
        path.write_bytes(
            {"cut": data[:999], "flipped": data[:999] + b"x" + data[1000:], "empty": b""}[damage]
        )
    else:
        values = {
            "wrong": rng.normal(size=best.n_states),
            "huge": 1e200 * rng.normal(size=best.n_states),
            "short": np.zeros(3),
            "pickle": np.full(best.n_states, None),
        }
        cache.store(path, values[damage])
    again = solve(make("Fleet8"))
    assert again.sweeps > 10
    assert again.cost_rate == pytest.approx(6.839232, 1e-6)


def test_no_damaged_byte_and_no_cut_gives_other_values(tmp_path):
    path, values = tmp_path / "entry.npz", np.arange(600.0)  # more than zipfile reads at once
    cache.store(path, values)
    whole = path.read_bytes()
    for at in [
        *range(0, 420, 2),
        *range(420, len(whole) - 150, 97),
        *range(len(whole) - 150, len(whole)),
    ]:
        for byte in (whole[at] ^ 8, whole[at] ^ 14, whole[at] ^ 16):
            path.write_bytes(whole[:at] + bytes([byte]) + whole[at + 1 :])
            found = cache.load(path, 600)
            assert found is None or (found == values).all(), at
        path.write_bytes(whole[:at])
        assert cache.load(path, 600) is None


@pytest.mark.parametrize("values", [[1, np.nan], [1, np.inf], [[1.0, 2]], ["1", "2"], [1j, 2], 1.0])
def test_values_that_are_no_vector_of_numbers_are_not_loaded(values, tmp_path):
    cache.store(tmp_path / "entry.npz", np.array(values))
    assert cache.load(tmp_path / "entry.npz", 2) is None


def test_concurrent_writers_leave_a_whole_entry(tmp_path):
    code = "import sys, numpy, pathlib, cbm_baselines.dp.cache as c\n"
    code += "path, values = pathlib.Path(sys.argv[1]), numpy.full(9999, float(sys.argv[2]))\n"
    code += "for _ in range(30): c.store(path, values)"
    path = tmp_path / "entry" / "values.npz"
    writers = [subprocess.Popen([sys.executable, "-c", code, path, str(i)]) for i in range(2)]
    while any(writer.poll() is None for writer in writers):
        assert not path.exists() or np.ptp(cache.load(path, 9999)) == 0
    assert list(path.parent.iterdir()) == [path]


def test_an_interrupted_solve_shows_its_bracket_and_resumes(monkeypatch, capsys):
    from cbm_baselines.dp.acceleration import Accelerator

    monkeypatch.setattr(cbm_baselines.dp.progress, "LONG_SOLVE", 0)
    whole, step, calls = solve(make("Fleet8"), cache=False), Accelerator.step, iter(range(22))

    def interrupted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        step(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Accelerator, "step", interrupted)
        solve(make("Fleet8"), progress=True)
    assert "optimum in [" in capsys.readouterr().err
    resumed = solve(make("Fleet8"))
    assert resumed.sweeps < whole.sweeps - 8
    assert resumed.cost_rate == pytest.approx(whole.cost_rate, 1e-6)


def test_format_1_of_the_cache_opens(request):
    path = request.config.rootpath / "tests" / "data" / "values-v1.npz"
    cache.store(
        cache.entry_path(make("Fleet4").unwrapped.system, "counts", None), cache.load(path, 126)
    )
    assert solve(make("Fleet4")).sweeps == 1
