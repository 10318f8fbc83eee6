"""Decoding users' text files, in the one place that does it."""

import codecs
from itertools import islice
from pathlib import Path

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, limit: int, encoding: str | None = None) -> tuple[str, bool]:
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
    if encoding is None and data[:400].count(0) > len(data[:400]) // 4:  # UTF-16 without a mark
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    assumed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{path} is not valid {encoding}, at byte {error.start}") from None
        text, assumed = data.decode("cp1252", "replace"), True
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0"), assumed
