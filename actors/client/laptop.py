"""Puts a laptop's parts together, and takes them apart in the opposite order."""

import contextlib
from collections.abc import Callable

import structlog
from msgspec.structs import replace

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.connection.enrolment import Dialler, hello_from
from roamfs.actors.client.connection.server_device import ServerDevice
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.disk import DiskDevice, PinnedDevice
from roamfs.actors.client.devices.write_queue import CacheQueue, WritePool
from roamfs.actors.client.files.early_upload import EarlyUpload
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.files.trace_recorder import Recorder
from roamfs.actors.client.history.conflict_list import ConflictList
from roamfs.actors.client.history.conflict_resolver import ConflictResolver
from roamfs.actors.client.history.lost_versions import LostVersions
from roamfs.actors.client.history.restorer import Restorer
from roamfs.actors.client.maintenance import Maintenance
from roamfs.actors.client.media.registry import DeviceRegistry
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.open_check import OpenCheck
from roamfs.actors.client.metadata.shared_files import SharedFiles
from roamfs.actors.client.pins.fetcher import PinFetcher
from roamfs.actors.client.pins.pinned_tree import PinnedTree
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.prefetch.prefetcher import PREFETCHER_SUPERVISION, Prefetcher
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.router import Router
from roamfs.actors.client.writeback.callback_handler import CallbackHandler
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.disk_budget import DiskBudget
from roamfs.actors.client.writeback.mender import Mender
from roamfs.actors.client.writeback.reporter import Reporter
from roamfs.actors.client.writeback.resync import Resync
from roamfs.actors.client.writeback.server_queue import QueueParts, SendError, ServerQueue
from roamfs.actors.client.writeback.uploader import Uploader
from roamfs.actors.runtime.actor import Actor, ActorRef, SupervisedTask, Supervision
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.wire.handshake import Hello
from roamfs.actors.wire.messages import Changes
from roamfs.actors.wire.transport import Transport
from roamfs.storage.cache.chunk_cache import ChunkCache, pack_bytes_for
from roamfs.storage.cache.name_cache import NameCache
from roamfs.storage.cache.state_folder import Membership, StateFolder
from roamfs.storage.cache.view import Changed, View
from roamfs.storage.content import chunks
from roamfs.storage.devices.profiles import load_profile
from roamfs.storage.ids import IdAllocator
from roamfs.storage.journal.journal import Journal

log = structlog.get_logger()


