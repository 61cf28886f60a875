"""The bytes of each kind of page.

Pages 0 and 1 are heads, of which the later one counts. The rest are branches and leaves of B+ trees, and runs of
pages that each hold one large value.
"""

import struct
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

from roamfs.storage.io.plain_lmdb.errors import CorruptedError, Error, InvalidError

HEADS = 2
HEADER_BYTES = 16
KEY_BYTES = 511
LARGEST_PAGE_BYTES = 1 << 15
NO_PAGE = (1 << 64) - 1
_MAGIC = 0xBEEFC0DE
_VERSION = 1
_BRANCH = 1
_LEAF = 2
_RUN = 4
_HEAD = 8  # of a page
_IN_RUN = 1
_IS_TABLE = 2  # of a leaf's node
_NUMBER_KEYS = 8  # of a tree
_ONE_FILE = 0x4000  # of the database; it shares a field with the flags of the free tree
_DEEPEST = 32
_LARGEST_FILE_BYTES = 1 << 47  # LMDB could map no more

_HEADER = struct.Struct("=Q2xHHH")  # number, kind, end of the offsets, start of the nodes
_RUN_HEADER = struct.Struct("=Q2xHI")  # number, kind, pages
_NODE = struct.Struct("=IHH")  # a leaf's: value's size, flags, key's size; a branch has its child in the first two
_NUMBER = struct.Struct("=Q")
_ROOT = struct.Struct("=IHHQQQQQ")
_HEAD_FIELDS = struct.Struct(f"=II8xQ{_ROOT.size}s{_ROOT.size}sQQ")
HEAD_BYTES = HEADER_BYTES + _HEAD_FIELDS.size
# The free tree's keys are native numbers. In memory they are big-endian, so that they sort as all other keys do.
_TO_NATIVE = slice(None, None, -1 if sys.byteorder == "little" else 1)


class Root(NamedTuple):
    """Where a tree starts, and how much it holds."""

    depth: int = 0
    branch_pages: int = 0
    leaf_pages: int = 0
    overflow_pages: int = 0
    entries: int = 0
    page: int = NO_PAGE

    def encode(self, spare: int = 0, flags: int = 0) -> bytes:
        return _ROOT.pack(spare, flags, *self)

    @classmethod
    def decode(cls, data: bytes) -> "Root":
        if len(data) != _ROOT.size:
            raise CorruptedError("a table's record has the wrong size")
        root = cls(*_ROOT.unpack(data)[2:])
        if root.depth > _DEEPEST or (root.page == NO_PAGE) != (root.depth == 0):
            raise CorruptedError("a table's record makes no sense")
        return root


class Head(NamedTuple):
    """The database as one commit left it."""

    page_bytes: int
    commit: int = 0
    end: int = HEADS  # the first page that has never been used
    free: Root = Root()  # by commit, the pages that it gave up
    tables: Root = Root()  # by name, each table's root

    def encode(self, number: int) -> bytes:
        free = self.free.encode(self.page_bytes, _ONE_FILE | _NUMBER_KEYS)
        fields = _MAGIC, _VERSION, self.end * self.page_bytes, free, self.tables.encode(), self.end - 1, self.commit
        return _HEADER.pack(number, _HEAD, 0, 0) + _HEAD_FIELDS.pack(*fields)

    @classmethod
    def decode(cls, data: bytes) -> "Head":
        if len(data) < HEAD_BYTES:
            raise InvalidError("it is cut short")
        magic, version, _, free, tables, last, commit = _HEAD_FIELDS.unpack_from(data, HEADER_BYTES)
        if magic != _MAGIC or not _HEADER.unpack_from(data)[1] & _HEAD:
            raise InvalidError("it is not an LMDB file")
        if version != _VERSION:
            raise Error(f"it has version {version} of LMDB's format")
        page_bytes = _ROOT.unpack(free)[0]
        if page_bytes.bit_count() != 1 or not 4 * KEY_BYTES < page_bytes <= LARGEST_PAGE_BYTES:
            raise InvalidError("its page size makes no sense")
        if not HEADS <= last + 1 <= _LARGEST_FILE_BYTES // page_bytes:
            raise InvalidError("its size makes no sense")
        return cls(page_bytes, commit, last + 1, Root.decode(free), Root.decode(tables))


