"""New files whose content is not to be had: another laptop is still writing them, or has gone before it sent any.

Their names are on the server, but are not shown, since any size would be false. A name that is not shown must not
get in a program's way either, so it is removed when that happens. If its content comes after all, it is kept.

Another laptop's git lock file is treated alike, or one that is left behind would stop git for everyone.
"""

from collections.abc import Callable

from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.metadata.announcements import Announcements
from roamfs.actors.client.metadata.open_check import OpenCheck
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage.cache.view import Unknown
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Remove


class UnfinishedFiles:
    def __init__(
        self,
        change_log: ChangeLog,
        files: OpenFiles,
        announced: Announcements,
        open_check: OpenCheck,
        now_ns: Callable[[], int],
    ) -> None:
        self._change_log = change_log
        self._view = change_log.view
        self._files = files
        self._announced = announced
        self._open_check = open_check
        self._now_ns = now_ns

    def is_hidden(self, node: Node) -> bool:
        if node.content is not None or not node.is_file:
            return self._change_log.repositories.is_foreign_lock(node)
        is_ours = node.id in self._files.current or bool(self._change_log.backlog.about(node.id))
        return not is_ours and node.id not in self._announced.previews

    def hidden_at(self, place: Place) -> Node | None:
        try:
            node = self._view.peek(self._view.entry(place))
        except Unknown:
            return None
        return node if node and self.is_hidden(node) else None

    async def pull(self, place: Place) -> bool:
        """Whether it had to. A laptop of the first release announces a file without its size."""
        node = self.hidden_at(place)
        if node is None or node.id not in self._announced or self._announced.is_given_up(node.id):
            return False
        return await self._open_check.before_open(node, to_read=False)

    async def clear_name(self, place: Place) -> bool:
        """Whether the name has come free. It does not while its writer is there, so that lock files still exclude."""
        node = self.hidden_at(place)
        if node is None or await self._open_check.has_writer(node.id):
            return False
        return self._remove(place)

    def clear_directory(self, directory: int) -> None:
        """If it looks empty, make it so."""
        places = [(directory, name) for name in self._view.names(directory)]
        if all(map(self.hidden_at, places)):
            for place in places:
                self._remove(place)

    def _remove(self, place: Place) -> bool:
        node = self.hidden_at(place)
        if node:
            self._change_log.submit(Remove(self._now_ns(), node.id, place, node.version))
        return node is not None
