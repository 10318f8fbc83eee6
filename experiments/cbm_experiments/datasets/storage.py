"""Writing episodes as a Minari dataset, whole or not at all."""

import json
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym

from cbm_envs.runtime.extras import require_extra
from cbm_envs.runtime.files import nearest_existing, write_text
from cbm_experiments.datasets.episodes import Episode
from cbm_experiments.datasets.names import folder_of, free_names, namespaces

require_extra("dataset", "minari", "h5py", "PIL")

import minari  # noqa: E402
from minari.dataset.minari_storage import METADATA_FILE_NAME, MinariStorage  # noqa: E402
from minari.namespace import NAMESPACE_METADATA_FILENAME  # noqa: E402

from cbm_experiments.datasets.hdf5 import write_episodes  # noqa: E402


def store(
    wanted: str, env: gym.Env[Any, Any], episodes: Iterable[Episode], metadata: dict[str, Any]
) -> tuple[str, int]:
    """Write `episodes`, encoded as `env` shows them, under the first of `free_names`.

    Returns that name, and the number of episodes.
    """
    home = nearest_existing(folder_of(next(free_names(wanted))).parent)  # on the target's disk
    try:
        # Minari passes over hidden folders.
        with tempfile.TemporaryDirectory(prefix=".", dir=home) as hidden:
            data = Path(hidden, "dataset", "data")
            data.parent.mkdir()
            storage = MinariStorage.new(data, env.observation_space, env.action_space, env.spec)
            n_episodes, n_steps = write_episodes(
                data / "main_data.hdf5", episodes, env.get_wrapper_attr("encoding")
            )
            document = MinariStorage.read_raw_metadata(data) | metadata
            document |= {"total_episodes": n_episodes, "total_steps": n_steps}
            document |= {"minari_version": minari.__version__, "dataset_size": storage.get_size()}
            name = next(x for x in free_names(wanted) if _publish(data.parent, x, document))
    except OSError as error:
        raise OSError(f"cannot write a dataset in {home}: {error.strerror or error}") from None
    return name, n_episodes


def _publish(draft: Path, name: str, metadata: dict[str, Any]) -> bool:
    """False if another command took `name` first: a rename never replaces a folder with files."""
    write_text(draft / "data" / METADATA_FILE_NAME, json.dumps(metadata | {"dataset_id": name}))
    for namespace in namespaces(name):  # Minari's `create_namespace` fails if two make the same
        if not (path := folder_of(namespace) / NAMESPACE_METADATA_FILENAME).exists():
            write_text(path, "{}")
    try:
        draft.rename(folder_of(name))
    except OSError:
        if os.path.lexists(folder_of(name)):
            return False
        raise
    return True
