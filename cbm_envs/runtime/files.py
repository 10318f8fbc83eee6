"""Writing files so that a crash loses nothing."""

import contextlib
import errno
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

NO_FLOCK = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)  # from network file systems
MARKER_TIMEOUT = 120.0  # seconds


@contextlib.contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file that appears under `path` whole or not at all."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")  # the name itself may be at the limit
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
        nearest = nearest_existing(home)
        with tempfile.TemporaryDirectory(prefix=".", dir=nearest) as trial:
            for name in target.absolute().relative_to(nearest).parts:  # it may be too long
                Path(trial, name).mkdir(exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot write to {target}: {error.strerror}") from None


def nearest_existing(path: Path) -> Path:
    """An absolute `path`, or the nearest of its parents that exists."""
    return next(place for place in (path, *path.parents) if os.path.lexists(place))


@contextlib.contextmanager
def locked(path: str | os.PathLike[str]) -> Iterator[None]:
    """Exclude other processes for a moment: by `flock`, or where that is refused by a marker file.

    A killed process may leave its marker behind, so the wait for one ends in a `TimeoutError`.
    """
    from filelock import FileLock, SoftFileLock, Timeout

    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path))
        except OSError as error:
            if error.errno not in NO_FLOCK:
                raise
            marker = f"{os.fspath(path)}.held"
            try:
                stack.enter_context(SoftFileLock(marker, timeout=MARKER_TIMEOUT))
            except Timeout:
                raise TimeoutError(
                    f"{marker} has been there for {MARKER_TIMEOUT:g} seconds. "
                    "Delete it if no other command is writing to that folder"
                ) from None
        yield
