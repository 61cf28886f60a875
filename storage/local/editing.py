"""Adds lines to a `.roamfsignore` file, and takes them out. Pure. The result is UTF-8."""

import errno
import re
from collections.abc import Iterable

from roamfs.storage import limits
from roamfs.storage.errors import Invalid, Refused
from roamfs.storage.io.text_files import decode

COMMON = (
    ".venv/",
    "node_modules/",
    ".mypy_cache/",
    ".pytest_cache/",
    ".ruff_cache/",
    ".hypothesis/",
    ".tox/",
    ".nox/",
    ".ipynb_checkpoints/",
    ".Trash/",
    ".Trash-*/",
)


def pattern_for(name: bytes) -> str:
    """One that matches just this name, in the directory of the file that it is put in."""
    if b"\n" in name or b"\r" in name:
        raise Invalid("no pattern can hold a line break; rename it first")
    escaped = re.sub(r"([\\*?\[\]])", r"\\\1", name.decode("utf-8", "surrogateescape"))
    return "/" + re.sub(r"(\s)$", r"[\1]", escaped)


def with_lines(data: bytes, wanted: Iterable[str]) -> bytes:
    """They go last, where they override the rest."""
    new = list(wanted)
    return _encoded([line for line in _lines_of(data) if line not in new] + new)


def without_lines(data: bytes, unwanted: Iterable[str]) -> bytes:
    gone = set(unwanted)
    lines = _lines_of(data)
    kept = [line for line in lines if line.rstrip() not in gone]
    return data if kept == lines else _encoded(kept)


def _lines_of(data: bytes) -> list[str]:
    _expect_small(data)
    text = decode(data).removesuffix("\n")
    return text.split("\n") if text else []


def _encoded(lines: list[str]) -> bytes:
    data = "".join(f"{line}\n" for line in lines).encode("utf-8", "surrogateescape")
    _expect_small(data)
    return data


def _expect_small(data: bytes) -> None:
    if len(data) > limits.IGNORE_FILE_BYTES:
        most = limits.IGNORE_FILE_BYTES // limits.KIB
        raise Refused(f"a .roamfsignore file may have at most {most} KiB; take some lines out of it", errno.EFBIG)
