"""Finds the folder that a burst of conflicts is in, since programs probably generate it. Pure."""

from collections import Counter
from collections.abc import Sequence

from roamfs.storage.local.editing import COMMON

_BURST = 10
_MOST_OF_THEM = 0.9
_USUAL = {pattern.rstrip("/").encode() for pattern in COMMON}


def folder_to_ignore(paths: Sequence[bytes]) -> bytes | None:
    """The deepest that holds most of the burst, or a usual one on the way to it."""
    inside = [names for path in paths if b".git" not in (names := path.split(b"/")[:-1])]
    folder: list[bytes] = []
    least: float = _BURST
    while not (folder and folder[-1] in _USUAL):
        depth = len(folder)
        counts = Counter(names[depth] for names in inside if len(names) > depth)
        name, count = counts.most_common(1)[0] if counts else (b"", 0)
        if count < least:
            break
        if not folder:
            least = max(least, _MOST_OF_THEM * count)
        folder.append(name)
        inside = [names for names in inside if names[: depth + 1] == folder]
    return b"/".join(folder) or None
