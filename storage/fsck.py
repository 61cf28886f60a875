"""Checks a volume's tree, log and chunks against each other, on one snapshot, so a server may be running."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec

from roamfs.storage import groups, manifest, tree
from roamfs.storage.errors import Damaged, Refused, describe
from roamfs.storage.ids import ROOT
from roamfs.storage.model import Extent, Node
from roamfs.storage.volume import Volume
from roamfs.storage.volume_tables import Tables

_MOST_PROBLEMS = 1000


@dataclass
class Report:
    nodes: int = 0
    log_entries: int = 0
    chunks: int = 0
    problems: list[tuple[bytes | None, str]] = field(default_factory=list)  # a path, and what is wrong


def check(volume: Volume) -> Report:
    with volume.guard(to_collect=False), volume.reading() as tables:
        checker = _Checker(volume, tables)
        try:
            for problem in checker.problems():
                checker.report.problems.append(problem)
                if len(checker.report.problems) == _MOST_PROBLEMS:
                    checker.report.problems.append((None, "there may be more; the check stopped here"))
                    break
        except msgspec.DecodeError as error:
            checker.report.problems.append((None, f"a table holds a malformed value ({error})"))
    return checker.report


class _Checker:
    def __init__(self, volume: Volume, tables: Tables) -> None:
        self._volume, self._tables = volume, tables
        self._bad_chunks: set[bytes] = set()
        self._sound_pages: set[bytes] = set()  # versions of a big file share most of theirs
        self._reached = {ROOT}
        self.report = Report()

    def problems(self) -> Iterator[tuple[bytes | None, str]]:
        for chunk_id, location in self._tables.all_chunks():
            self.report.chunks += 1
            try:
                self._volume.packs.verified(chunk_id, location)
            except OSError:
                self._bad_chunks.add(chunk_id)
        yield from self._tree_problems()
        yield from self._history_problems()
        yield from self._log_problems()
        if self._bad_chunks:
            yield None, f"damaged or missing chunks: {len(self._bad_chunks)}"

    def _tree_problems(self) -> Iterator[tuple[bytes | None, str]]:
        tables, subdirs = self._tables, Counter[int]()
        if tables.node(ROOT) is None:
            yield None, "the root directory is missing"
        for place, child_id in tables.all_entries():
            child, parent = tables.node(child_id), tables.node(place[0])
            if child is None or place not in child.links:
                yield tree.path_of(tables.node, place), "the name leads to no object"
            elif parent is None or not parent.is_dir:
                yield tree.path_of(tables.node, place), "its directory is missing"
            elif child.is_dir:
                subdirs[parent.id] += 1
        used_bytes, group_keys = 0, set[bytes | None]()
        for node in tables.all_nodes():
            self.report.nodes += 1
            used_bytes += node.counted_bytes
            group_keys.add(groups.index_key(node))
            for problem in self._node_problems(node, subdirs[node.id]):
                yield (tree.path_of(tables.node, node.links[0]) if node.links else None), problem
        if group_keys - {None} != set(tables.all_group_keys()):
            yield None, "the index of file groups does not match the files"
        if used_bytes != tables.used_bytes():
            yield None, f"it counts {tables.used_bytes()} bytes in use and its files have {used_bytes}"

    def _node_problems(self, node: Node, subdirs: int) -> Iterator[str]:
        if node.subdirs != subdirs:
            yield f"it counts {node.subdirs} subdirectories and has {subdirs}"
        if node.id == ROOT:
            return
        if not node.links or (node.is_dir and len(node.links) > 1):
            yield f"object {node.id} has {len(node.links)} names"
        for place in node.links:
            try:
                tree.check_name(place[1])
            except Refused:
                yield "its name is not valid"
            if self._tables.entry(place) != node.id:
                yield "its directory does not list it"
            elif node.is_dir and not self._reaches_root(node):
                yield "it cannot be reached from the root"
        try:
            self._check_content(node.content or ())
        except OSError as error:
            yield describe(error)

    def _reaches_root(self, directory: Node) -> bool:
        seen: set[int] = set()
        node: Node | None = directory
        while node and node.links and node.id not in seen and node.id not in self._reached:
            seen.add(node.id)
            node = self._tables.node(node.links[0][0])
        if is_reached := node is not None and node.id in self._reached:
            self._reached |= seen
        return is_reached

    def _check_content(self, extents: tuple[Extent, ...]) -> None:
        if not self._tables.holds(extents) or any(extent.chunk in self._bad_chunks for extent in extents):
            raise Damaged("its content is damaged or missing")
        for extent in filter(manifest.is_page, extents):
            if extent.chunk in self._sound_pages:
                continue
            location = self._tables.locate(extent.chunk)
            assert location
            self._check_content(manifest.read_page(extent.chunk, self._volume.packs.verified(extent.chunk, location)))
            self._sound_pages.add(extent.chunk)

    def _history_problems(self) -> Iterator[tuple[bytes | None, str]]:
        tables = self._tables
        for node_id, row in tables.history.all_versions():
            node = tables.last_known(node_id)
            if node is None or node.version != row.version or not tables.node(node_id):
                try:
                    self._check_content(row.content)
                except OSError:
                    path = tree.path_of(tables.last_known, node.links[0]) if node else None
                    yield path, "an earlier version is damaged or missing"

    def _log_problems(self) -> Iterator[tuple[bytes | None, str]]:
        """The last word of the log on each object must be what the tree holds."""
        differing: set[int] = set()
        previous = None
        for seq, entry, _ in self._tables.log_after(0):
            self.report.log_entries += 1
            if previous is not None and seq != previous + 1:
                yield None, f"the log jumps from {previous} to {seq}"
            previous = seq
            for node in entry.delta.nodes:
                if self._tables.node(node.id) == (node if node.links else None):
                    differing.discard(node.id)
                else:
                    differing.add(node.id)
        for node_id in sorted(differing):
            yield None, f"the tree and the log disagree about object {node_id}"
