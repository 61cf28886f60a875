"""Hears of changes at once, where the folder's file system tells of them. Scans find the rest."""

import errno
from collections.abc import Callable

from asyncinotify import Inotify, Mask

from roamfs.storage.bridge.folder import OWN_PREFIX, through
from roamfs.storage.logs import get_logger

_EVENTS = Mask.CREATE | Mask.DELETE | Mask.MOVE | Mask.MODIFY | Mask.ATTRIB | Mask.CLOSE_WRITE | Mask.MOVE_SELF
log = get_logger()


class Watcher:
    def __init__(self, on_change: Callable[[bytes | None], None]) -> None:
        """It is told of a directory, or of None for anywhere."""
        self._on_change = on_change
        self._paths = dict[int, bytes]()
        self._has_warned = False
        self._inotify: Inotify | None = None
        try:
            self._inotify = Inotify(cache_size=256)
        except OSError as error:
            self._warn(error)

    def watch(self, directory: int, path: bytes) -> None:
        """From the scanning thread. A directory that has moved keeps its watch, and gets its new path here."""
        try:
            if self._inotify:
                self._paths[self._inotify.add_watch(through(directory), _EVENTS).wd] = path
        except OSError as error:
            self._warn(error)

    async def run(self) -> None:
        if not self._inotify:
            return
        with self._inotify:
            async for event in self._inotify:
                if not event.watch or event.mask & (
                    Mask.UNMOUNT | Mask.MOVE_SELF
                ):  # the paths of watches may be wrong now
                    self._on_change(None)
                elif event.mask & Mask.IGNORED:
                    self._paths.pop(event.watch.wd, None)
                elif not (event.name and bytes(event.name).startswith(OWN_PREFIX)):
                    self._on_change(self._paths.get(event.watch.wd))

    def _warn(self, error: OSError) -> None:
        if not self._has_warned and error.errno in (errno.ENOSPC, errno.EMFILE):
            self._has_warned = True
            log.warning("out of inotify watches, so some changes wait for a scan; raise the limits in fs.inotify")
