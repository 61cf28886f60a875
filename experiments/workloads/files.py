"""Building blocks of workloads."""

import itertools
import random
from collections.abc import Mapping, Sequence
from typing import Generic, TypeVar

from roamfs.experiments.engine.snapshot import LARGEST_FILE_BYTES
from roamfs.storage.access.traces import Call, Step

Item = TypeVar("Item")
Sizes = dict[bytes, int]  # by path


def equal_files(folder: bytes, count: int, size_bytes: int) -> Sizes:
    return {b"%s/f%03d" % (folder, number): size_bytes for number in range(count)}


def skewed_sizes(rng: random.Random, count: int, total_bytes: float, sigma: float = 1.3) -> list[int]:
    """Log-normal, as file sizes are, and adding up to the total."""
    weights = [rng.lognormvariate(0, sigma) for _ in range(count)]
    bytes_each = total_bytes / sum(weights)
    return [min(max(round(weight * bytes_each), 16), LARGEST_FILE_BYTES) for weight in weights]


def each(call: Call, files: Mapping[bytes, int], pause_s: float = 0, program: int = 1) -> list[Step]:
    return [
        Step(call=call, path=path, size_bytes=size_bytes, pause_s=pause_s, program=(program,))
        for path, size_bytes in files.items()
    ]


class Popular(Generic[Item]):
    """Zipf's law: the Nth item is picked an Nth as often as the first."""

    def __init__(self, items: Sequence[Item], rng: random.Random) -> None:
        self._items = items
        self._rng = rng
        self._weights = list(itertools.accumulate(1 / rank for rank in range(1, len(items) + 1)))

    def pick(self) -> Item:
        return self._rng.choices(self._items, cum_weights=self._weights)[0]
