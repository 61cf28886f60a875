"""Changing a program takes away its right to run as its owner. Newer kernels leave that to the file system."""

import stat

from roamfs.actors.client import Client, Handle
from roamfs.fuse_frontend.kernel.device import Device


def without_set_id(mode: int) -> int:
    """A set-group-id bit means something else on a file that its group cannot run, and stays."""
    if mode & stat.S_IXGRP:
        return mode & ~(stat.S_ISUID | stat.S_ISGID)
    return mode & ~stat.S_ISUID


class SetIdBits:
    def __init__(self, client: Client, device: Device) -> None:
        self._tree = client.tree
        self._device = device

    async def clear(self, handle: Handle, inode_number: int) -> None:
        mode = handle.file.node.mode
        if without_set_id(mode) != mode:
            await self._tree.set_attributes(handle, mode=without_set_id(mode))
            self._device.invalidate_attributes(inode_number)
