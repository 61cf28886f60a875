"""The patterns by which options name files."""

import fnmatch
import os
from collections.abc import Iterable


class Patterns:
    """One with a slash is matched against the path from the volume's root, and any other against the file's name."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._patterns = [os.fsencode(pattern) for pattern in patterns]

    def __bool__(self) -> bool:
        return bool(self._patterns)

    def match(self, path: bytes) -> bool:
        _, _, name = path.rpartition(b"/")
        return any(
            fnmatch.fnmatchcase(path if b"/" in pattern else name, pattern.lstrip(b"/")) for pattern in self._patterns
        )
