"""Reads the TOML files that users write, and says on which line a mistake is."""

import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from roamfs.storage.errors import Invalid
from roamfs.storage.io.text_files import open_text

_LONGEST = 1 << 16


class TomlFile:
    def __init__(self, path: Path, kind: str) -> None:
        self.path = path
        with open_text(path, kind) as file:
            text = file.read(_LONGEST + 1)
        if len(text) > _LONGEST:
            raise Invalid(f"{path} is too long to be a {kind}; check its name")
        # Bytes that are not text can only be in a comment, or in a value that is then refused by name.
        self._text = text.encode(errors="surrogateescape").decode(errors="replace").lstrip("\ufeff")
        try:
            self.top: dict[str, Any] = tomllib.loads(self._text + "\n")
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise Invalid(f'{path}: {error}; write each line as key = "value"') from None

    def known(self, table: Mapping[str, Any], keys: Collection[str], *within: str) -> dict[str, Any]:
        """Keys may be written with - or _, and come back with -."""
        found: dict[str, Any] = {}
        for key, value in table.items():
            known = key.replace("_", "-")
            if known not in keys:
                near = difflib.get_close_matches(known.lower(), keys, 1)
                listing = f"the keys{'' if within else ', with no [table] above them,'} are {', '.join(keys)}"
                advice = f"did you mean {near[0]}?" if near else listing
                raise self.mistake(f"{key!r} is not a known key; {advice}", *within, key)
            if known in found:
                raise self.mistake(f"{key}: it is set twice; keep one", *within, key)
            found[known] = value
        return found

    def mistake(self, words: str, *keys: str) -> Invalid:
        """About the last of the keys, which lies under the others."""
        position = None
        for key in keys:
            spelling = "[-_]".join(map(re.escape, re.split("[-_]", key)))
            pattern = re.compile(rf"""(?m)^[^#\n]*?(?<![\w-]){spelling}(?=["']?[ \t]*[=.\]])""")
            start = self._text.rfind("\n", 0, position or 0) + 1
            if match := pattern.search(self._text, start):
                position = match.end()
        line = "" if position is None else f", line {self._text.count(chr(10), 0, position) + 1}"
        return Invalid(f"{self.path}{line}: {words}")
