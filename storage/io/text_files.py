"""Opens the text files that users write, however their editor or their shell saved them."""

import codecs
import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

from roamfs.storage.errors import Invalid, RoamfsError, describe

_LONGEST_LINE = 1 << 20


@contextlib.contextmanager
def open_text(path: Path, kind: str) -> Iterator[TextIO]:
    """UTF-8, 16 or 32, with any line ends. Bytes that are not UTF-8 are kept, as in a file name."""
    try:
        with path.open("rb") as file:
            yield _as_text(file, file.peek(4)[:4])
    except RoamfsError:
        raise
    except OSError as error:
        raise Invalid(f"cannot read the {kind} ({describe(error)}); check its name") from None


def numbered_lines(path: Path, kind: str) -> Iterator[tuple[int, str]]:
    """Without their ends, and without the blank ones."""
    with open_text(path, kind) as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise Invalid(f"{path}, line {number}: it is over {_LONGEST_LINE:,} characters long; is this a {kind}?")
            if text := line.lstrip("\ufeff").rstrip(" \t\n\x1a"):
                yield number, text


def decode(data: bytes) -> str:
    """As `open_text` reads it. Joining files leaves byte-order marks in the middle, and DOS marks the end."""
    return _as_text(io.BytesIO(data), data[:4]).read().replace("\ufeff", "").removesuffix("\x1a")


def _as_text(file: BinaryIO, start: bytes) -> TextIO:
    encoding = _encoding_of(start)
    return io.TextIOWrapper(file, encoding, "surrogateescape" if encoding == "utf-8-sig" else "replace")


def _encoding_of(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"
