"""The Python API: one laptop, without a mount."""

import asyncio
import contextlib
import errno
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from roamfs.actors.client.activity.log_reader import Watch
from roamfs.actors.client.activity.notices import Notice
from roamfs.actors.client.api.evict import Evicted
from roamfs.actors.client.api.ignoring import LocalName
from roamfs.actors.client.api.locks import Lease
from roamfs.actors.client.api.path_status import PathStatus
from roamfs.actors.client.api.status import Status
from roamfs.actors.client.config.options import Options
from roamfs.actors.client.connection.enrolment import Dialler, enrol
from roamfs.actors.client.connection.past_dialler import PastDialler, member_for_view
from roamfs.actors.client.files import paths
from roamfs.actors.client.files.paths import PathLike, names_of
from roamfs.actors.client.files.trace_recorder import Recording
from roamfs.actors.client.history.conflict_resolver import Choice
from roamfs.actors.client.history.point_in_time import Restored
from roamfs.actors.client.history.restorer import Version
from roamfs.actors.client.laptop import Laptop, build
from roamfs.actors.client.metadata.attributes import Attributes
from roamfs.actors.client.pins.pins import PinStatus
from roamfs.actors.client.prefetch.prefetcher import PrefetchRequest
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.wire.invite import Invite
from roamfs.actors.wire.transport import Transport
from roamfs.actors.wire.websocket import WebSocketTransport
from roamfs.storage import limits
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.cache.view import Changed
from roamfs.storage.conflicts.model import Conflict
from roamfs.storage.errors import Invalid, Refused, Unreachable, refused
from roamfs.storage.ids import ROOT
from roamfs.storage.io.disk import Buffer
from roamfs.storage.times import When, time_of
from roamfs.storage.tree.changes import Change
from roamfs.storage.tree.rules import path_of

if TYPE_CHECKING:
    from roamfs.actors.client.bridge.bridge import Bridge

_FIRST_CONTACT_S = 2
_ANY_NAME = b"_"  # a small directory comes back whole, so the root is then usable offline
_LONGEST_LOCK_BYTES = 4096


