"""Dataset names that Minari can list, and that hide no other dataset from it.

Minari takes any folder that holds a `data` for a dataset, and looks no further into it.
"""

import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from cbm_envs.runtime.extras import require_extra
from cbm_envs.runtime.files import require_writable

require_extra("dataset", "minari", "h5py", "PIL")

from minari.dataset.minari_dataset import parse_dataset_id  # noqa: E402
from minari.storage import get_dataset_path  # noqa: E402

LONGEST_STEM = 200  # bytes; file systems take 255


def folder_of(name: str = "") -> Path:
    """A dataset's folder. It is absolute, as Minari cannot measure one at a relative path."""
    return Path(get_dataset_path(name)).absolute()


def namespaces(name: str) -> list[str]:
    """The namespaces that contain `name`, from the outermost."""
    return list(itertools.accumulate(name.split("/")[:-1], "{}/{}".format))


def check_name(name: str | None) -> None:
    """Raise a `ValueError` now if a dataset could not be stored, under `name` if there is one."""
    require_writable(folder_of(), folder=True)
    if name is None:
        return
    if fault := _fault(name):
        raise ValueError(f"--name {fault}; got {name!r}")
    if os.path.lexists(path := folder_of(name)):
        advice = f", or run: minari delete {name}" * (path / "data").exists()
        raise ValueError(f"{path} exists already. Give another --name{advice}")
    require_writable(path, folder=True)


def default_name(env_id: str, policy: str) -> str:
    words = [re.sub(r"[^\w-]+", "-", word).strip("-") for word in (*env_id.split("/"), policy)]
    return f"{'/'.join(words)}-v0"


def free_names(wanted: str) -> Iterator[str]:
    """`wanted` and its later versions, where free; without slashes if its namespace is unusable."""
    stem, _, first = wanted.rpartition("-v")
    flat = stem.replace("/", "-").encode()[:LONGEST_STEM].decode(errors="ignore")
    for version in itertools.chain([first], itertools.count(int(first) + 1)):
        name = f"{stem}-v{version}"
        if not _is_usable(name):
            name = f"{flat}-v{version}"
        if not os.path.lexists(folder_of(name)):
            yield name


def _is_usable(name: str) -> bool:
    if _fault(name):
        return False
    try:
        require_writable(folder_of(name).parent, folder=True)
    except ValueError:
        return False
    return True


def _fault(name: str) -> str | None:
    try:
        parse_dataset_id(name)
    except (ValueError, TypeError):
        return "must be like my/data-v0, with a version, and two or more characters before a slash"
    parts = name.lower().split("/")
    if "" in parts:
        return "must not have two slashes in a row"
    if "data" in parts:
        return "must not have a folder named data, which Minari would take for a dataset's"
    if max(len(part.encode()) for part in parts) > 255:
        return "must have at most 255 bytes between slashes"
    outer = (x for x in namespaces(name) if os.path.lexists(folder_of(x) / "data"))
    return next((f"must not lie inside the dataset {x}" for x in outer), None)
