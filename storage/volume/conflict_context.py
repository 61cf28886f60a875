"""A volume's tables and packs, as the conflict rules question them."""

from collections.abc import Iterator, Mapping

from roamfs.storage import limits
from roamfs.storage.content import chunks, manifest
from roamfs.storage.content.packs import Packs
from roamfs.storage.errors import Damaged
from roamfs.storage.io.disk import Buffer
from roamfs.storage.lru import Lru
from roamfs.storage.tree import git_files
from roamfs.storage.tree.model import Extent, Manifest, Node, size_of
from roamfs.storage.volume.holdings import Holdings
from roamfs.storage.volume.tables import Tables

_MOST_COMPARED_BYTES = 64 * limits.MIB  # read while a commit waits; beyond it, two files count as different
_MOST_PACKED_REFS_BYTES = 16 * limits.MIB
_PACKED_REFS_REMEMBERED = 4  # `git pack-refs` has them consulted once for each ref


class ConflictContext:
    def __init__(self, tables: Tables, packs: Packs, holdings: Holdings) -> None:
        self.cached_nodes: Mapping[int, Node] = {}  # as the laptop in hand still holds them, if the volume does not
        self._tables = tables
        self._packs = packs
        self._holdings = holdings
        self.node = tables.node
        self.entry = tables.entry
        self.is_empty = tables.is_empty
        self.children = tables.children
        past = tables.history
        self.tombstone = past.tombstone
        self.note = past.note
        self.conflict_row = past.conflict_row
        self.conflict_count = past.conflict_count
        self.author = past.author
        self.mover = past.mover
        self.content_of = past.content_of
        self.content_once_at = past.content_once_at
        self._read_bytes = 0
        self._packed_refs: Lru[Manifest, Mapping[bytes, bytes]] = Lru(_PACKED_REFS_REMEMBERED)

    def remains(self, node_id: int) -> Node | None:
        tombstone = self.tombstone(node_id)
        candidates = tombstone.node if tombstone else None, self.cached_nodes.get(node_id)
        return next((node for node in candidates if node and self._is_whole(node)), None)

    def version_at(self, node_id: int, seq: int) -> int:
        return next((row.version for at, row in self._tables.history.versions(node_id) if at <= seq), 0)

    def head_seq(self) -> int:
        return self._tables.head().seq

    def has_had_damage(self) -> bool:
        return bool(self._tables.packs.found_count())

    def same_bytes(self, one: Manifest, other: Manifest) -> bool:
        if one == other or size_of(one) != size_of(other):
            return one == other
        self._read_bytes = 0
        try:
            return self._compare(list(reversed(one)), list(reversed(other)))
        except OSError:
            return False

    def read(self, content: Manifest, most_bytes: int) -> bytes:
        if size_of(content) > most_bytes:
            return b""
        self._read_bytes = 0
        data = bytearray()
        waiting = list(reversed(content))
        try:
            while waiting:
                extent = waiting.pop()
                if manifest.is_page(extent):
                    waiting += self._unfolded(extent)
                elif len(data) + extent.length > most_bytes:  # a page may cover more than it claims
                    return b""
                else:
                    data += self._bytes(extent, extent.length)
        except OSError:
            return b""
        return bytes(data)

    def packed_refs(self, content: Manifest) -> Mapping[bytes, bytes]:
        refs = self._packed_refs.get(content)
        if refs is None:
            refs = git_files.refs_in(self.read(content, _MOST_PACKED_REFS_BYTES))
            self._packed_refs.put(content, refs)
        return refs

    def _is_whole(self, node: Node) -> bool:
        if not node.is_file:
            return bool(node.links) and node.content is None
        return bool(node.version) and node.content is not None and self._holdings.holds(node.content)

    def _compare(self, left: list[Extent], right: list[Extent]) -> bool:
        """The same bytes may be cut differently. Each list is a stack of what is still to compare."""
        while left and right:
            one = left.pop()
            other = right.pop()
            if one == other:
                continue
            if manifest.is_page(one) or manifest.is_page(other):
                left += self._unfolded(one)
                right += self._unfolded(other)
                continue
            length = min(one.length, other.length)
            if (one.chunk, one.offset) != (other.chunk, other.offset) and (
                self._bytes(one, length) != self._bytes(other, length)
            ):
                return False
            for stack, extent in ((left, one), (right, other)):
                if extent.length > length:
                    stack.append(
                        Extent(extent.chunk, extent.length - length, (extent.chunk and extent.offset + length) or 0)
                    )
        return not left and not right

    def _unfolded(self, extent: Extent) -> Iterator[Extent]:
        return reversed(
            manifest.read_page(extent.chunk, self._read(extent.chunk)) if manifest.is_page(extent) else (extent,)
        )

    def _bytes(self, extent: Extent, length: int) -> bytes:
        return bytes(self._read(extent.chunk)[extent.offset : extent.offset + length] if extent.chunk else length)

    def _read(self, chunk_id: bytes) -> Buffer:
        location = self._tables.locate(chunk_id)
        if location is None or self._read_bytes > _MOST_COMPARED_BYTES:
            raise Damaged("the files cannot be compared")
        data = self._packs.verified(chunk_id, location)
        self._read_bytes += max(len(data), chunks.SMALLEST_BYTES)
        return data
