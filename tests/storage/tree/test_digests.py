"""Releases compare digests with each other, so they must never change."""

from roamfs.storage.tree.digests import digest
from roamfs.storage.tree.model import Extent, Node, SharingChoice, new_root

FIELDS = 5, 0o100644, 1, 2, 3, 4, 5, ((1, b"f"),), 6, (Extent(b"\0" * 33, 7, 8),), b"", 0, 0, ((b"user.a", b"b"),)


class LaterNode(Node, frozen=True):
    added: int = 9


def test_a_digest_is_as_released_whatever_fields_a_node_gains():
    for kind in (Node, LaterNode):
        children = [(b"f", kind(*FIELDS, SharingChoice.SHARED, True)), (b"gone", None)]
        assert digest(new_root(1, 2, 3), children).hex() == "26e4d1b2739d8a12655dadbb7fcec2f5"
