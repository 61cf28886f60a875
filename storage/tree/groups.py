"""File groups. Each member names its group, and its rank in it, in an xattr; the server keeps an index of those.

So there is no list for two laptops to disagree about, and a member that is renamed or removed needs no upkeep.
"""

import re
from typing import NamedTuple

from roamfs.storage.errors import Invalid
from roamfs.storage.ids import to_key
from roamfs.storage.tree.model import Node

ATTRIBUTE = b"user.roamfs.group"
_NAME = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}"
_VALUE = re.compile(rf"({_NAME})(?: ([0-9]{{1,19}}))?".encode())


class GroupMembership(NamedTuple):
    group: str
    rank: int

    def encode(self) -> bytes:
        return f"{self.group} {self.rank}".encode()


def check_name(group: str) -> None:
    if not re.fullmatch(_NAME, group):
        raise Invalid(f"{group!r} cannot name a group; use up to 64 letters, digits, _ . and -")


def membership_of(node: Node | None) -> GroupMembership | None:
    """A value that makes no sense names no group."""
    if node and node.xattrs and node.links and node.is_file:
        for name, value in node.xattrs:
            if name == ATTRIBUTE and (match := _VALUE.fullmatch(value)):
                return GroupMembership(match[1].decode(), int(match[2] or 0))
    return None


def index_key(node: Node | None) -> bytes | None:
    member = membership_of(node)
    return member.group.encode() + b"\0" + to_key(member.rank) + to_key(node.id) if member and node else None
