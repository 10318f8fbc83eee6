"""Episodes in the layout of Minari's HDF5 file."""

import io
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cbm_envs.adapters.encoding import Encoding
from cbm_envs.interface import Array
from cbm_experiments.datasets.episodes import Episode

CHUNK_BYTES = 2**20


class _DeferringFile(io.FileIO):
    """A file that defers its first write error, and holds in memory what it could not write.

    HDF5 cannot close a file after a failed write, and then crashes the interpreter. Given a file
    object it also takes no `flock`, which network file systems may refuse.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data)
        try:
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer)
        n = super().readinto(view) or 0
        view[n:] = bytes(len(view) - n)
        for at, data in self._unwritten:
            first, stop = max(at, start), min(at + len(data), start + len(view))
            if first < stop:
                view[first - start : stop - start] = data[first - at : stop - at]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def write_episodes(path: Path, episodes: Iterable[Episode], encoding: Encoding) -> tuple[int, int]:
    """Returns the numbers of episodes and of steps. A full disk raises an `OSError`."""
    n_episodes = n_steps = 0
    # In a thread of its own, since Ctrl-C within `_DeferringFile` would be a failed write too.
    with _DeferringFile(path) as disk, ThreadPoolExecutor(1) as writer:
        opening = writer.submit(h5py.File, disk, "w", track_order=True, libver=("v110", "v110"))
        try:
            for episode in episodes:
                writer.submit(_write, opening.result(), n_episodes, episode, encoding).result()
                n_episodes, n_steps = n_episodes + 1, n_steps + len(episode.actions)
                if disk.error:
                    break
        finally:
            writer.submit(lambda: opening.result().close()).result()
        if disk.error:
            raise disk.error
        os.fsync(disk.fileno())
    return n_episodes, n_steps


def _write(file: Any, number: int, episode: Episode, encoding: Encoding) -> None:
    n, rewards = len(episode.actions), -episode.infos["cost"][1:]
    group = file.create_group(f"episode_{number}")
    summaries = ("sum", "mean", "std", "max", "min")
    attributes = {f"rewards_{name}": getattr(rewards, name)() for name in summaries}
    for name, value in {"id": np.int64(number), "total_steps": np.int64(n), **attributes}.items():
        kind, space = _describe_scalar(value.dtype)
        h5py.h5a.create(group.id, name.encode(), kind, space).write(np.asarray(value))
    _add_arrays(
        group,
        observations=encoding.observations(episode.observations),
        actions=encoding.show_actions(episode.actions),
        rewards=rewards,
        terminations=np.zeros(n, bool),
        truncations=np.arange(n) == n - 1,
    )
    _add_arrays(group.create_group("infos"), **episode.infos)


def _add_arrays(group: Any, /, **arrays: Array) -> None:
    """`group.create_dataset`, by h5py's lower level, which takes half the time."""
    for name, array in arrays.items():
        kind, space, layout = _describe(array.dtype, array.shape)
        stored = h5py.h5d.create(group.id, name.encode(), kind, space, layout)
        stored.write(space, space, np.ascontiguousarray(array), kind)


@lru_cache(256)
def _describe(dtype: Any, shape: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """Chunked and without a largest length, so that Minari can extend an episode."""
    n_chunks = int(np.prod(shape)) * dtype.itemsize // CHUNK_BYTES + 1
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_chunk((-(-shape[0] // n_chunks), *shape[1:]))
    space = h5py.h5s.create_simple(shape, (h5py.h5s.UNLIMITED, *shape[1:]))
    return h5py.h5t.py_create(dtype, logical=True), space, layout


@lru_cache
def _describe_scalar(dtype: Any) -> tuple[Any, Any]:
    return h5py.h5t.py_create(dtype), h5py.h5s.create(h5py.h5s.SCALAR)
