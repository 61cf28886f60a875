"""A short stand-in for part of a directory, by which a laptop and its server can tell whether they agree on it."""

import operator
from collections.abc import Iterable

import msgspec
from blake3 import blake3

from roamfs.storage.tree.model import Node

DIGEST_BYTES = 16
NAMES_IN_A_RANGE = 256


# Releases compare digests with each other, so these lists never change, whatever fields a node gains.
_NODE_FIELDS = (
    *("id", "mode", "uid", "gid", "atime_ns", "mtime_ns", "ctime_ns", "links", "version", "content"),
    *("target", "rdev", "subdirs", "xattrs", "sharing", "inherits"),
)
_CONTENT_AT = _NODE_FIELDS.index("content")
_node_fields = operator.attrgetter(*_NODE_FIELDS)
_extent_fields = operator.attrgetter("chunk", "length", "offset")


def digest(directory: Node | None, children: Iterable[tuple[bytes, Node | None]]) -> bytes:
    """The directory itself counts only in its first range, since any change to a name changes it."""
    covered = _covered(directory), [(name, _covered(child)) for name, child in children]
    return blake3(msgspec.msgpack.encode(covered)).digest(DIGEST_BYTES)


def _covered(node: Node | None) -> list[object] | None:
    if node is None:
        return None
    fields = list(_node_fields(node))
    if node.content:
        fields[_CONTENT_AT] = list(map(_extent_fields, node.content))
    return fields
