"""One pass: the folder's changes go in, the server takes them, and only then do the volume's come out."""

import contextlib
import os
from collections.abc import Callable

from msgspec.structs import replace

from roamfs.actors.client.bridge.context import BridgeContext
from roamfs.actors.client.bridge.exporter import Exporter
from roamfs.actors.client.bridge.importer import Importer
from roamfs.storage.bridge import marker
from roamfs.storage.bridge.baseline import BaselineChange, Mark
from roamfs.storage.bridge.entries import BaselineEntry, split
from roamfs.storage.bridge.folder import Paused, cause_of
from roamfs.storage.bridge.writer import Writer
from roamfs.storage.cache.view import Changed


class Passes:
    def __init__(self, context: BridgeContext, watch: Callable[[int, bytes], None], *, afresh: bool) -> None:
        self.wants_afresh = afresh
        self.scope: set[bytes] | None = None  # the directories to scan; None for all
        self.news: set[BaselineEntry] = set()  # the directories to compare with the volume's
        self._is_all_news: bool | None = None  # until the first pass has looked at the cursor
        self._context = context
        self._baseline = context.baseline
        self._volume = context.volume
        self._writer = Writer(context.folder, context.baseline.identity.bridge)
        self.importer = Importer(context, watch)
        self.exporter = Exporter(context, self._writer, lambda: bool(self.news))

    def hear_folder(self, directory: bytes | None) -> None:
        if directory is None:
            self.scope = None
        elif self.scope is not None:
            self.scope.add(directory)

    def hear_volume(self, changed: Changed) -> None:
        by_node = self._baseline.by_node
        nodes = filter(None, map(self._volume.peek, changed.nodes))
        places = [*changed.places, *(link for node in nodes for link in node.links)]
        self.news.update(entry for directory, _ in places if (entry := by_node.get(directory)) and entry.is_dir)
        self.news.update(entry.parent for node in changed.nodes if (entry := by_node.get(node)) and entry.parent)
        self._is_all_news = True if changed.everything else self._is_all_news

    async def run(self) -> None:
        context = self._context
        volume = self._volume
        context.waiting = {}
        context.deletions.held = None
        try:
            await self._open()
            scope = self.scope
            self.scope = set()
            for directory in await self.importer.run(scope) if scope is None or scope else ():
                self.hear_folder(directory)
            await volume.sync()
            volume.expect_same_history()
            refused_through_ns = self._send_refused_again()
            cursor = volume.cursor
            await self._carry_out(retries_skipped=scope is None)
            is_complete = not self.news and not any(side == "folder" for side, _ in context.skipped)
            mark = Mark(cursor.epoch if cursor else None, cursor if is_complete else None, refused_through_ns)
            await context.call(self._baseline.set_mark, mark)
        except OSError:
            self.scope = None
            context.folder.close()
            raise
        context.folder.close()  # not if cancelled, since a thread may still be using it
        context.forget_settled()

    async def _open(self) -> None:
        context = self._context
        baseline = self._baseline
        folder = self._context.folder
        await context.call(folder.open)
        if not self.wants_afresh:
            await context.call(marker.check, folder, baseline.identity)
        await self._volume.sync()
        if self.wants_afresh:
            baseline.forget()
            self._volume.accept_history()
            self.wants_afresh = False
            self.scope = None
            self._is_all_news = True
        self._volume.expect_same_history()
        if baseline.unproven:
            # What a killed process changed may be only in memory, and the baseline is about to count on it.
            made_in_folder = (change for change in baseline.unproven if change.inode is not None)
            paths = (path for change in made_in_folder for path in (change.path, change.source) if path)
            self._writer.touched.update(split(path)[0] for path in paths)
            await context.call(self._writer.sync)
            await context.call(baseline.prove, self._was_made)
            self._is_all_news = True
        if not (baseline.identity.generation or baseline.identity.root):
            await context.advance_marker()
            await context.call(marker.check, folder, baseline.identity)

    async def _carry_out(self, *, retries_skipped: bool) -> None:
        context = self._context
        baseline = self._baseline
        done = self._context.done.copy()
        is_deep = self._volume.cursor != baseline.mark.cursor if self._is_all_news is None else self._is_all_news
        news = self.news
        self.news = set()
        self._is_all_news = False
        for path in [path for side, path in context.skipped if side == "folder"]:
            directory = baseline.at(split(path)[0])
            if is_deep or retries_skipped or not directory or directory in news:
                del context.skipped["folder", path]
                news |= {directory} if directory else set()
        try:
            self.news |= await self.exporter.run([baseline.root] if is_deep else news, is_deep=is_deep)
        except OSError:
            self.news = self.news | news
            self._is_all_news = self._is_all_news or is_deep
            if context.done != done:
                with contextlib.suppress(OSError):
                    await context.advance_marker()
            raise
        for side, path in context.waiting:
            if side == "folder" and (directory := baseline.at(split(path)[0])):
                self.news.add(directory)
                self.hear_folder(directory.path)  # what is in the way has to be taken first
        has_changed_folder = context.done != done or bool(self._writer.retouched)
        await context.call(self._writer.sync)
        if has_changed_folder:
            await context.advance_marker()

    def _was_made(self, change: BaselineChange) -> bool:
        if change.inode is None:
            return self._volume.has_journalled(change.seq)
        try:
            stamp = self._context.folder.stamp(change.path)
        except OSError as error:
            path = self._context.folder.path / os.fsdecode(change.path)
            raise Paused(f"cannot look at {path} ({cause_of(error)}); it goes on once that is mended") from None
        return stamp is not None and stamp.inode == change.inode

    def _send_refused_again(self) -> int:
        """The folder has the only sound copy of a version that was damaged on its way."""
        through_ns = self._baseline.mark.refused_through_ns
        refusals = [one for one in self._volume.refusals() if one.conflict_row.time_ns > through_ns]
        for entry in filter(None, (self._baseline.at(one.path) for one in refusals)):
            if not entry.is_dir:
                self._baseline.note(BaselineChange(entry.path, replace(entry.facts, digest=b"", is_doubtful=True)))
                self.hear_folder(split(entry.path)[0])
                self._context.waiting["volume", entry.path] = "the server did not take it, so it is being sent again"
        return max([through_ns, *(one.conflict_row.time_ns for one in refusals)])
