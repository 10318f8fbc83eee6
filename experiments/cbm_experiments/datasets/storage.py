"""Writing episodes as a Minari dataset, whole or not at all."""

import itertools
import re
import tempfile
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from cbm_envs.faces.encoding import Encoding
from cbm_envs.interface import Array
from cbm_envs.machine.extras import require_extra
from cbm_envs.machine.files import require_writable
from cbm_experiments.datasets.episodes import Episode

require_extra("dataset", "minari", "h5py", "PIL")

import h5py  # noqa: E402
import minari  # noqa: E402
from minari.dataset.minari_dataset import parse_dataset_id  # noqa: E402
from minari.dataset.minari_storage import MinariStorage  # noqa: E402
from minari.namespace import create_namespace, list_local_namespaces  # noqa: E402
from minari.storage import get_dataset_path  # noqa: E402


def check_name(name: str | None) -> None:
    """Raise a `ValueError` now if a dataset could not be stored, under `name` if there is one."""
    require_writable(get_dataset_path(), folder=True)
    if name is None:
        return
    try:
        parse_dataset_id(name)
    except (ValueError, TypeError):
        raise ValueError(
            "--name must be like my/data-v0, with a version, and with two or more characters "
            f"before any slash; got {name!r}"
        ) from None
    if (path := get_dataset_path(name)).exists():
        raise ValueError(
            f"{path} exists already. Give another --name, or run: minari delete {name}"
        )
    require_writable(path, folder=True)


def free_name(env_id: str, policy: str) -> str:
    """The first version of `env_id/policy` that is not taken."""
    words = [re.sub(r"[^\w-]+", "-", word).strip("-") for word in (*env_id.split("/"), policy)]
    names = (f"{'/'.join(words)}-v{version}" for version in itertools.count())
    return next(name for name in names if not get_dataset_path(name).exists())


def store(
    name: str, env: gym.Env[Any, Any], episodes: Iterable[Episode], metadata: dict[str, Any]
) -> tuple[Path, int]:
    """Write `episodes` in the form in which `env` shows them. Returns the folder and a count."""
    encoding: Encoding = env.get_wrapper_attr("encoding")
    target, namespace = get_dataset_path(name), parse_dataset_id(name)[0]
    # Minari passes over hidden folders.
    with tempfile.TemporaryDirectory(prefix=".", dir=get_dataset_path()) as hidden:
        draft = Path(hidden, "dataset")
        draft.mkdir()
        storage = MinariStorage.new(
            draft / "data", env.observation_space, env.action_space, env.spec
        )
        n_episodes = n_steps = 0
        with h5py.File(draft / "data" / "main_data.hdf5", "w", track_order=True) as file:
            for episode in episodes:
                _write(file, n_episodes, episode, encoding)
                n_episodes, n_steps = n_episodes + 1, n_steps + len(episode.actions)
        storage.update_metadata(
            {
                "dataset_id": name,
                "minari_version": minari.__version__,
                "total_episodes": n_episodes,
                "total_steps": n_steps,
                "dataset_size": storage.get_size(),
                **metadata,
            }
        )
        if namespace is not None and namespace not in list_local_namespaces():
            create_namespace(namespace)
        draft.rename(target)
    return target, n_episodes


def _write(file: Any, number: int, episode: Episode, encoding: Encoding) -> None:
    """In Minari's layout. Its own writer makes arrays that can grow and are slow to make."""
    n = len(episode.actions)
    group = file.create_group(f"episode_{number}")
    group.attrs.update(id=number, total_steps=n)
    _add_arrays(
        group,
        observations=encoding.observations(episode.observations),
        actions=encoding.show_actions(episode.actions),
        rewards=-episode.infos["cost"][1:],
        terminations=np.zeros(n, bool),
        truncations=np.arange(n) == n - 1,
    )
    _add_arrays(group.create_group("infos"), **episode.infos)


def _add_arrays(group: Any, /, **arrays: Array) -> None:
    """`group[name] = array`, by h5py's lower level, which takes half the time."""
    for name, array in arrays.items():
        kind, space = _describe(array.dtype, array.shape)
        stored = h5py.h5d.create(group.id, name.encode(), kind, space)
        stored.write(space, space, np.ascontiguousarray(array), kind)


@lru_cache(256)
def _describe(dtype: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    return h5py.h5t.py_create(dtype, logical=True), h5py.h5s.create_simple(shape)
