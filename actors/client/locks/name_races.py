"""Two laptops that make a lock file or a database at the same moment get two files, where one disk would give one.

The server gives the name to the first. While the second is still empty, its programs can go over to the first, as if
their `open` had found it. That is done at their first lock, which has to wait for the server anyway.
"""

import contextlib
import os
from dataclasses import dataclass

from roamfs.actors.client.files.open_file import OpenFile
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.sync_waits import SyncWaits
from roamfs.storage.conflicts.names import is_copy_name
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Remove


@dataclass(frozen=True, kw_only=True, slots=True)
class NameRaces:
    change_log: ChangeLog
    feed: ChangeFeed
    files: OpenFiles
    waits: SyncWaits

    async def await_outcome(self, file: OpenFile) -> None:
        """Give the server a moment to say who has the name."""
        place = _wanted_place(file)
        if place:
            await self.waits.send_changes_to(file.node.id)
            with contextlib.suppress(OSError):
                await self.feed.retry_on_miss(lambda: self._occupant(place))

    def give_way(self, file: OpenFile) -> OpenFile | None:
        """If it has lost its name, remove it and return the file that won. Its handles must go there at once."""
        place = _wanted_place(file)
        view = self.change_log.view
        if not (place and view.knows(place) and _was_displaced(file, place)):
            return None
        winner = view.peek(view.entry(place))
        if winner is None:  # it has been removed already, which on one disk would have left the program with no name
            self._remove(file)
            return None
        if not winner.is_file or winner.id == file.node.id:
            return None
        joined = self.files.current.get(winner.id) or self.files.new_file(winner)
        if file.made_with & os.O_TRUNC and joined.content.size:  # its program counts on an empty file
            return None
        self._remove(file)
        self.files.current[winner.id] = joined
        return joined

    def _remove(self, file: OpenFile) -> None:
        """As if another laptop had, so that anything that is still written to it is kept."""
        if not file.superseded:  # else the server has dropped it, as equal to the winner
            removal = Remove(file.node.ctime_ns, file.node.id, file.place, file.node.version)
            with self.change_log.as_external():
                self.change_log.submit(removal, ends_draft=file.key)
        file.give_up_changes()

    def _occupant(self, place: Place) -> Node | None:
        view = self.change_log.view
        node = view.entry(place)
        return view.known(node) if node else None


def _wanted_place(file: OpenFile) -> Place | None:
    """Where it was made, if another file there would still do as well."""
    is_untouched = not (file.content.size or file.content.lock.locked() or file.unlinked)
    return file.made_at if is_untouched and not file.made_with & os.O_EXCL else None


def _was_displaced(file: OpenFile, place: Place) -> bool:
    """By the server, and not by a rename."""
    if file.superseded:
        return not file.is_outdated
    return file.place[1] != place[1] and is_copy_name(file.place[1])
