"""The uploads in progress on one connection. Each priority has its own places, for small files and for large."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from roamfs.actors.client.writeback.announcer import Announcer
from roamfs.actors.client.writeback.backlog import Backlog, Lane, Parcel, Stage
from roamfs.actors.client.writeback.uploader import Upload, Uploader
from roamfs.actors.runtime.priority import Urgency

_PLACES = 3


@dataclass(slots=True)
class _Running:
    lane: Lane
    parcels: list[Parcel]
    task: asyncio.Task[None]


class DataLane:
    def __init__(
        self, backlog: Backlog, uploader: Uploader, announcer: Announcer, generation: int, stir: Callable[[], None]
    ) -> None:
        self._backlog, self._uploader, self._announcer = backlog, uploader, announcer
        self._generation, self._stir = generation, stir
        self._running: list[_Running] = []

    def collect(self) -> None:
        """Note the uploads that have ended, and end those of files that were removed. Raises if one failed."""
        for running in list(self._running):
            if running.task.done():
                self._running.remove(running)
                if not running.task.cancelled():
                    running.task.result()
                    for parcel in running.parcels:
                        self._backlog.uploaded(parcel)
            elif all(parcel.stage is Stage.OVER for parcel in running.parcels) and not running.task.cancelling():
                running.task.cancel()

    def fill(self, group_bytes: float, due: Callable[[Parcel], bool]) -> None:
        for lane in self._backlog.lanes():
            while sum(running.lane == lane for running in self._running) < _PLACES:
                if not (parcels := self._backlog.take_data(lane, group_bytes, due)):
                    break
                task = asyncio.create_task(
                    self._uploader.send([p.entry.record for p in parcels], self._plan(lane, parcels))
                )
                task.add_done_callback(lambda _: self._stir())
                self._running.append(_Running(lane, parcels, task))

    def tasks(self) -> list[asyncio.Task[Any]]:
        return [running.task for running in self._running]

    def _plan(self, lane: Lane, parcels: list[Parcel]) -> Upload:
        def progress(size_bytes: int) -> None:
            for parcel in parcels:
                share_bytes = min(size_bytes, parcel.entry.data_bytes - parcel.done_bytes)
                parcel.done_bytes += share_bytes
                size_bytes -= share_bytes

        urgency = Urgency(lane[0])
        for parcel in parcels:
            parcel.urgency = urgency
        nodes = self._announcer.carry(parcel.entry.record.node for parcel in parcels)
        return Upload(
            urgency=urgency,
            generation=self._generation,
            of_small_files=lane[1],
            announce=nodes,
            announced=lambda: self._announcer.arrived(nodes),
            progress=progress,
            written_bytes=sum(parcel.entry.data_bytes for parcel in parcels),
        )
