"""Which of a device's packs to evict: the second-chance clock, with more chances for metadata. Pure."""

from collections import OrderedDict
from collections.abc import Iterator

from roamfs.storage.devices.format import DATA, KEPT, PAGES
from roamfs.storage.limits import KIB

_CLUSTER_BYTES = 32 * KIB  # what a small file takes on exFAT
_CHANCES = {DATA: 1, PAGES: 3}


def footprint(size_bytes: int) -> int:
    return -(-size_bytes // _CLUSTER_BYTES) * _CLUSTER_BYTES


class PackClock:
    def __init__(self) -> None:
        self.kinds: dict[str, str] = {}
        self.kept: set[str] = set()
        self.size_bytes = 0
        self.kept_bytes = 0
        self._sizes: dict[str, int] = {}
        self._chances: OrderedDict[str, int] = OrderedDict()  # the hand is at the front

    def file_of(self, pack: str) -> str:
        return f"{pack}.{self.kinds[pack]}"

    def add(self, pack: str, kind: str, size_bytes: int) -> None:
        self.remove(pack)
        self._sizes[pack] = footprint(size_bytes)
        self.kinds[pack] = kind
        self.size_bytes += self._sizes[pack]
        if kind == KEPT:
            self.kept.add(pack)
            self.kept_bytes += self._sizes[pack]
        else:
            self._chances[pack] = _CHANCES[kind] - 1

    def kept_up_to(self, size_bytes: int) -> list[str]:
        return sorted(pack for pack in self.kept if self._sizes[pack] <= size_bytes)

    def let_go(self, pack: str) -> None:
        self.add(pack, DATA, self._sizes[pack])

    def use(self, pack: str) -> None:
        if pack in self._chances:
            self._chances[pack] = _CHANCES[self.kinds[pack]]

    def remove(self, pack: str) -> None:
        size_bytes = self._sizes.pop(pack, 0)
        self.size_bytes -= size_bytes
        self.kept_bytes -= size_bytes if self.kinds.pop(pack, None) == KEPT else 0
        self.kept.discard(pack)
        self._chances.pop(pack, None)

    def victims(self, most_bytes: int) -> Iterator[str]:
        """The caller removes each before it asks for the next."""
        while self.size_bytes > most_bytes and self._chances:
            pack, chances = next(iter(self._chances.items()))
            if chances:
                self._chances[pack] -= 1
                self._chances.move_to_end(pack)
            else:
                yield pack