class Client:
    def __init__(self, laptop: Laptop) -> None:
        self._laptop = laptop
        self.state_path = laptop.state.path
        self.tree = laptop.namespace
        self.devices = laptop.devices
        self.file_locks = laptop.file_locks

    @classmethod
    @contextlib.asynccontextmanager
    async def start(
        cls,
        state: str | os.PathLike[str],
        invite: str | None = None,
        options: Options | None = None,
        *,
        at: When | None = None,
        transport: Transport | None = None,
        env: Environment | None = None,
    ) -> AsyncIterator["Client"]:
        """Run a laptop on a state folder. The invite, and the server, are needed the first time only.

        With `at`, it is a read-only view of the volume as it was then, and the laptop itself may be running too.
        """
        options = options or Options()
        transport = transport or WebSocketTransport()
        env = env or Environment()
        folder = StateFolder(env.disk, Path(state).absolute())
        parsed = Invite.parse(invite) if invite else None
        async with contextlib.AsyncExitStack() as closing:
            if at is None:
                closing.callback(folder.claim().release)
                member = await enrol(folder, parsed, options.name, transport, env.rng)
                dialler = Dialler(member, folder, transport, env)
            else:
                at_ns = time_of(at, env.clock.now_ns())
                member = await member_for_view(folder, parsed, options.name, transport, env.rng)
                folder = closing.enter_context(folder.view_folder())
                dialler = PastDialler(member, folder, transport, env, at_ns)
                await dialler.check()
            client = cls(await build(dialler, folder, options, env, closing))
            await client._first_contact()
            yield client

    async def stat(self, path: PathLike) -> Attributes:
        """Paths start at the volume's root. Symlinks are not followed."""
        return await paths.expect(self.tree, names_of(path))

    async def read_file(self, path: PathLike) -> bytes:
        try:
            handle = await self.tree.open((await self.stat(path)).node)
        except OSError as error:
            if error.errno != errno.ESTALE:
                raise
            handle = await self.tree.open((await self.stat(path)).node)  # another file has just taken the name
        async with handle:
            return await handle.read(0, handle.attributes().size)

    async def write_file(self, path: PathLike, data: bytes) -> None:
        *parents, name = names_of(path) or [b""]
        directory = (await self.stat(b"/".join(parents))).node
        try:
            found = await self.tree.lookup(directory, name)
        except Unreachable:
            if not self.tree.may_assume_free(directory, name):
                raise
            found = None
        flags = os.O_WRONLY | os.O_TRUNC
        opening = self.tree.open(found.node, flags) if found else self.tree.create(directory, name, flags=flags)
        async with await opening as handle:
            await handle.write(0, data)

    async def sync(self, timeout_s: float | None = None, *, with_pins: bool = True) -> None:
        """Return once the server durably holds all that was closed, and this laptop has caught up.

        With a timeout, wait that long for a server that is away. Without one, fail as soon as it is.
        """
        await self._laptop.synchroniser.sync(timeout_s, with_pins=with_pins)

    async def sent(self, timeout_s: float | None = None) -> bool:
        """Whether the server came to hold all that was closed, in that time. Unlike `sync`, it flushes nothing."""
        change_log = self._laptop.change_log
        seq = change_log.journal.last_seq
        return await change_log.changed.until(lambda: change_log.is_confirmed_through(seq), timeout_s)

    async def catch_up(self) -> None:
        """Return once this laptop has heard of all that the server holds. It costs one small, urgent call."""
        await self._laptop.feed.catch_up()

    def lock(self, path: PathLike, timeout_s: float | None = None) -> contextlib.AbstractAsyncContextManager[Lease]:
        """Exclude other holders from a path, which need not exist. Syncs on entering and before leaving."""
        names = names_of(path)
        if sum(len(name) + 1 for name in names) > _LONGEST_LOCK_BYTES:
            raise refused(errno.ENAMETOOLONG)
        return self._laptop.locks.hold(b"/".join(names), timeout_s)

    def status(self) -> Status:
        return self._laptop.status_source.status()

    def being_written(self, *, with_local: bool = False) -> list[bytes]:
        """Paths of open files with changes that are not yet a version."""
        files = self._laptop.files.changing if with_local else self._laptop.files.changing_shared()
        peek = self._laptop.view.peek
        return [path_of(peek, file.node.links[0]) for file in files if file.node.links]

    async def log(
        self, path: PathLike = "", since_ns: int | None = None, *, limit: int = limits.LISTED_CHANGES
    ) -> list[Change]:
        """Who changed what under a path, newest first."""
        return await self._laptop.log_reader.log(names_of(path), since_ns, limit)

    def watch(self, path: PathLike = "") -> Watch:
        """For `async for`: the changes under a path, from the last that this laptop had heard of at this call."""
        return self._laptop.log_reader.watch(names_of(path))

    async def notices(self) -> list[Notice]:
        """Wait for conflicts, refused changes or lost files that this laptop has not told of yet."""
        return await self._laptop.notices.take()

    def conflicts(self) -> list[Conflict]:
        """The volume's, as last heard."""
        return self._laptop.conflicts.items()

    def is_mine(self, conflict: Conflict) -> bool:
        """Whether this laptop is the one that came late."""
        return self._laptop.conflicts.is_mine(conflict.conflict_row)

    async def refresh_conflicts(self) -> None:
        """Ask the server, if it is there: the paths in the list may have been renamed."""
        if self._laptop.link.connected:
            with contextlib.suppress(OSError):
                await self._laptop.conflicts.refresh()

    async def clear_conflicts(self) -> None:
        """Empty the list, for all laptops. The copies stay where they are."""
        conflict_rows = [conflict.conflict_row for conflict in self.conflicts()]
        self._laptop.conflicts.dismiss(conflict_rows, self._laptop.env.clock.now_ns())
        await self.fsync()

    async def resolve(self, path: PathLike, keep: Choice) -> None:
        """A folder stands for all the conflicts under it."""
        path = b"/".join(names_of(path))
        if not any(path in (conflict.path, conflict.copy) for conflict in self.conflicts()):
            await self.refresh_conflicts()
        try:
            await self._laptop.resolver.resolve(names_of(path), keep)
        finally:
            await self.fsync()

    async def history(self, path: PathLike) -> list[Version]:
        versions = await self._laptop.restorer.history(names_of(path))
        if not versions and self._laptop.view.is_local((await self.stat(path)).node):
            raise Invalid(f"{os.fsdecode(path)} is local-only, so it has no history; share it to get one")
        return versions

    async def restore(self, path: PathLike, version: int | None = None, to: PathLike | None = None) -> int:
        """Returns how many things came back."""
        self._expect_present()
        with self._laptop.change_log.as_external():
            target = names_of(path if to is None else to)
            restored = await self._laptop.restorer.restore(names_of(path), version, target)
        await self.fsync()
        return restored

    async def restore_at(
        self, *wanted: PathLike, at: When, to: PathLike | None = None, dry_run: bool = False
    ) -> Restored:
        """Put files and folders back as the server had them at that time. What has been added since goes."""
        self._expect_present()
        laptop = self._laptop
        sources = [tuple(names_of(path)) for path in wanted]
        target = None if to is None else tuple(names_of(to))
        time_ns = time_of(at, laptop.env.clock.now_ns())
        with laptop.change_log.as_external():
            return await laptop.point_in_time.restore(sources, time_ns, target, dry_run=dry_run)

    async def pin(self, path: PathLike, *, wait: bool = False, device: PathLike | None = None) -> PinStatus:
        if device is None:
            pinned = await self._laptop.pins.add(names_of(path), wait=wait)
        else:
            pinned = await self.devices.pin(device, names_of(path), wait=wait)
        await self._laptop.checkpoint.persist()
        return pinned

    async def unpin(self, path: PathLike, *, device: PathLike | None = None) -> None:
        if device is None:
            await self._laptop.pins.remove(names_of(path))
        else:
            await self.devices.unpin(device, names_of(path))

    def pins(self, device: PathLike | None = None) -> list[PinStatus]:
        return self._laptop.pins.listing() if device is None else list(self.devices.pins(device))

    async def ignore(self, path: PathLike, *, remove_from_server: bool = False) -> bool:
        """Add a pattern that keeps the path on the laptop that makes it. Returns whether the server has it already."""
        is_on_server = await self._laptop.ignoring.add(names_of(path), removes_from_server=remove_from_server)
        await self.fsync()
        return is_on_server

    async def ignore_common(self) -> None:
        await self._laptop.ignoring.add_common()
        await self.fsync()

    async def unignore(self, path: PathLike) -> int:
        """Share the path from now on, with what this laptop has there. Returns how many files that was."""
        shared = await self._laptop.ignoring.undo(names_of(path))
        await self.fsync()
        return shared

    async def ignore_patterns(self) -> list[tuple[bytes, str]]:
        """Those that this laptop has heard of, each after the path of its file."""
        await self._laptop.ignoring.rules.of(ROOT)
        await self._laptop.ignoring.rules.refresh()
        return self._laptop.ignoring.rules.patterns()

    def local_only(self) -> list[LocalName]:
        return self._laptop.ignoring.listing()

    async def evict(self, path: PathLike) -> Evicted:
        return await self._laptop.evictor.evict(names_of(path))

    async def path_status(self, path: PathLike) -> PathStatus:
        return await self._laptop.inspector.status(names_of(path))

    async def prefetch(self, *wanted: PathLike, wait: bool = False) -> None:
        """Fetch files and folders once, behind all other traffic, as far as the cache has room."""
        found = [(await self.stat(path)).node for path in wanted]
        nodes = list(filter(None, map(self._laptop.view.peek, found)))
        await self._laptop.prefetcher.ask(PrefetchRequest(nodes, wait, self._laptop.checkpoint.persist))

    async def add_to_group(self, group: str, *members: PathLike) -> int:
        """A folder stands for the files now under it. Returns how many files that was."""
        added = await self._laptop.groups.add(group, list(map(names_of, members)))
        await self.fsync()
        return added

    async def remove_from_group(self, group: str, *members: PathLike) -> int:
        removed = await self._laptop.groups.remove(group, list(map(names_of, members)))
        await self.fsync()
        return removed

    async def groups(self) -> dict[str, int]:
        """Each with its number of files."""
        return await self._laptop.groups.listing()

    async def group_members(self, group: str) -> list[bytes]:
        return [member.path for member in await self._laptop.groups.members(group)]

    def space(self) -> tuple[int, int]:
        """Free and total bytes: the server's or the quota's, as last heard, or else this laptop's."""
        space = self._laptop.feed.space
        if space is None:
            free_bytes = max(self._laptop.disk_budget.disk_space()[0], 0)
            return free_bytes, free_bytes + self._laptop.disk_budget.used_bytes
        left_bytes = self._laptop.quota.left_bytes()
        if left_bytes is not None:
            return max(min(left_bytes, space.free_bytes, space.total_bytes), 0), space.total_bytes
        return max(space.free_bytes - self._laptop.change_log.backlog.data_bytes, 0), space.total_bytes

    async def fsync(self, *, with_open_files: bool = False) -> None:
        """Make every change to names and attributes so far survive power loss on this laptop."""
        if with_open_files:
            await self._laptop.files.draft_all()
        await self._laptop.change_log.make_durable()

    async def read_chunks(self, wanted: Sequence[bytes]) -> dict[bytes, Buffer]:
        """By id, from wherever they are. Raises unless all can be had."""
        return await self._laptop.reader.read(wanted)

    def recording(self) -> contextlib.AbstractContextManager[Recording]:
        return self._laptop.recorder.recording()

    def bridge(
        self, folder: Path, poll_s: float, settle_s: float, *, afresh: bool
    ) -> "AbstractAsyncContextManager[Bridge]":
        from roamfs.actors.client.bridge.bridge import Bridge
        from roamfs.actors.client.bridge.volume import BridgeParts

        laptop = self._laptop
        parts = BridgeParts(
            state=laptop.state,
            env=laptop.env,
            dialler=laptop.dialler,
            link=laptop.link,
            feed=laptop.feed,
            change_log=laptop.change_log,
            files=laptop.files,
            ignore_rules=laptop.ignoring.rules,
            quota=laptop.quota,
            reserver=laptop.reserver,
            conflicts=laptop.conflicts,
            watchers=laptop.watchers,
            sync=laptop.synchroniser.sync,
        )
        return Bridge.running(parts, folder, poll_s, settle_s, afresh=afresh)

    def subscribe(
        self,
        watcher: Callable[[Changed], None],
        caught_up: Callable[[], Awaitable[object]] | None = None,
        closes_heard: Callable[[], Awaitable[None]] | None = None,
        writes_heard: Callable[[int], Awaitable[object]] | None = None,
    ) -> None:
        """Have `watcher` called when other laptops' changes alter what this one sees.

        `caught_up` awaits its work. `sync` first awaits `closes_heard`, which closes the handles of all closed files.
        `writes_heard` passes on what programs have written to a file through mappings.
        """
        self._laptop.watchers.add(watcher, caught_up, closes_heard, writes_heard)

    def _expect_present(self) -> None:
        if self._laptop.dialler.at_ns is not None:
            raise Refused("this mount shows the past; run `roamfs restore --at` in the ordinary mount", errno.EROFS)

    async def _first_contact(self) -> None:
        """Start fresh if the server is there, without keeping anyone waiting if it is not."""
        link = self._laptop.link
        feed = self._laptop.feed
        await link.changed.until(lambda: feed.caught_up or link.problem, _FIRST_CONTACT_S)
        if link.connected:
            with contextlib.suppress(OSError):
                await asyncio.wait_for(self.tree.lookup(ROOT, _ANY_NAME), _FIRST_CONTACT_S)
                await self._laptop.checkpoint.persist()
