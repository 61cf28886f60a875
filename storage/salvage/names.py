"""Paths for salvaged files. A journal item names only a file's own folder, so the rest comes from a name cache."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from roamfs.storage import limits
from roamfs.storage.errors import Damaged, Refused
from roamfs.storage.ids import ROOT, to_key
from roamfs.storage.io import files
from roamfs.storage.io.database import Database, scan
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import MALFORMED, Node, Place

Find = Callable[[int], Node | None]
_decode = msgspec.msgpack.Decoder(Node).decode


class CachedNames:
    """A name cache that is only read. A mount may be writing it meanwhile."""

    def __init__(self, cache: Path) -> None:
        self._path = cache / "names" / "names.lmdb"
        self._database: Database | None = None

    def find(self, node: int) -> Node | None:
        """A cache that fails costs only the name of a folder, and the path then says so."""
        with contextlib.suppress(OSError, *MALFORMED):
            database = self._open()
            data = database.get(database.tables["nodes"], to_key(node)) if database else None
            return _decode(data) if data else None
        return None

    def nodes(self) -> Iterator[Node]:
        database = self._open()
        if database is None:
            raise Damaged(f"{self._path} is missing")
        malformed = 0
        with database.reading() as txn:
            for _, data in scan(txn, database.tables["nodes"], b""):
                try:
                    yield _decode(data)
                except MALFORMED:
                    malformed += 1
        if malformed:
            raise Damaged(f"{self._path} is damaged in {malformed:,} of its rows")

    def close(self) -> None:
        if self._database:
            self._database.close()
        self._database = None

    def _open(self) -> Database | None:
        if self._database is None and files.exists(self._path):
            self._database = Database(self._path, ["nodes"], readonly=True)
        return self._database


def path_of(find: Find, place: Place) -> bytes:
    """It never leads out of the folder that it is joined to. A folder whose name is unknown is called by its id."""
    parent, name = place
    if place == (ROOT, b""):
        return b"."
    names = [_usable(name)]
    seen = set()
    while parent != ROOT:
        node = find(parent)
        if node is None or not node.links or parent in seen or len(names) > limits.TREE_DEPTH:
            names.append(b"unknown-folder-%x" % parent)
            break
        seen.add(parent)
        parent, name = node.links[0]
        names.append(_usable(name))
    return b"/".join(reversed(names))


def _usable(name: bytes) -> bytes:
    try:
        tree_rules.check_name(name)
    except Refused:
        return b"invalid-name"
    return name
