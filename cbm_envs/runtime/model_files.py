"""What the files of `cbm fit` share: JSON, with a format's name and its version."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from cbm_envs.runtime.files import write_text

FilePath = str | os.PathLike[str]


class Format(NamedTuple):
    """A file format, and in `made_by` the command that writes it."""

    name: str
    version: int
    made_by: str

    def write(self, path: FilePath, content: dict[str, Any]) -> None:
        document = {"format": self.name, "version": self.version} | content
        write_text(path, json.dumps(document, indent=1, allow_nan=False) + "\n")

    def read(self, path: FilePath) -> dict[str, Any]:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"model_file must be a path, got {path!r}")
        try:
            document = json.loads(Path(path).read_bytes())
        except OSError as error:
            raise ValueError(f"model_file {path}: {error.strerror}") from None
        except (ValueError, RecursionError) as error:
            raise ValueError(f"model_file {path} is not valid JSON: {error}") from None
        found = document.get("format") if isinstance(document, dict) else None
        if found != self.name:
            raise ValueError(
                f"model_file {path} was not written by {self.made_by}: "
                f"its format is {found!r}, not {self.name!r}"
            )
        if document.get("version") != self.version:
            raise ValueError(
                f"model_file {path} has format version {document.get('version')!r}, and this "
                f"release reads version {self.version}. Upgrade cbm-envs"
            )
        return dict(document)
