"""Paths inside a volume. They start at its root, and symlinks are not followed."""

import errno
import os
from collections.abc import Sequence

from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.metadata.attributes import Attributes
from roamfs.storage.errors import Refused
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.rules import check_name

PathLike = str | bytes | os.PathLike[str]


def names_of(path: PathLike) -> list[bytes]:
    names = [name for name in os.fsencode(path).split(b"/") if name not in (b"", b".")]
    for name in names:
        check_name(name)
    return names


def show(names: Sequence[bytes]) -> str:
    return os.fsdecode(b"/".join(names)) or "the volume's root"


async def find(tree: Namespace, names: Sequence[bytes]) -> Attributes | None:
    attributes = await tree.attributes(ROOT)
    for name in names:
        if not attributes.is_dir or (found := await tree.lookup(attributes.node, name)) is None:
            return None
        attributes = found
    return attributes


async def expect(tree: Namespace, names: Sequence[bytes]) -> Attributes:
    if found := await find(tree, names):
        return found
    raise Refused(f"{show(names)} does not exist; check the name", errno.ENOENT)
