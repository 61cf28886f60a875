"""The uploads in progress on one connection. Each priority has its own slots, for small files and for large."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from roamfs.actors.client.writeback.announcer import Announcer
from roamfs.actors.client.writeback.backlog import Backlog, PendingChange, Stage, UploadClass
from roamfs.actors.client.writeback.uploader import Upload, Uploader
from roamfs.actors.runtime.priority import Urgency

_SLOTS = 3


@dataclass(slots=True)
class _Running:
    upload_class: UploadClass
    changes: list[PendingChange]
    task: asyncio.Task[None]


class UploadSlots:
    def __init__(
        self, backlog: Backlog, uploader: Uploader, announcer: Announcer, generation: int, wake: Callable[[], None]
    ) -> None:
        self._backlog = backlog
        self._uploader = uploader
        self._announcer = announcer
        self._generation = generation
        self._wake = wake
        self._running: list[_Running] = []

    def collect(self) -> None:
        """Note the uploads that have ended, and end those of files that were removed. Raises if one failed."""
        for running in list(self._running):
            if running.task.done():
                self._running.remove(running)
                if not running.task.cancelled():
                    running.task.result()
                    for change in running.changes:
                        self._backlog.uploaded(change)
            elif all(change.stage is Stage.OVER for change in running.changes) and not running.task.cancelling():
                running.task.cancel()

    def fill(self, group_bytes: float, due: Callable[[PendingChange], bool]) -> None:
        for upload_class in self._backlog.upload_classes():
            while sum(running.upload_class == upload_class for running in self._running) < _SLOTS:
                changes = self._backlog.take_data(upload_class, group_bytes, due)
                if not changes:
                    break
                task = asyncio.create_task(
                    self._uploader.send([p.entry.record for p in changes], self._plan(upload_class, changes))
                )
                task.add_done_callback(lambda _: self._wake())
                self._running.append(_Running(upload_class, changes, task))

    def tasks(self) -> list[asyncio.Task[Any]]:
        return [running.task for running in self._running]

    def _plan(self, upload_class: UploadClass, changes: list[PendingChange]) -> Upload:
        def progress(size_bytes: int) -> None:
            for change in changes:
                share_bytes = min(size_bytes, change.entry.data_bytes - change.done_bytes)
                change.done_bytes += share_bytes
                size_bytes -= share_bytes

        urgency = Urgency(upload_class[0])
        for change in changes:
            change.urgency = urgency
        nodes = self._announcer.carry(change.entry.record.node for change in changes)
        return Upload(
            urgency=urgency,
            generation=self._generation,
            of_small_files=upload_class[1],
            announce=nodes,
            announced=lambda: self._announcer.arrived(nodes),
            progress=progress,
            skips_unchanged=True,
            written_bytes=sum(change.entry.data_bytes for change in changes),
        )
