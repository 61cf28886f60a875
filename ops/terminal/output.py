"""Results go to standard output, all else to standard error.

Anyone on a volume can name a file, so no name may drive a terminal or forge a line. Every line passes through here.
"""

import json
import os
import re
import shlex
import sys
from collections.abc import Sequence
from typing import TextIO

import msgspec

# C0, DEL and C1; what ends a line or turns it around; surrogates that stand for no byte.
_CONTROLS = r"\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udc7f\udd00-\udfff"
_CONTROL = re.compile(f"[{_CONTROLS}]")
_CONTROL_OR_BYTE = re.compile(rf"[{_CONTROLS}\udc80-\udcff]")


def result(*lines: str) -> None:
    _write(sys.stdout, lines)


def remark(*lines: str) -> None:
    _write(sys.stderr, lines)


def complain(sentence: str) -> None:
    remark(f"roamfs: {sentence}")


def json_result(value: object, indent: int | None = None) -> None:
    """In ASCII, so that there is nothing left to spell out."""
    result(*json.dumps(msgspec.to_builtins(value), indent=indent).split("\n"))


def table(rows: Sequence[Sequence[str]]) -> None:
    cells = [[_fit_for(sys.stdout, cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    result(*("  ".join([*map(str.ljust, row[:-1], widths), row[-1]]) for row in cells))


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def command_line(*words: object) -> str:
    """A roamfs command to suggest, quoted so that it can be pasted."""
    return shlex.join(["roamfs", *map(str, words)])


def visible(text: str) -> str:
    """Controls, and bytes that are not UTF-8, are spelt as in a shell's $'...'."""
    return _CONTROL_OR_BYTE.sub(_spelt, text)


def _spelt(match: re.Match[str]) -> str:
    code = ord(match[0])
    if 0xDC80 <= code <= 0xDCFF:
        return f"\\x{code & 0xFF:02x}"
    return ascii(match[0])[1:-1] if code < 0x80 else f"\\u{code:04x}"


def _fit_for(stream: TextIO | None, text: str) -> str:
    """A program that reads a pipe gets a name in another encoding byte for byte."""
    return visible(text) if stream and stream.isatty() else _CONTROL.sub(_spelt, text)


def _write(stream: TextIO | None, lines: Sequence[str]) -> None:
    if stream is None:  # closed by the shell
        return
    text = "".join(_fit_for(stream, line) + "\n" for line in lines)
    try:
        data = os.fsencode(text)
    except UnicodeEncodeError:
        data = text.encode(sys.getfilesystemencoding(), "backslashreplace")
    stream.flush()
    stream.buffer.write(data)
    stream.buffer.flush()
