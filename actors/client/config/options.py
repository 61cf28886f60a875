"""What a user may choose for a laptop."""

from dataclasses import dataclass
from typing import Literal

from roamfs.actors.client.config.policies import INVALIDATION, PRIORITIES, WRITEBACK
from roamfs.actors.wire.handshake import LAPTOP_NAME
from roamfs.storage.access.probability_graph import MOST_LOOKAHEAD
from roamfs.storage.devices.profiles import load_profile
from roamfs.storage.errors import Invalid
from roamfs.storage.limits import GIB, KIB, MIB

SMALLEST_CACHE_BYTES = MIB
SLOWEST_BYTES_PER_S = 8 * KIB
_LONGEST_WAIT_S = 86_400


@dataclass(frozen=True, kw_only=True)
class Options:
    name: str | None = None  # the host name, if the laptop has no name yet
    cache_bytes: int = 10 * GIB
    caches_data: bool = True  # a bridge's folder is its cache, so it keeps only names
    writeback: str = "async"
    priorities: str = "mfs"
    invalidation: str = "selective"
    max_upload_bytes_per_s: int | None = None
    max_download_bytes_per_s: int | None = None
    metered: bool = False  # fetch nothing that has not been asked for
    prefetch: bool | Literal["rescue"] = True  # "rescue" only keeps what is predicted from eviction
    prefetch_lookahead: int = 4  # how many opens after a file count as following it
    prefetch_min_chance: float = 0.5
    energy_weight: float = 0  # 0 counts only time, and 1 only energy
    read_from: str = "cheapest"  # or "devices": a fixed hierarchy, with the server last
    link_profile: str = "wifi"
    queue_memory_bytes: int = 64 * MIB  # for the write queues of extra devices
    notify: bool = True  # whether a mount shows notices on the desktop
    on_conflict: tuple[str, ...] = ()  # the words of a command that a mount runs for notices
    auto_merge: tuple[str, ...] = ()  # patterns of the text files whose conflicts are merged when that is clean
    # Patterns of the files that are shared while open even if they were emptied first. With "off", none is shared so.
    live: tuple[str, ...] | Literal["off"] = ("*.log", "*.out", "*.err")
    wait_for_writer_s: float = 120  # for a version that another laptop is still sending

    @property
    def guesses(self) -> bool:
        return self.only_rescues or (bool(self.prefetch) and not self.metered)

    @property
    def only_rescues(self) -> bool:
        return self.prefetch == "rescue"

    def __post_init__(self) -> None:
        if not (isinstance(self.prefetch, bool) or self.only_rescues):
            raise Invalid(f"{self.prefetch!r} is not a choice for prefetch; use True, False or 'rescue'")
        if self.prefetch_lookahead not in range(1, MOST_LOOKAHEAD + 1) or not isinstance(self.prefetch_lookahead, int):
            raise Invalid(f"{self.prefetch_lookahead!r} is not a lookahead; give 1 to {MOST_LOOKAHEAD} opens")
        if not 0 < self.prefetch_min_chance <= 1:
            raise Invalid(f"{self.prefetch_min_chance!r} is not a chance; give one above 0 and up to 1, such as 0.65")
        if not 0 <= self.energy_weight <= 1:
            raise Invalid(f"{self.energy_weight!r} is not a weight; give one from 0 to 1")
        if self.read_from not in ("cheapest", "devices"):
            raise Invalid(f"{self.read_from!r} is not a choice for read-from; use cheapest or devices")
        if not MIB <= self.queue_memory_bytes <= 16 * GIB:
            raise Invalid(f"{self.queue_memory_bytes} bytes is out of range for the queues; give 1M to 16G")
        load_profile(self.link_profile)
        if self.name is not None and not LAPTOP_NAME.fullmatch(self.name):
            raise Invalid(f"{self.name!r} cannot name a laptop; use up to 32 letters, digits, - and _")
        if self.cache_bytes < SMALLEST_CACHE_BYTES:
            raise Invalid(f"a cache of {self.cache_bytes} bytes is too small; give it at least 1M")
        for kind, choices in (("writeback", WRITEBACK), ("priorities", PRIORITIES), ("invalidation", INVALIDATION)):
            if getattr(self, kind) not in choices:
                raise Invalid(f"{getattr(self, kind)!r} is not a choice for {kind}; use one of {', '.join(choices)}")
        _check_patterns(self.auto_merge)
        if self.live != "off":
            _check_patterns(self.live)
        if not 0 <= self.wait_for_writer_s <= _LONGEST_WAIT_S:
            raise Invalid(f"{self.wait_for_writer_s!r} is not a time to wait; give 0 to {_LONGEST_WAIT_S} seconds")
        for rate in (self.max_upload_bytes_per_s, self.max_download_bytes_per_s):
            if rate is not None and not SLOWEST_BYTES_PER_S <= rate <= 1024 * GIB:
                raise Invalid(f"a cap of {rate} bytes a second is out of range; give at least 8K")


def _check_patterns(patterns: tuple[str, ...]) -> None:
    if isinstance(patterns, str) or not all(isinstance(pattern, str) and pattern.strip("/") for pattern in patterns):
        raise Invalid(f'{patterns!r} is not a list of patterns; write one like ["*.md", "notes/*"]')
