"""Reading users' files: their text, and the fitted models that `model_file` names."""

import hashlib
import os
import re
from itertools import islice
from pathlib import Path
from typing import Any

ModelFiles = tuple[tuple[str, bytes], ...]  # the name and content of each
WIDE_CHARACTERS = re.compile(r"\0(?:[^\0]\0{1,3}){8}")  # UTF-16 or UTF-32, decoded as UTF-8


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a text file of at most `limit` bytes, or a `ValueError` that names it."""
    try:
        with path.open("rb") as file:  # which may be a pipe, of unknown length
            pieces = iter(lambda: file.read(2**16), b"")
            data = b"".join(islice(pieces, limit // 2**16 + 1))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None
    if len(data) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 10**6} MB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save it as plain text")
    return data


def read_utf8(path: Path, limit: int, errors: str = "strict") -> str:
    """The text of a TOML or JSON file: UTF-8, with or without a byte-order mark."""
    try:
        text = read_bytes(path, limit).decode("utf-8-sig", errors)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}: line {line} is not UTF-8. Save the file as UTF-8") from None
    if WIDE_CHARACTERS.search(text):
        raise ValueError(f"{path} holds UTF-16 or UTF-32. Save the file as UTF-8")
    return text


def read_model_files(parameters: dict[str, Any]) -> ModelFiles:
    """The files that `model_file` names: a path, a list, or paths separated by commas."""
    given = parameters.get("model_file") or []
    if isinstance(given, str) and not os.path.exists(given):
        given = given.split(",")
    paths = map(Path, given if isinstance(given, list) else [given])
    return tuple((path.name, path.read_bytes()) for path in paths)


def model_digest(files: ModelFiles) -> str | None:
    """A hash that tells apart two fitted models which were stored under one name."""
    return hashlib.sha256(b"".join(data for _, data in files)).hexdigest()[:10] if files else None
