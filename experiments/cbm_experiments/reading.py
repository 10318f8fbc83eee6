"""Reading users' files: their text, in the one place that decodes it, and their models."""

import codecs
import hashlib
import os
from itertools import islice
from pathlib import Path
from typing import Any

ModelFiles = tuple[tuple[str, bytes], ...]  # the name and content of each

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(
    path: Path, limit: int, encoding: str | None = None, errors: str = "strict"
) -> tuple[str, bool]:
    """A file's text with plain newlines, and whether its code page had to be assumed."""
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
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), encoding)
    lopsided = data[1:400:2].count(0) - data[:400:2].count(0)
    if encoding is None and abs(lopsided) > len(data[:400]) // 4:  # UTF-16 without a mark
        encoding = "utf-16-le" if lopsided > 0 else "utf-16-be"
    assumed = False
    try:
        text = data.decode(encoding or "utf-8", errors)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path} is not valid {encoding}, at byte {error.start}") from None
        text, assumed = data.decode("cp1252", "replace"), True
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0"), assumed


def read_model_files(parameters: dict[str, Any]) -> ModelFiles:
    """What `model_file` names: a path, a list of them, or several separated by commas."""
    given = parameters.get("model_file") or []
    if isinstance(given, str) and not os.path.exists(given):
        given = given.split(",")
    paths = map(Path, given if isinstance(given, list) else [given])
    return tuple((path.name, path.read_bytes()) for path in paths)


def model_digest(files: ModelFiles) -> str | None:
    """What tells one fit from another that was stored in its place."""
    return hashlib.sha256(b"".join(data for _, data in files)).hexdigest()[:10] if files else None
