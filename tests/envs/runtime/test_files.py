"""Checking where results will go, and locking them."""

import errno
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cbm_envs.runtime import files
from cbm_envs.runtime.files import locked, require_writable, write_text


def test_a_place_that_cannot_be_written_is_named_and_nothing_is_left_behind(tmp_path):
    taken = tmp_path / "taken"
    taken.write_text("kept")
    for path, folder in ((taken, False), (tmp_path, True), (tmp_path / "a" / "b", False)):
        require_writable(path, folder=folder)
    for path, folder in ((taken, True), (tmp_path, False), (taken / "a" / "b", False)):
        with pytest.raises(ValueError, match=f"cannot write to {path}"):
            require_writable(path, folder=folder)
    assert (list(tmp_path.iterdir()), taken.read_text()) == ([taken], "kept")


def test_a_name_passes_the_check_exactly_if_it_can_be_written(tmp_path):
    longest = "x" * os.pathconf(tmp_path, "PC_NAME_MAX")
    (tmp_path / "broken").symlink_to(tmp_path / "gone")
    for name in (f"{longest}x", f"new/{longest}x", f"new/{longest}x/file", "broken/file"):
        with pytest.raises(ValueError, match="cannot write to"):
            require_writable(tmp_path / name)
    require_writable(tmp_path / "new" / longest)
    write_text(tmp_path / "new" / longest, "kept")
    assert (tmp_path / "new" / longest).read_text() == "kept"


@pytest.mark.parametrize("refusal", [None, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_lock_excludes_others_even_where_flock_is_refused(refusal, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(refusal, os.strerror(refusal))

    def add_one(_):
        with locked(tmp_path / "lock"):
            before = count[0]
            time.sleep(0.01)
            count[0] = before + 1

    if refusal:
        monkeypatch.setattr("fcntl.flock", refuse)
    count = [0]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(add_one, range(4)))
    assert count == [4]
    if refusal:
        monkeypatch.setattr(files, "MARKER_TIMEOUT", 0)
        with locked(tmp_path / "lock"), pytest.raises(TimeoutError, match=r"lock\.held .* Delete"):
            add_one(0)
