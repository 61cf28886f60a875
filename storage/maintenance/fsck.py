"""Checks a volume's tree, log and chunks against each other, on one snapshot, so a server may be running."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec

from roamfs.storage.content import manifest
from roamfs.storage.content.packs import Packs
from roamfs.storage.errors import Damaged, Refused, describe
from roamfs.storage.ids import ROOT
from roamfs.storage.tree import groups
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Extent, Node
from roamfs.storage.volume.tables import Tables
from roamfs.storage.volume.volume import Volume

_MOST_PROBLEMS = 1000
_MOST_PACKS_NAMED = 20
Problem = tuple[bytes | None, str]  # a path, and what is wrong


@dataclass
class Report:
    nodes: int = 0
    log_entries: int = 0
    chunks: int = 0
    problems: list[Problem] = field(default_factory=list)
    suspects: list[bytes] = field(default_factory=list)  # chunks whose marks of damage are not as they were found
    absent_packs: int = 0
    damaged_chunks: int = 0


def check(volume: Volume) -> Report:
    with volume.guard(to_collect=False), volume.reading() as tables:
        checker = _Checker(tables, volume.packs)
        return checker.gather(checker.problems())


def check_tree(tables: Tables) -> Report:
    """All but the chunks' bytes."""
    checker = _Checker(tables, None)
    return checker.gather(checker.problems_of_tables())


class _Checker:
    def __init__(self, tables: Tables, packs: Packs | None) -> None:
        self._tables = tables
        self._packs = packs
        self._bad_chunks: set[bytes] = set()
        self._sound_pages: set[bytes] = set()  # versions of a big file share most of theirs
        self._reached = {ROOT}
        self.report = Report()

    def gather(self, problems: Iterator[Problem]) -> Report:
        found = self.report.problems
        try:
            found += itertools.islice(problems, _MOST_PROBLEMS)
            if len(found) == _MOST_PROBLEMS:
                found.append((None, "there may be more; the check stopped here"))
        except msgspec.DecodeError as error:
            found.append((None, f"a table holds a malformed value ({error})"))
        return self.report

    def problems(self) -> Iterator[Problem]:
        yield from self._pack_problems()
        yield from self.problems_of_tables()
        if self._bad_chunks:
            yield None, f"damaged or missing chunks: {len(self._bad_chunks)}"

    def problems_of_tables(self) -> Iterator[Problem]:
        yield from self._tree_problems()
        yield from self._history_problems()
        yield from self._log_problems()

    def _pack_problems(self) -> Iterator[Problem]:
        assert self._packs
        marks = self._tables.packs
        unexplained: set[int] = set()  # packs with a bad chunk that has no mark
        for chunk_id, location in self._tables.all_chunks():
            self.report.chunks += 1
            is_bad = self._packs.sound(chunk_id, location) is None
            if is_bad:
                self._bad_chunks.add(chunk_id)
            if is_bad != marks.is_damaged(chunk_id):
                self.report.suspects.append(chunk_id)
                unexplained.add(location.pack)
        absent = self._packs.absent(unexplained)
        self.report.damaged_chunks = len(self._bad_chunks)
        self.report.absent_packs = len(absent)
        for pack in absent[:_MOST_PACKS_NAMED]:
            yield None, f"{self._packs.path(pack)} is missing"

    def _tree_problems(self) -> Iterator[Problem]:
        tables = self._tables
        subdirs = Counter[int]()
        if tables.node(ROOT) is None:
            yield None, "the root directory is missing"
        for place, child_id in tables.all_entries():
            child = tables.node(child_id)
            parent = tables.node(place[0])
            if child is None or place not in child.links:
                yield tree_rules.path_of(tables.node, place), "the name leads to no object"
            elif parent is None or not parent.is_dir:
                yield tree_rules.path_of(tables.node, place), "its directory is missing"
            elif child.is_dir:
                subdirs[parent.id] += 1
        used_bytes = 0
        group_keys = set[bytes | None]()
        for node in tables.all_nodes():
            self.report.nodes += 1
            used_bytes += node.counted_bytes
            group_keys.add(groups.index_key(node))
            for problem in self._node_problems(node, subdirs[node.id]):
                yield (tree_rules.path_of(tables.node, node.links[0]) if node.links else None), problem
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
                tree_rules.check_name(place[1])
            except Refused:
                yield "its name is not valid"
            if self._tables.entry(place) != node.id:
                yield "its directory does not list it"
            elif node.is_dir and not self._reaches_root(node):
                yield "it cannot be reached from the root"
        try:
            self._check_content(node.content or ())
        except Damaged as error:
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
        if not self._tables.indexes(extents) or any(extent.chunk in self._bad_chunks for extent in extents):
            raise Damaged("its content is damaged or missing")
        for extent in filter(manifest.is_page, extents):
            if self._packs is None or extent.chunk in self._sound_pages:
                continue
            location = self._tables.locate(extent.chunk)
            assert location
            self._check_content(manifest.read_page(extent.chunk, self._packs.verified(extent.chunk, location)))
            self._sound_pages.add(extent.chunk)

    def _history_problems(self) -> Iterator[Problem]:
        tables = self._tables
        for node_id, row in tables.history.all_versions():
            node = tables.last_known(node_id)
            if node is None or node.version != row.version or not tables.node(node_id):
                try:
                    self._check_content(row.content)
                except Damaged:
                    path = tree_rules.path_of(tables.last_known, node.links[0]) if node else None
                    yield path, "an earlier version is damaged or missing"

    def _log_problems(self) -> Iterator[Problem]:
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
