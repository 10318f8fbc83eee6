"""Writing files so that a crash loses nothing."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that appears under `path` whole or not at all."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path) as file:
        file.write(text.encode())


def require_writable(path: str | os.PathLike[str], *, folder: bool = False) -> None:
    """Raise a `ValueError` now, before any work, if a file or folder could not be written later."""
    target = Path(path)
    try:
        if target.exists() and target.is_dir() != folder:
            raise ValueError(f"cannot write to {target}: it is {'not ' * folder}a folder")
        home = target.absolute() if folder else target.absolute().parent
        nearest = next(place for place in (home, *home.parents) if place.exists())
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise ValueError(f"cannot write to {target}: {error.strerror}") from None
