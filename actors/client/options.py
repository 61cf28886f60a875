"""What a user may choose for a laptop."""

from dataclasses import dataclass

from roamfs.actors.wire.handshake import LAPTOP_NAME
from roamfs.storage.errors import Invalid
from roamfs.storage.limits import GIB, MIB

SMALLEST_CACHE_BYTES = MIB


@dataclass(frozen=True, kw_only=True)
class Options:
    name: str | None = None  # the host name, if the laptop has no name yet
    cache_bytes: int = 10 * GIB

    def __post_init__(self) -> None:
        if self.name is not None and not LAPTOP_NAME.fullmatch(self.name):
            raise Invalid(f"{self.name!r} cannot name a laptop; use up to 32 letters, digits, - and _")
        if self.cache_bytes < SMALLEST_CACHE_BYTES:
            raise Invalid(f"a cache of {self.cache_bytes} bytes is too small; give it at least 1M")
