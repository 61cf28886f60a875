"""The yardstick for a cache."""

from collections.abc import Iterable

from roamfs.storage.access.traces import Step
from roamfs.storage.lru import Lru


def lru_misses(steps: Iterable[Step], cache_bytes: int) -> int:
    """Of an ideal cache of whole files, with no overhead."""
    held: Lru[bytes, int] = Lru(cache_bytes, weigh=lambda size_bytes: size_bytes)
    misses = 0
    for step in steps:
        if step.call in ("read", "write") and step.size_bytes:
            misses += step.call == "read" and step.path not in held
            held.put(step.path, step.size_bytes)
        elif step.call in ("remove", "rename"):
            size_bytes = held.pop(step.path)
            if size_bytes and step.to:
                held.put(step.to, size_bytes)
    return misses
