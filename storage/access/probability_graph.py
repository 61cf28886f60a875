"""Griffioen and Appleton's probability graph: which files are opened soon after which. Pure.

A file is known by its place, not its id, so a save by rename, on any laptop, changes nothing here. An arc's chance is
the share of its file's opens that it followed. Counts are halved as they grow, so a new habit displaces an old one
within a few runs. Files seen once are kept apart from the rest, so that one sweep over a big tree forgets no habit.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from roamfs.storage.access import byte_ranges
from roamfs.storage.access.byte_ranges import Spans
from roamfs.storage.errors import Damaged
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import MALFORMED, Count, Place

MOST_FILES = 10_000  # of each of the two kinds
MOST_LOOKAHEAD = 20
_SPARE_ARCS = 8
_HALVE_AT = 8
_FAINTEST = 0.4
_FORGET_AFTER_DAYS = 90
_Weight = Annotated[float, Meta(ge=0, le=1000)]


class _File(Struct, gc=False):
    place: Place
    day: int
    opens: float = 0  # that something followed
    read: Spans = ()
    arcs: dict[Place, float] = {}


class _StoredFile(Struct, array_like=True, gc=False):
    place: Place
    day: Count
    opens: _Weight
    read: Annotated[tuple[tuple[Count, Count], ...], Meta(max_length=byte_ranges.MOST_SPANS)]
    arcs: Annotated[list[tuple[Count, _Weight]], Meta(max_length=MOST_LOOKAHEAD + _SPARE_ARCS)]  # by position


class _Stored(Struct, array_like=True):
    accuracy: Annotated[float, Meta(ge=0, le=1)]
    new_count: Count
    files: Annotated[list[_StoredFile], Meta(max_length=2 * MOST_FILES)]


class ProbabilityGraph:
    def __init__(self, lookahead: int, least_chance: float) -> None:
        self._lookahead = lookahead
        self._least_chance = least_chance
        self._new: Lru[Place, _File] = Lru(MOST_FILES)
        self._known: Lru[Place, _File] = Lru(MOST_FILES)

    def __len__(self) -> int:
        return len(self._new) + len(self._known)

    def learn(self, recent: Sequence[Place], place: Place, day: int) -> tuple[Place, ...]:
        """Takes what one program has opened lately, oldest first, and gives the same for next time."""
        if recent and recent[-1] == place:
            return tuple(recent)
        place = self._touch(place, day).place  # one copy of each name
        for distance, earlier in enumerate(reversed(recent)):
            if earlier == place:  # those before it have been credited
                break
            if file := self._find(earlier):
                self._credit(file, place, is_first=not distance)
        return (*(earlier for earlier in recent if earlier != place), place)[-self._lookahead :]

    def note_read(self, place: Place, read: Spans) -> None:
        """It adds to what is known, since reads that the kernel's cache answers are not seen."""
        file = self._find(place)
        if file and file.read != read:
            for start, end in read:
                file.read = byte_ranges.joined(file.read, start, end)

    def predict(self, recent: Sequence[Place]) -> Iterator[tuple[Place, Spans]]:
        """Nearest first, along each chain for as long as the product of its chances is enough."""
        seen = set(recent)
        waiting = deque((place, 1.0) for place in reversed(recent[-2:]))
        while waiting:
            place, chance = waiting.popleft()
            file = self._find(place)
            if file and file.opens:
                for successor, count in list(file.arcs.items()):
                    onward = chance * min(count / file.opens, 1)
                    if onward >= self._least_chance and successor not in seen and (known := self._find(successor)):
                        seen.add(successor)
                        waiting.append((successor, onward))
                        yield successor, known.read

    def encode(self, accuracy: float) -> bytes:
        files = [*self._new.values(), *self._known.values()]
        at = {file.place: position for position, file in enumerate(files)}
        stored = [
            _StoredFile(
                place=f.place,
                day=f.day,
                opens=f.opens,
                read=f.read,
                arcs=[(at[to], n) for to, n in f.arcs.items() if to in at],
            )
            for f in files
        ]
        return msgspec.msgpack.encode(_Stored(accuracy, len(self._new), stored))

    def load(self, data: bytes, day: int) -> float:
        """Returns the accuracy that was stored with it."""
        try:
            stored = msgspec.msgpack.decode(data, type=_Stored)
            files = [
                _File(
                    place=f.place,
                    day=f.day,
                    opens=f.opens,
                    read=f.read,
                    arcs={stored.files[to].place: count for to, count in f.arcs},
                )
                for f in stored.files
            ]
        except (*MALFORMED, IndexError) as error:
            raise Damaged(f"the record of habits is damaged ({error})") from None
        for kind, part in ((self._new, files[: stored.new_count]), (self._known, files[stored.new_count :])):
            for file in part:
                if day - file.day <= _FORGET_AFTER_DAYS:
                    kind.put(file.place, file)
        return stored.accuracy

    def _find(self, place: Place) -> _File | None:
        return self._known.get(place) or self._new.get(place)

    def _touch(self, place: Place, day: int) -> _File:
        seen_before = self._known.pop(place) or self._new.pop(place)
        kind = self._known if seen_before else self._new
        file = seen_before or _File(place, day)
        kind.put(file.place, file)
        file.day = day
        return file

    def _credit(self, file: _File, successor: Place, *, is_first: bool) -> None:
        if is_first:
            if file.opens >= _HALVE_AT:
                file.opens /= 2
                file.arcs = {to: count / 2 for to, count in file.arcs.items() if count / 2 >= _FAINTEST}
            file.opens += 1
        if successor not in file.arcs and len(file.arcs) >= self._lookahead + _SPARE_ARCS:
            del file.arcs[min(file.arcs, key=file.arcs.__getitem__)]
        file.arcs[successor] = min(file.arcs.get(successor, 0) + 1, max(file.opens, 1))
