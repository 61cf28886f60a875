"""Notes what programs do to files, while somebody is recording a trace."""

import contextlib
import stat
from collections.abc import Callable, Iterator

from roamfs.actors.client.connection.state import ForegroundWaits
from roamfs.storage.access.traces import Call, Step
from roamfs.storage.cache.view import View
from roamfs.storage.errors import InUse
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.records import Create, Link, Record, Remove, Rename
from roamfs.storage.tree.rules import path_of

_MOST_UNTAKEN = 100_000


class Recording:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.dropped = 0

    def take(self) -> list[Step]:
        steps = self.steps
        self.steps = []
        return steps


class Recorder:
    def __init__(self, view: View, foreground_waits: ForegroundWaits, now: Callable[[], float]) -> None:
        self._view = view
        self._foreground_waits = foreground_waits
        self._now = now
        self._recording: Recording | None = None
        self._last_s: float | None = None

    @contextlib.contextmanager
    def recording(self) -> Iterator[Recording]:
        if self._recording:
            raise InUse("a trace of this mount is already being recorded; stop that first")
        self._recording = Recording()
        self._last_s = None
        try:
            yield self._recording
        finally:
            self._recording = None

    def used(self, call: Call, node: Node | None, program: tuple[int, ...] = (), size_bytes: int | None = None) -> None:
        if self._recording and node and node.links:
            if node.is_dir:
                size_bytes = None
            elif size_bytes is None:
                size_bytes = node.size
            self.note(Step(call, self._path(node), size_bytes, program=program))

    def step_for(self, record: Record) -> Step | None:
        """Asked before the change, while its names still lead somewhere."""
        if not self._recording or not isinstance(record, Create | Link | Remove | Rename):
            return None
        node = self._view.peek(record.node)
        size_bytes: int | None = 0
        if node:
            size_bytes = None if node.is_dir else node.size
        if isinstance(record, Rename):
            return Step("rename", self._at(record.source), size_bytes, program=(), to=self._at(record.place))
        if isinstance(record, Link):
            return Step("write", self._at(record.place), size_bytes, program=())
        if isinstance(record, Remove):
            steps = self._recording.steps
            newest = node.links[-1] if node else record.place
            if newest != record.place and steps and steps[-1][:2] == ("write", self._at(newest)):  # git's way to rename
                return Step("rename", self._at(record.place), size_bytes, program=(), to=steps.pop().path)
            return Step("remove", self._at(record.place), size_bytes, program=())
        if stat.S_ISDIR(record.mode):
            return Step("mkdir", self._at(record.place), program=())
        return Step("write", self._at(record.place), 0, program=())

    def note(self, step: Step | None) -> None:
        """A pause is the program's own time, so waits for the server are taken out."""
        if step and (recording := self._recording):
            now_s = self._now() - self._foreground_waits.waited_s
            pause_s = 0 if self._last_s is None else max(now_s - self._last_s, 0)
            self._last_s = now_s
            if len(recording.steps) < _MOST_UNTAKEN:
                recording.steps.append(step._replace(pause_s=pause_s))
            else:
                recording.dropped += 1

    def _path(self, node: Node) -> bytes:
        return b"" if node.id == ROOT else self._at(node.links[0])

    def _at(self, place: Place) -> bytes:
        return path_of(self._view.peek, place)
