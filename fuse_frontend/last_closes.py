"""Finds out which files have been closed for the last time.

`close` returns without waiting for us to hear that it was the last: the kernel only queues a RELEASE. That can be held
back by two things: reads of the same file that are in progress, and other requests that fill the background slots.
"""

from pathlib import Path

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.calls.directories import Directories
from roamfs.fuse_frontend.calls.files import Files
from roamfs.fuse_frontend.kernel.channel import Channel
from roamfs.fuse_frontend.kernel.features import SLOTS_FOR_READAHEAD
from roamfs.fuse_frontend.kernel.layouts import Opcode

_RELEASES = (Opcode.RELEASE, Opcode.RELEASEDIR)


class LastCloses:
    def __init__(self, channel: Channel, files: Files, directories: Directories, state: Path) -> None:
        self._state = state
        self._channel = channel
        self._files = files
        self._directories = directories

    async def heard(self) -> None:
        """Return once every file that was closed before this call has been released."""
        await self._channel.catch_up(_RELEASES)
        opened = self._files.opened
        in_doubt = {number for number, file in opened.items() if file.is_flushed and file.handle.file.unpublished}
        files = set(opened)
        directories = set(self._directories.opened)
        # Releases come in order. So once the slots have been freed and no older one comes, the rest are still open.
        while not in_doubt.isdisjoint(opened):
            before = len(files) + len(directories)
            await self._channel.await_reads(in_doubt, mount_table.background_slots(self._state) or SLOTS_FOR_READAHEAD)
            await self._channel.catch_up(_RELEASES)
            files &= opened.keys()
            directories &= self._directories.opened.keys()
            if len(files) + len(directories) == before:
                return
