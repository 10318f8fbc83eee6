"""Checking where results will go."""

import pytest

from cbm_envs.machine.files import require_writable


def test_a_place_that_cannot_be_written_is_named_and_nothing_is_left_behind(tmp_path):
    taken = tmp_path / "taken"
    taken.write_text("kept")
    for path, folder in ((taken, False), (tmp_path, True), (tmp_path / "a" / "b", False)):
        require_writable(path, folder=folder)
    for path, folder in ((taken, True), (tmp_path, False), (taken / "a" / "b", False)):
        with pytest.raises(ValueError, match=f"cannot write to {path}"):
            require_writable(path, folder=folder)
    assert (list(tmp_path.iterdir()), taken.read_text()) == ([taken], "kept")
