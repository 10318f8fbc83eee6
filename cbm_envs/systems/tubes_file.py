"""The file in which `cbm fit` stores a model of tubes: JSON, with a format version."""

import json
import os
from pathlib import Path
from typing import Any

from cbm_envs.machine.files import write_text

FORMAT, VERSION = "cbm-tubes-model", 1
PARAMETERS = ("rate", "spread", "rate_growth", "interaction")


def write_model(path: str | os.PathLike[str], tubes: list[dict[str, Any]]) -> None:
    """Store one record per tube. Keys beyond `PARAMETERS` describe the fit."""
    document = {"format": FORMAT, "version": VERSION, "tubes": tubes}
    write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def read_model(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The parameters of `Tubes` that a file sets."""
    try:
        document = json.loads(Path(path).read_bytes())  # detects UTF-16 and byte-order marks
    except OSError as error:
        raise ValueError(f"model_file {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"model_file {path} is not valid JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"model_file {path} was not written by cbm fit")
    if document.get("version") != VERSION:
        raise ValueError(
            f"model_file {path} has format version {document.get('version')!r}, and this release "
            f"reads version {VERSION}. Upgrade cbm-envs"
        )
    try:
        tubes = document["tubes"]
        return {"n_components": len(tubes)} | {k: [tube[k] for tube in tubes] for k in PARAMETERS}
    except (KeyError, TypeError):
        raise ValueError(
            f"model_file {path} needs a list 'tubes', each with {', '.join(PARAMETERS)}"
        ) from None
