"""Which directories a laptop caches, as a fixed row of bits.

A bit promises word of every change to a directory's names and to the nodes linked in it. Directories may
share a bit, which costs a needless notice and nothing else. The laptop stores its row and presents it when
it connects, so promises need no durable state on the server and no check of each file.

Both ends set the bits for whatever the laptop is sent. So once it has heard of a thing, it hears of every
later change to it, wherever the thing moves.
"""

import re
from collections.abc import Callable, Iterator

from roamfs.storage.tree.model import Delta

SIZE_BYTES = 1 << 14
_BITS = 131_071  # the largest prime that fits, since ids come in runs


class Interest:
    def __init__(self, bits: bytes = b"") -> None:
        self._bits = bytearray(bits[:SIZE_BYTES].ljust(SIZE_BYTES, b"\0"))
        self.on_new_bit: Callable[[int], None] = lambda bit: None

    def __bytes__(self) -> bytes:
        return bytes(self._bits)

    def __contains__(self, directory: int) -> bool:
        bit = directory % _BITS
        return bool(self._bits[bit >> 3] & 1 << (bit & 7))

    def add(self, directory: int) -> None:
        bit = directory % _BITS
        if not self._bits[bit >> 3] & 1 << (bit & 7):
            self._bits[bit >> 3] |= 1 << (bit & 7)
            self.on_new_bit(bit)

    def set_bits(self) -> Iterator[int]:
        for match in re.finditer(rb"[^\0]", self._bits):
            yield from (8 * match.start() + bit for bit in range(8) if match[0][0] >> bit & 1)

    def cover(self, delta: Delta) -> None:
        for directory in directories_of(delta):
            self.add(directory)

    def select(self, delta: Delta) -> Delta:
        """The part of a change that was promised."""
        if any(directory in self for directory, _, _ in delta.entries):
            return delta
        return Delta(tuple(node for node in delta.nodes if any(parent in self for parent, _ in node.links)))


def bit_of(directory: int) -> int:
    return directory % _BITS


def directories_of(delta: Delta) -> set[int]:
    return {entry[0] for entry in delta.entries} | {link[0] for node in delta.nodes for link in node.links}
