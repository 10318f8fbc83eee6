"""What the files of `cbm fit` share: JSON, with a format's name and its version."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cbm_envs.runtime.files import write_text

FilePath = str | os.PathLike[str]
T = TypeVar("T")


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

    def load(self, path: FilePath, model: type[T]) -> T:
        """The dataclass `model`, from the file's entries that are named as its fields."""
        document = self.read(path)
        names = [field.name for field in dataclasses.fields(model)]  # type: ignore[arg-type]
        if missing := [name for name in names if name not in document]:
            raise ValueError(f"model_file {path} lacks {', '.join(missing)}")
        try:
            return model(**{name: document[name] for name in names})
        except ValueError as error:
            raise ValueError(f"model_file {path}: {error}") from None
