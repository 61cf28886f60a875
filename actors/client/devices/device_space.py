"""A device's space. To its pins, this is what `DiskBudget` is to the laptop's."""

from roamfs.storage.devices.format import Label
from roamfs.storage.devices.pack_clock import PackClock
from roamfs.storage.limits import KIB, MIB

_PINNED_SHARE = 0.8
_LARGEST_PACK_BYTES = 8 * MIB
_SPARE_BYTES = 256 * KIB


class DeviceSpace:
    def __init__(self, label: Label) -> None:
        self.clock = PackClock()
        self.names_bytes = 0
        self.is_full = False
        self.limit_bytes = label.size_bytes
        self._size_bytes = self.limit_bytes

    @property
    def used_bytes(self) -> int:
        return self.clock.size_bytes + self.names_bytes

    @property
    def pinned_bytes(self) -> int:
        return self.clock.kept_bytes

    @property
    def pack_bytes(self) -> int:
        return min(max(self.limit_bytes // 32, 64 * KIB), _LARGEST_PACK_BYTES)

    def note_free(self, free_bytes: int) -> None:
        """Other files may have taken some of what it was given."""
        self.limit_bytes = min(self._size_bytes, self.used_bytes + max(free_bytes - _SPARE_BYTES, 0))

    def for_pins_bytes(self) -> int:
        return int(_PINNED_SHARE * self.limit_bytes)

    def advice(self) -> str:
        return "free some space on the device, or pin less to it"