@dataclass(slots=True)
class Run:
    """A value that is too large for a leaf. It has `data` until it is written, and a `number` from then on."""

    size_bytes: int
    number: int = 0
    data: bytes = b""

    def pages(self, page_bytes: int) -> int:
        return -(-(HEADER_BYTES + self.size_bytes) // page_bytes)

    def encode(self, page_bytes: int) -> bytes:
        pages = self.pages(page_bytes)
        return (_RUN_HEADER.pack(self.number, _RUN, pages) + self.data).ljust(pages * page_bytes, b"\0")

    def pages_by(self, header: bytes, page_bytes: int) -> int:
        """LMDB keeps the whole run when it makes a value smaller, so there may be more than the value needs."""
        number, kind, pages = _RUN_HEADER.unpack_from(header)
        if number != self.number or kind != _RUN or pages < self.pages(page_bytes):
            raise CorruptedError(f"page {self.number} does not start a value")
        return int(pages)


def fits_in_leaf(key: bytes, value: bytes, page_bytes: int) -> bool:
    """A leaf must have room for any two nodes."""
    return _NODE.size + len(key) + len(value) + 2 <= (page_bytes - HEADER_BYTES) // 2


@dataclass(slots=True)
class Page:
    """A branch or a leaf. One that came from the file is shared, and never changed."""

    is_leaf: bool
    keys: list[bytes]  # a branch's first is empty; each other is at most the least key under its child
    items: list[Any]  # a leaf's are bytes or a Run; a branch's are a page's number, or a Page that is not yet written
    used_bytes: int = 0

    def node_bytes(self, key: bytes, item: object) -> int:
        """With its offset."""
        value_bytes = len(item) if isinstance(item, bytes) else _NUMBER.size if self.is_leaf else 0
        return (_NODE.size + len(key) + value_bytes + 3) & ~1

    def measured(self) -> "Page":
        self.used_bytes = HEADER_BYTES + sum(map(self.node_bytes, self.keys, self.items))
        return self

    def copy(self) -> "Page":
        return Page(self.is_leaf, self.keys.copy(), self.items.copy(), self.used_bytes)

    def insert(self, at: int, key: bytes, item: object) -> None:
        self.keys.insert(at, key)
        self.items.insert(at, item)
        self.used_bytes += self.node_bytes(key, item)

    def remove(self, at: int) -> None:
        self.used_bytes -= self.node_bytes(self.keys.pop(at), self.items.pop(at))

    def encode(self, number: int, page_bytes: int, *, has_number_keys: bool, has_tables: bool) -> bytes:
        nodes = []
        offsets = []
        start = page_bytes
        flags = _IS_TABLE if has_tables else 0
        keys = [key[_TO_NATIVE] for key in self.keys] if has_number_keys else self.keys
        for key, item in zip(keys, self.items, strict=True):
            if isinstance(item, bytes):
                node = _NODE.pack(len(item), flags, len(key)) + key + item
            elif self.is_leaf:
                node = _NODE.pack(item.size_bytes, _IN_RUN, len(key)) + key + _NUMBER.pack(item.number)
            else:
                node = _NODE.pack(item & 0xFFFFFFFF, item >> 32, len(key)) + key
            if len(node) & 1:
                node += b"\0"
            start -= len(node)
            nodes.append(node)
            offsets.append(start)
        header = _HEADER.pack(number, _LEAF if self.is_leaf else _BRANCH, HEADER_BYTES + 2 * len(offsets), start)
        front = header + struct.pack(f"={len(offsets)}H", *offsets)
        return front + bytes(start - len(front)) + b"".join(reversed(nodes))

    @classmethod
    def decode(cls, data: bytes, number: int, *, has_number_keys: bool) -> "Page":
        try:
            page = cls._decode(data, number)
        except (struct.error, ValueError):
            raise CorruptedError(f"page {number} makes no sense") from None
        if has_number_keys:
            page.keys = [key[_TO_NATIVE] for key in page.keys]
        if page.keys != sorted(page.keys):
            raise CorruptedError(f"the keys of page {number} are out of order")
        return page

    @classmethod
    def _decode(cls, data: bytes, number: int) -> "Page":
        own_number, kind, lower, upper = _HEADER.unpack_from(data)
        if own_number != number or kind not in (_BRANCH, _LEAF) or not HEADER_BYTES < lower <= upper:
            raise ValueError
        page = cls(kind == _LEAF, [], [], lower)
        for offset in struct.unpack_from(f"={(lower - HEADER_BYTES) // 2}H", data, HEADER_BYTES):
            size, flags, key_bytes = _NODE.unpack_from(data, offset)
            start = offset + _NODE.size
            middle = start + key_bytes
            end = middle
            if kind == _BRANCH:
                page.items.append(size | flags << 32)
            elif flags & _IN_RUN:
                end += _NUMBER.size
                page.items.append(Run(size, _NUMBER.unpack_from(data, middle)[0]))
            else:
                end += size
                page.items.append(data[middle:end])
            if offset < upper or end > len(data) or key_bytes > KEY_BYTES:
                raise ValueError
            page.keys.append(data[start:middle])
            page.used_bytes += (end - offset + 1) & ~1
        if not page.keys or page.used_bytes > len(data):
            raise ValueError
        if kind == _BRANCH and page.keys[0]:  # it means nothing
            page.keys[0] = b""
            page.measured()
        return page