class Laptop:
    def __init__(self, member: Membership, closing: contextlib.AsyncExitStack) -> None:
        self._enrolled = member
        self.send_error = SendError()
        self.watchers: list[Callable[[Changed], None]] = []
        self._closing = closing

    @property
    def member(self) -> Membership:
        return self.dialler.member

    async def start(self, state: StateFolder, options: Options, transport: Transport, env: Environment) -> None:
        self.state = state
        self.options = options
        self.env = env
        self.link = LinkState(env.clock.monotonic, load_profile(options.link_profile))
        disk = env.disk
        link = self.link
        closing = self._closing
        member = self._enrolled
        pack_bytes = pack_bytes_for(options.cache_bytes)
        new_id = IdAllocator(env.rng)
        now = env.clock.monotonic

        journal = closing.enter_context(contextlib.closing(Journal(disk, state.journal, state.salvage, pack_bytes)))
        names = state.open_cache("names", lambda folder: NameCache(disk, folder))
        closing.callback(names.close)
        cache = state.open_cache("chunks", lambda folder: ChunkCache(disk, folder, pack_bytes, now))
        closing.callback(cache.close)
        pinned = state.open_cache("pinned", lambda folder: ChunkCache(disk, folder, pack_bytes, now, synced=True))
        closing.callback(pinned.close)
        view = View(names)
        change_log = ChangeLog(journal, view, self._announce, env.clock, run=new_id(), read_only=member.read_only)
        self.change_log = change_log
        disk_budget = DiskBudget(options, cache, pinned, change_log, link, disk)
        self.disk_budget = disk_budget

        disk_budget.device = await self._start(
            "disk device", lambda: DiskDevice(cache, disk, disk_budget.for_cache_bytes)
        )
        pool = WritePool(pack_bytes, pack_bytes // 4)
        burst_bytes = pack_bytes // 4
        cache_queue = await self._start(
            "disk write queue", lambda: CacheQueue(disk_budget.device, pool, burst_bytes, 1)
        )
        dialler = Dialler(member, state, transport, env)
        self.dialler = dialler
        server = await self._start(
            "server device", lambda: ServerDevice(link, lambda: dialler.dial(self._hello()), options, env)
        )
        self.server = server
        store = await self._start("pinned device", lambda: PinnedDevice(pinned, disk))
        self.router = Router(server, link, options, env)
        reader = ChunkReader(journal.staging, [store, cache_queue], self.router, link, options.cache_bytes, now)
        closing.push_async_callback(reader.close)
        feed = ChangeFeed(view, link, server, self._announce, self._take_news, self._rescue)
        self.feed = feed
        closing.push_async_callback(feed.close)
        self._uploader = Uploader(journal.staging, reader, link, server, disk)
        self._mender = Mender(reader, link, server)
        self.lost = LostVersions(state, names)
        parts = QueueParts(
            change_log=change_log,
            feed=feed,
            uploader=self._uploader,
            link=link,
            server=server,
            send_error=self.send_error,
        )
        reporter = Reporter(change_log, feed, link, server)
        self.reporter = reporter
        open_check = OpenCheck(view, feed, reader, server)
        self.callback_handler = CallbackHandler(parts, options)
        closing.push_async_callback(open_check.close)
        self._shared = SharedFiles(view, env.clock)
        change_log.is_shared = self._shared.includes
        recorder = Recorder(view, link.foreground_waits, now)
        files = OpenFiles(
            change_log, feed, reader, disk_budget, open_check, self.callback_handler, recorder, new_id, env
        )
        self.files = files
        closing.push_async_callback(files.close)
        self.namespace = Namespace(feed, files, new_id)
        pin_fetcher = PinFetcher(store, reader, server, disk_budget, disk, disk_budget.device)
        pins = Pins(state, self.namespace, view, PinnedTree(view, feed), pin_fetcher, disk_budget, link)
        self.pins = pins
        devices = DeviceRegistry(self)
        self.devices = devices
        change_log.on_change = self._note_own_change
        conflicts = ConflictList(state.conflicts(), self.lost, change_log, feed, server, dialler)
        self.conflicts = conflicts
        closing.push_async_callback(conflicts.close)
        self.resolver = ConflictResolver(conflicts, self.namespace, files, options.auto_merge, disk, state.path)
        self.restorer = Restorer(self.namespace, files, self._uploader, server)
        maintenance = Maintenance(state, files, conflicts, self._pinned_directories, link, cache_queue, disk)
        self.maintenance = maintenance
        closing.push_async_callback(maintenance.tidy)
        closing.push_async_callback(maintenance.keep_open_files)
        change_log.changed.listen(maintenance.wake)
        files.read.listen(maintenance.wake)
        link.changed.listen(change_log.changed.fire)

        await self._start("maintenance", lambda: SupervisedTask(maintenance.run))
        self.queue = await self._start("server write queue", lambda: ServerQueue(parts, options, env))
        self.callback_handler.queue = self.queue
        closing.push_async_callback(self.callback_handler.close)
        await self._start("head start", lambda: SupervisedTask(EarlyUpload(files, self._uploader, link, options).run))
        await self._start("change feed", lambda: SupervisedTask(feed.run))
        await self._start("conflict list", lambda: SupervisedTask(lambda: self.resolver.run(link)))
        await self._start("mender", lambda: SupervisedTask(self._mender.run))
        await self._start("pins", lambda: SupervisedTask(pins.run))
        await self._start("reporter", lambda: SupervisedTask(reporter.run))

        def fetcher(kind: type[Fetcher]) -> Fetcher:
            return kind(view, feed, reader, disk_budget, link, now)

        self.prefetcher = await self._start(
            "prefetcher", lambda: Prefetcher(fetcher, server, state, options, env), PREFETCHER_SUPERVISION
        )
        files.notify.prefetcher = self.prefetcher if options.guesses else None
        closing.push_async_callback(devices.close)
        await self._start("extra devices", lambda: SupervisedTask(devices.run))
        await devices.started()

    def notices(self) -> list[str]:
        """What the user should know, though it holds nothing up."""
        dialler = self.dialler
        found = self.lost.notice(), self.state.salvage_notice(), dialler.old_server_notice, dialler.copy_notice
        return list(filter(None, found))

    def lasting_problem(self) -> str | None:
        """The first notice that needs someone to act."""
        return next((notice for notice in self.notices() if notice != self.dialler.copy_notice), None)

    async def _start(self, name: str, make: Callable[[], Actor], supervision: Supervision = Supervision()) -> ActorRef:
        actor = await LocalHost().start(name, make, supervision)
        self._closing.push_async_callback(actor.stop)
        return actor

    def _hello(self) -> Hello:
        names = self.change_log.view.base
        interest = chunks.compress(bytes(names.interest), always_try=True)
        return replace(
            hello_from(self.member),
            cursor=names.cursor,
            interest=interest,
            most_bytes_per_s=self.options.max_download_bytes_per_s,
        )

    async def _rescue(self, generation: int) -> None:
        self.state.note_gone_back()
        names = self.change_log.view.base
        resync = Resync(names, self._uploader, self.server, generation)
        if not self.member.read_only:
            self.lost.add(await resync.run())
            return
        log.warning(
            "the server has gone back to an earlier state; the old cache is set aside", kept_in=str(self.state.salvage)
        )
        self.lost.add(await resync.find_lost())
        await self.maintenance.persist()
        assert names.cursor
        self.state.set_cache_aside(names.cursor)

    def _take_news(self, changes: Changes) -> None:
        self._shared.learn(changes.shared)
        self._mender.hear(changes.damage)
        if self.change_log.backlog.has_parked:  # there may be room now
            self.change_log.changed.fire()
        for callback in changes.callbacks:
            self.callback_handler.take(callback)

    def _announce(self, changed: Changed) -> None:
        self.files.notice(changed)
        if changed.nodes or changed.places or changed.everything:
            self._tell_pins(changed)
            for watcher in self.watchers:
                watcher(changed)

    def _note_own_change(self, changed: Changed) -> None:
        self._tell_pins(changed)
        self.devices.copier.notice(changed)

    def _tell_pins(self, changed: Changed) -> None:
        for pins in (self.pins, *self.devices.pins()):
            pins.notice(changed)

    def _pinned_directories(self) -> list[int]:
        return [directory for pins in (self.pins, *self.devices.pins()) for directory in pins.directories()]
