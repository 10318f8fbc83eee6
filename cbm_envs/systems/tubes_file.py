"""The file in which `cbm fit` stores a model of tubes."""

from collections.abc import Callable, Collection
from typing import Any

from cbm_envs.runtime.model_files import FilePath, Format

FORMAT = Format("cbm-tubes-model", 1, "cbm fit for tubes")
PARAMETERS = ("rate", "spread", "rate_growth", "interaction")


def write_model(path: FilePath, tubes: list[dict[str, Any]]) -> None:
    """Store one record per tube. Keys beyond `PARAMETERS` describe the fit."""
    FORMAT.write(path, {"tubes": tubes})


def read_model(
    path: FilePath, system: Callable[..., object], given: Collection[str]
) -> dict[str, Any]:
    """The parameters that a file sets, less those `given`. The `system` checks each tube alone."""
    tubes = FORMAT.read(path).get("tubes")
    needs = f"needs a list 'tubes', each with {', '.join(PARAMETERS)}"
    if not (isinstance(tubes, list) and tubes and all(isinstance(x, dict) for x in tubes)):
        raise ValueError(f"model_file {path} {needs}")
    names = [name for name in PARAMETERS if name not in given]
    for number, tube in enumerate(tubes, 1):
        which = f"tube {number}" + (f" ({tube['name']!r})" if "name" in tube else "")
        if missing := [name for name in PARAMETERS if name not in tube]:
            raise ValueError(f"model_file {path} {needs}: {which} lacks {', '.join(missing)}")
        try:
            system(n_components=1, **{name: [tube[name]] for name in names})
        except ValueError as error:
            raise ValueError(f"model_file {path}, {which}: {error}") from None
    return {"n_components": len(tubes)} | {name: [tube[name] for tube in tubes] for name in names}
