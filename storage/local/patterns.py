"""Reads `.roamfsignore` files, and says which names they match. Pure.

They work as git's do. A deeper file overrides a higher one, and nothing in a matched directory can be taken back.
"""

import functools
import re
from typing import NamedTuple

from roamfs.storage import limits
from roamfs.storage.io.text_files import decode

IGNORE_FILE = b".roamfsignore"
BYTECODE_FOLDER = b"__pycache__"  # the one name that is matched with no file
_MOST_WILDCARDS = 6  # a failing match can take the name's length to this power
_UNDECODED = re.compile("[\udc80-\udcff]")


class _Pattern(NamedTuple):
    regex: re.Pattern[str]
    is_anchored: bool  # else it is about the name alone, in any directory
    ignores: bool


class IgnoreFile(NamedTuple):
    lines: tuple[str, ...]  # the patterns that count
    problems: tuple[str, ...]
    patterns: tuple[_Pattern, ...]  # the last first

    def verdict(self, prefix: str, name: str) -> bool | None:
        """None if no pattern is about it. A directory's name ends in a slash."""
        path = prefix + name
        for regex, is_anchored, ignores in self.patterns:
            match = regex.search(path if is_anchored else name)
            if match and (not is_anchored or match.end() == len(path)):
                return ignores
        return None


@functools.lru_cache(maxsize=256)
def parse(data: bytes) -> IgnoreFile:
    """A line that is no pattern is left out, and the others still count."""
    problems = []
    if len(data) > limits.IGNORE_FILE_BYTES:
        problems.append(f"only its first {limits.IGNORE_FILE_BYTES // limits.KIB} KiB count")
    all_lines = decode(data[: limits.IGNORE_FILE_BYTES]).split("\n")
    lines = []
    patterns = []
    for number, line in enumerate(all_lines[:-1] if problems else all_lines, 1):
        if not line.strip() or line.startswith("#"):
            continue
        text = line if line.rstrip(" ").endswith("\\") else line.rstrip()
        pattern = _compile(text)
        if pattern is None:
            problems.append(f"line {number} is not a valid pattern")
            continue
        if _UNDECODED.search(line):
            problems.append(f"line {number} is not UTF-8, so it matches only names with the same bytes")
        lines.append(text)
        patterns.append(pattern)
    return IgnoreFile(tuple(lines), tuple(problems), tuple(reversed(patterns)))


class Rules(NamedTuple):
    """What applies to the names in one directory."""

    files: tuple[tuple[str, IgnoreFile], ...] = ()  # the nearest first, each with the path from there to here
    is_matched: bool = False  # the directory itself, or one above it

    def matches(self, name: bytes, *, is_dir: bool) -> bool:
        if self.is_matched:
            return True
        if self.files and name != IGNORE_FILE:
            tail = _text_of(name) + "/" * is_dir
            for prefix, file in self.files:
                verdict = file.verdict(prefix, tail)
                if verdict is not None:
                    return verdict
        return is_dir and name == BYTECODE_FOLDER

    def inside(self, name: bytes) -> "Rules":
        """For a subdirectory, before its own file is added."""
        if self.matches(name, is_dir=True):
            return Rules(is_matched=True)
        return Rules(tuple((f"{prefix}{_text_of(name)}/", file) for prefix, file in self.files))

    def with_file(self, data: bytes) -> "Rules":
        return Rules((("", parse(data)), *self.files)) if data and not self.is_matched else self


def _compile(line: str) -> _Pattern | None:
    """pathspec also matches all that is under a match, and `a` for `a/**`. Here each name is asked about in turn."""
    from pathspec import GitIgnoreSpec  # late, since most volumes have no such file

    if "\0" in line or len(re.findall(r"(?<!\\)\*+", line)) > _MOST_WILDCARDS:
        return None
    line = re.sub(r"/\*\*(/?)$", r"/**/*\1", line)
    try:
        [pattern] = GitIgnoreSpec.from_lines([line]).patterns
    except (ValueError, re.error):
        return None
    if pattern.regex is None or pattern.include is None:
        return None
    is_anchored = "/" in re.sub(r"^/?(\*\*/)+", "", line.removeprefix("!")).removesuffix("/")
    return _Pattern(pattern.regex, is_anchored, pattern.include)


def _text_of(name: bytes) -> str:
    return name.decode("utf-8", "surrogateescape")
