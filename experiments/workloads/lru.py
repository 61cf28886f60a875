"""The yardstick for a cache."""

from collections import OrderedDict
from collections.abc import Iterable

from roamfs.storage.access.traces import Step


def lru_misses(steps: Iterable[Step], cache_bytes: int) -> int:
    """Of an ideal cache of whole files, with no overhead."""
    held = OrderedDict[bytes, int]()
    held_bytes = 0
    misses = 0
    for step in steps:
        if step.call in ("read", "write") and step.size_bytes:
            misses += step.call == "read" and step.path not in held
            held_bytes += step.size_bytes - held.pop(step.path, 0)
            held[step.path] = step.size_bytes
        elif step.call in ("remove", "rename") and step.path in held:
            size_bytes = held.pop(step.path)
            held_bytes -= held.pop(step.to, 0) if step.to else size_bytes
            if step.to:
                held[step.to] = size_bytes
        while held_bytes > cache_bytes:
            held_bytes -= held.popitem(last=False)[1]
    return misses
