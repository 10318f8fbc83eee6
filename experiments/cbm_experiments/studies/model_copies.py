"""Private copies of a job's model files, which no later edit or change of folder reaches."""

import atexit
import hashlib
import shutil
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from cbm_experiments.reading import ModelFiles


def with_copies(parameters: dict[str, Any], files: ModelFiles) -> dict[str, Any]:
    """The `parameters`, with `model_file` naming copies of `files` that last until exit."""
    if not files:
        return parameters
    paths = [_copy(*file) for file in files]
    listed = isinstance(parameters["model_file"], list)
    return parameters | {"model_file": paths if listed or len(paths) > 1 else paths[0]}


def _copy(name: str, content: bytes) -> str:
    path = _folder() / hashlib.sha256(content).hexdigest() / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return str(path)


@cache
def _folder() -> Path:
    folder = tempfile.mkdtemp(prefix="cbm-models-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
