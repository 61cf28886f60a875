"""The patterns that apply in each directory, from the `.roamfsignore` files in it and above it.

Those files are read as soon as this laptop hears of them, and their text is kept in the state folder. So they still
count when the link has gone, whatever the cache has dropped.
"""

import asyncio
import contextlib
import os
from dataclasses import dataclass

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.open_file import OpenFile
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.metadata.attributes import version_of
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage import limits
from roamfs.storage.cache.state_folder import IgnoreText, StateFolder
from roamfs.storage.cache.view import Changed, Unknown, View
from roamfs.storage.errors import Refused
from roamfs.storage.ids import ROOT
from roamfs.storage.io.disk import Disk
from roamfs.storage.local.patterns import IGNORE_FILE, Rules, parse
from roamfs.storage.local.tree import is_stand_in
from roamfs.storage.tree.model import Delta, Node, Place
from roamfs.storage.tree.rules import path_of

_MOST_DIRECTORIES = 10_000
_MOST_TEXTS = 1024
_LONGEST_WAIT_S = 5
_MATCHED = Rules(is_matched=True)


@dataclass
class _Unread(Exception):
    directory: int
    file: Node


class IgnoreRules:
    def __init__(
        self, state: StateFolder, view: View, feed: ChangeFeed, files: OpenFiles, link: LinkState, disk: Disk
    ) -> None:
        self.changed = Signal()  # there is something for `refresh` or `save` to do
        self._state = state
        self._view = view
        self._feed = feed
        self._files = files
        self._link = link
        self._disk = disk
        self._texts = state.ignore_files()
        self._saved = dict(self._texts)
        self._sources = {text.node: directory for directory, text in self._texts.items()}
        self._known: dict[int, tuple[Rules, tuple[Place, ...]]] = {}  # each with where the directory was
        self._stale = dict.fromkeys(self._texts)  # directories whose file is to be looked at
        self._given_up: set[int] = set()  # those of them for which no program is to wait again
        view.base.on_name[IGNORE_FILE] = self._note_stale

    @property
    def has_work(self) -> bool:
        return bool(self._stale and self._link.connected) or self._texts != self._saved

    async def of(self, directory: int) -> Rules:
        """What cannot be had within a few seconds counts as it was last read."""
        for file in self._files.changing:
            if file.node.id in self._sources:
                self._known.clear()
        if known := self._known.get(directory):
            return known[0]
        for _ in range(limits.TREE_DEPTH):
            try:
                return self._work_out(directory, is_strict=True)
            except Unknown as unknown:
                if not await self._fetch(unknown.node, None):
                    break
            except _Unread as unread:
                if not await self._fetch(unread.directory, unread.file):
                    break
        return self.as_last_read(directory)

    def as_last_read(self, directory: int) -> Rules:
        return self._work_out(directory, is_strict=False)

    async def read(self, file: Node) -> bytes:
        """One byte more than counts, so that the parser can tell."""
        writing = self._being_written(file.id)
        content = writing.content if writing else self._files.content_of(file.content)
        return await content.read(0, min(content.size, limits.IGNORE_FILE_BYTES + 1))

    def patterns(self) -> list[tuple[bytes, str]]:
        """Each with the path of its file."""
        return [(path, line) for path, data in self._by_path() for line in parse(data).lines]

    def notice(self) -> str | None:
        for path, data in self._by_path():
            for problem in parse(data).problems:
                return f"in {os.fsdecode(path)}, {problem}; edit it"
        return None

    def hear(self, changed: Changed) -> None:
        if changed.everything or changed.merged:
            self._note_stale(*self._texts)
        for directory, name in changed.places:
            if name == IGNORE_FILE:
                self._note_stale(directory)
        for node_id in changed.nodes:
            if node_id in self._sources or node_id in self._known:
                self._hear_of(node_id, self._view.peek(node_id))

    def hear_own(self, delta: Delta) -> None:
        for directory, name, _ in delta.entries:
            if name == IGNORE_FILE:
                self._note_stale(directory)
        for node in delta.nodes:
            self._hear_of(node.id, node)

    async def refresh(self) -> None:
        for directory in list(self._stale):
            self._stale.pop(directory, None)
            try:
                await self._load(directory)
            except Refused:  # it has gone
                self._forget_text(directory)
            except OSError:
                self._stale[directory] = None
                continue
            self._given_up.discard(directory)

    async def save(self) -> None:
        """One at a time."""
        if self._texts != self._saved:
            texts = dict(self._texts)
            await self._disk.run(self._state.save_ignore_files, texts)
            self._saved = texts

    def _hear_of(self, node_id: int, node: Node | None) -> None:
        if node_id in self._sources:
            self._note_stale(self._sources[node_id])
        elif (known := self._known.get(node_id)) and (node is None or node.links != known[1]):
            del self._known[node_id]
            if node is None or node.links:  # it has moved, with all under it
                self._known.clear()

    def _note_stale(self, *directories: int) -> None:
        self._known.clear()
        self._given_up.difference_update(directories)
        self._stale.update(dict.fromkeys(directories))
        self.changed.fire()

    def _work_out(self, directory: int, *, is_strict: bool) -> Rules:
        view = self._view
        if len(self._known) >= _MOST_DIRECTORIES:
            self._known.clear()
        below: list[Node] = []
        while directory not in self._known:
            node = view.known(directory) if is_strict else view.peek(directory)
            if node and node.id in view.local.nodes and not is_stand_in(node):
                rules = _MATCHED
                break
            if not (node and node.links) or len(below) > limits.TREE_DEPTH:
                rules = Rules().with_file(self._last_text(ROOT)).inside(b"?")
                break
            below.append(node)
            if node.id == ROOT:
                rules = Rules()
                break
            directory = node.links[0][0]
        else:
            rules = self._known[directory][0]
        for node in reversed(below):
            if node.id != ROOT:
                rules = rules.inside(node.links[0][1])
            if not rules.is_matched:
                rules = rules.with_file(self._text_in(node.id) if is_strict else self._last_text(node.id))
            if is_strict:
                self._known[node.id] = rules, node.links
        return rules

    def _text_in(self, directory: int) -> bytes:
        child = self._view.entry((directory, IGNORE_FILE))
        file = self._view.known(child) if child else None
        if file is None or not file.is_file:
            self._forget_text(directory)
            return b""
        self._sources[file.id] = directory
        text = self._texts.get(directory)
        has_content = file.content is not None or self._being_written(file.id)
        if has_content and not (text and (text.node, text.version) == (file.id, self._version_of(file))):
            raise _Unread(directory, file)
        return self._last_text(directory)

    def _last_text(self, directory: int) -> bytes:
        return self._texts[directory].data if directory in self._texts else b""

    def _forget_text(self, directory: int) -> None:
        if text := self._texts.pop(directory, None):
            self._sources.pop(text.node, None)

    def _being_written(self, node_id: int) -> OpenFile | None:
        """A mount hears of the last close only after the program has gone on."""
        file = self._files.current.get(node_id)
        return file if file and file.unpublished and not file.is_blank else None

    def _version_of(self, file: Node) -> int:
        if writing := self._being_written(file.id):
            return writing.attributes().ctime_ns + writing.content.size
        return version_of(file)

    async def _fetch(self, directory: int, file: Node | None) -> bool:
        """For a program that is waiting. Whether it worked."""
        if directory in self._given_up or not (file or self._link.connected):
            return False
        with contextlib.suppress(OSError):
            async with asyncio.timeout(_LONGEST_WAIT_S):
                await self._load(directory)
            return True
        self._note_stale(directory)
        self._given_up.add(directory)
        return False

    async def _load(self, directory: int) -> None:
        def look() -> None:
            if self._view.known(directory).links:
                self._text_in(directory)
            else:
                self._forget_text(directory)

        try:
            await self._feed.retry_on_miss(look)
        except _Unread as unread:
            file = unread.file
            text = IgnoreText(file.id, self._version_of(file), await self.read(file))
            self._forget_text(next(iter(self._texts)) if len(self._texts) >= _MOST_TEXTS else directory)
            self._texts[directory] = text
            self._sources[file.id] = directory
            self.changed.fire()

    def _by_path(self) -> list[tuple[bytes, bytes]]:
        return sorted((path_of(self._view.peek, (at, IGNORE_FILE)), text.data) for at, text in self._texts.items())
