"""The names of the files that were lately read or written on this laptop."""

from collections.abc import Callable, Iterable

import msgspec

from roamfs.storage.tree.model import MALFORMED, Delta, Place

_MOST_FILES = 10_000
_RECENT_S = 7 * 86_400
_SAME_USE_S = 600
_decode = msgspec.msgpack.Decoder(list[tuple[Place, int]]).decode


class RecentFiles:
    """By name, since an editor's save puts a new file there."""

    def __init__(self, saved: bytes | None, now_ns: Callable[[], int]) -> None:
        self.on_first_use: Callable[[Place], None] = lambda _place: None  # for some minutes
        self.is_unsaved = False
        self._now_ns = now_ns
        try:
            self._used_s = dict(_decode(saved)[-_MOST_FILES:]) if saved else {}  # the latest last
        except MALFORMED:  # they are learnt again
            self._used_s = {}

    def note(self, place: Place) -> None:
        now_s = self._now_ns() // 10**9
        before_s = self._used_s.pop(place, 0)
        self._used_s[place] = now_s
        if now_s // _SAME_USE_S != before_s // _SAME_USE_S:
            self.is_unsaved = True
            if len(self._used_s) > _MOST_FILES + _MOST_FILES // 8:  # many at once, which is cheaper
                self._used_s = dict(list(self._used_s.items())[-_MOST_FILES:])
            self.on_first_use(place)

    def note_change(self, delta: Delta) -> None:
        for node in delta.nodes:
            if node.content is not None and node.links:
                self.note(node.links[0])

    def forget(self, places: Iterable[Place]) -> None:
        for place in places:
            self.is_unsaved |= self._used_s.pop(place, None) is not None

    def last_use_s(self, places: Iterable[Place]) -> int:
        """Of any of these. 0 if none is recent."""
        used_s = max((self._used_s.get(place, 0) for place in places), default=0)
        return used_s if self._now_ns() // 10**9 - used_s < _RECENT_S else 0

    def directories(self) -> list[int]:
        """The latest first."""
        return list(dict.fromkeys(directory for directory, _ in reversed(self._used_s)))

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(list(self._used_s.items()))
