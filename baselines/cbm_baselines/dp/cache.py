"""Values on disk, from which a solve resumes.

An entry is only ever a starting point: the solver recomputes its bounds from the model. So no
entry, however damaged or stale, can make a result wrong.
"""

import contextlib
import hashlib
import os
from pathlib import Path

import numpy as np

from cbm_envs.interface import Array, Model, System
from cbm_envs.parameters import added_parameters
from cbm_envs.runtime.files import atomic_file

VERSION = 1


def fingerprint(system: System) -> str:
    """A digest of a system's class and of the parameters that bear on its optimum."""
    digest = hashlib.sha256(type(system).__qualname__.encode())
    added = added_parameters(system)
    for name, value in system.parameters().items():
        if name in added:
            if added[name]:  # at its default: the digest stays what it was without the parameter
                continue
            digest.update(name.encode())
        if hasattr(value, "indptr"):
            value = np.concatenate([value.indptr, value.indices, value.data])
        if name != "horizon":
            digest.update(
                value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
            )
    return digest.hexdigest()[:32]


def entry_path(system: System, method: str, discount: float | None) -> Path:
    """The file for a system's values, under a `Solution.method` and a discount factor."""
    from platformdirs import user_cache_dir

    folder = Path(os.environ.get("CBM_CACHE_DIR") or user_cache_dir("cbm-envs"))
    criterion = "average" if discount is None else discount
    name = f"{fingerprint(system)}{_options_digest(system.cached_model)}"
    return folder / f"v{VERSION}-{name}-{method}-{criterion}.npz"


def _options_digest(model: Model) -> str:
    """Of the capacity and the repairs, which a user's `model()` may set without a parameter."""
    if not (model.capacity_binds or model.has_repairs):
        return ""
    digest = hashlib.sha256(repr(model.capacity).encode())
    for position, component in enumerate(model.components):
        for repair in component.repairs:
            digest.update(f"{position}".encode() + repair.cost.tobytes())
            digest.update(repair.transition.tobytes())
    return f"-{digest.hexdigest()[:16]}"


def load(path: Path, n_states: int) -> Array | None:
    """The stored values, or None if there are none or they are damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as entry:
            if entry.zip.testzip():  # reading alone skips the CRC if a damaged header ends it early
                return None
            version, values = entry["version"], entry["values"]
        whole = version == VERSION and values.shape == (n_states,) and values.dtype == float
        return np.asarray(values) if whole and np.isfinite(values).all() else None
    except Exception:  # each decompressor and parser on the way has errors of its own
        return None


def store(path: Path, values: Array) -> None:
    """Store values atomically. A full or read-only disk costs only the cache."""
    with contextlib.suppress(OSError), atomic_file(path) as file:
        np.savez(file, version=VERSION, values=values)
