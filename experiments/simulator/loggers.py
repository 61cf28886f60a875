"""Jobs that write logs and keep them open, and people on other laptops who watch those."""

import asyncio
import os
import random
from collections.abc import Mapping
from dataclasses import dataclass, field

from roamfs.actors.client import Client, Handle
from roamfs.experiments.simulator.oracle import Violation
from roamfs.experiments.simulator.presence import Presence
from roamfs.experiments.world import Laptop

FOLDER = b"jobs"
_KEPT_AFTER_S = 5
_ON_DISK_AFTER_S = 10
_SEEN_AFTER_S = 10
_CALM_S = 30  # after an absence, there may be a backlog


@dataclass(eq=False)
class Log:
    path: bytes
    writer: "Logger"
    data: bytes = b""
    sizes: list[tuple[float, int]] = field(default_factory=list)  # after each write, with its time
    promised_bytes: int = 0
    has_ended: bool = False

    def size_at(self, time_s: float) -> int:
        return max((size for written_s, size in self.sizes if written_s <= time_s), default=0)


class Logger:
    def __init__(self, laptop: Laptop, presence: Presence, logs: list[Log], rng: random.Random) -> None:
        self._laptop = laptop
        self._presence = presence
        self._logs = logs
        self._rng = rng
        self._now = asyncio.get_running_loop().time
        self._writing: tuple[Log, Handle] | None = None
        self._watching: dict[Log, tuple[Handle, int]] = {}  # each with how much it has read

    def note_death(self, *, power_loss: bool) -> None:
        if self._writing:
            log, _ = self._writing
            log.promised_bytes = log.size_at(self._now() - (_ON_DISK_AFTER_S if power_loss else _KEPT_AFTER_S))
            log.has_ended = True
        self._writing = None
        self._watching = {}

    async def close(self) -> None:
        for handle, _ in self._watching.values():
            await handle.close()
        if self._writing:
            log, handle = self._writing
            await handle.close()
            log.promised_bytes = len(log.data)
        self._writing = None
        self._watching = {}

    async def log(self) -> object:
        """It is a log by its name, by how it is opened, or only by being new and slow."""
        if self._writing is None:
            ending, flags = self._rng.choice([(b".log", 0), (b"", os.O_APPEND), (b"", 0)])
            name = b"%s-%.6f%s" % (self._laptop.name.encode(), self._now(), ending)
            folder = await self._laptop.client.stat(FOLDER)
            handle = await self._laptop.client.tree.create(folder.node, name, flags=flags)
            self._writing = Log(FOLDER + b"/" + name, self), handle
            self._logs.append(self._writing[0])
        log, handle = self._writing
        for _ in range(self._rng.choice([1, 1, 4])):
            line = self._rng.randbytes(self._rng.choice([20, 20, 700, 20_000])).replace(b"\0", b"\1")
            offset = len(log.data)
            log.data += line
            try:
                await handle.write(offset, line)
            except OSError:
                log.data = log.data[:offset]
                raise
            log.sizes.append((self._now(), len(log.data)))
            await asyncio.sleep(self._rng.choice([0, 0.5, 3, 7]))
        return log.path, len(log.data)

    async def watch(self, *, has_sound_disks: bool) -> object:
        """As `tail -f`, with one handle."""
        if not self._logs:
            return None
        log = self._rng.choice(self._logs[-3:])
        due_bytes = log.size_at(self._now() - _SEEN_AFTER_S) if has_sound_disks and self._should_see(log) else 0
        if log not in self._watching:
            folder = await self._laptop.client.stat(FOLDER)
            found = await self._laptop.client.tree.lookup(folder.node, log.path.rpartition(b"/")[2])
            if found is None and due_bytes:
                raise Violation(f"{self._laptop.name} does not see {log.path!r}")
            if found is None:
                return None
            self._watching[log] = await self._laptop.client.tree.open(found.node), 0
        handle, read_bytes = self._watching[log]
        data = await handle.read(0, 1 << 30)
        if has_sound_disks and not (log.data.startswith(data) and len(data) >= max(read_bytes, due_bytes)):
            raise Violation(f"{self._laptop.name} reads {len(data)} bytes of {log.path!r}, where {due_bytes} are due")
        if log in self._watching:
            self._watching[log] = handle, len(data)
        return log.path, len(data), "due" if due_bytes else "early"

    def _should_see(self, log: Log) -> bool:
        since_s = self._now() - _CALM_S
        are_here = all(one._presence.longest_absence_s(since_s) < 0 for one in (self, log.writer))
        return are_here and not log.has_ended and log.writer._laptop.options.writeback != "logged"


async def check_logs(client: Client, logs: list[Log], contents: Mapping[bytes, bytes]) -> None:
    for log in logs:
        data = contents.get(log.path, b"")
        if not log.data.startswith(data) or len(data) < log.promised_bytes:
            raise Violation(f"{log.path!r} has {len(data)} bytes, of {log.promised_bytes} that were promised")
        if data and len(await client.history(log.path)) > 1:
            raise Violation(f"the steps of {log.path!r} are more than one entry in its history")
