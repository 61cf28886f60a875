"""The patterns that a bridged folder's own `.roamfsignore` files give. Every call may block."""

import os
import stat

from roamfs.storage import limits
from roamfs.storage.bridge.entries import split
from roamfs.storage.bridge.folder import Folder, stamp_at
from roamfs.storage.local.patterns import IGNORE_FILE, Rules


class FolderRules:
    """For one scan. A file is read only when there is a new name under it."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._known: dict[bytes, Rules] = {}

    def of(self, directory: bytes) -> Rules:
        if directory not in self._known:
            parent, name = split(directory)
            rules = self.of(parent).inside(name) if directory else Rules()
            self._known[directory] = rules if rules.is_matched else rules.with_file(self._read(directory))
        return self._known[directory]

    def _read(self, directory: bytes) -> bytes:
        with self._folder.directory(directory) as fd:
            stamp = stamp_at(fd, IGNORE_FILE)
            if not (stamp and stamp.kind == stat.S_IFREG):
                return b""
            with os.fdopen(os.open(IGNORE_FILE, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=fd), "rb") as file:
                return file.read(limits.IGNORE_FILE_BYTES + 1)
