"""Puts a laptop's parts together, and takes them apart in the opposite order."""

import contextlib
from collections.abc import Callable

import structlog
from msgspec.structs import replace

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.connection.enrolment import Dialler, hello_from
from roamfs.actors.client.connection.server_device import ServerDevice
from roamfs.actors.client.connection.state import Link
from roamfs.actors.client.devices.disk import DiskDevice, PinnedDevice
from roamfs.actors.client.devices.write_queue import CacheQueue, WritePool
from roamfs.actors.client.files.early_upload import HeadStart
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.files.trace_recorder import Recorder
from roamfs.actors.client.history.conflict_list import ConflictList
from roamfs.actors.client.history.conflict_resolver import Resolver
from roamfs.actors.client.history.lost_versions import LostVersions
from roamfs.actors.client.history.restorer import Restorer
from roamfs.actors.client.maintenance import Housekeeper
from roamfs.actors.client.media.registry import ExtraDevices
from roamfs.actors.client.metadata.change_feed import Feed
from roamfs.actors.client.metadata.open_check import Freshness
from roamfs.actors.client.metadata.shared_files import SharedFiles
from roamfs.actors.client.pins.fetcher import PinKeeper
from roamfs.actors.client.pins.pinned_tree import PinnedTree
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.client.prefetch.fetcher import Courier
from roamfs.actors.client.prefetch.prefetcher import PREFETCHER_SUPERVISION, Prefetcher
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.router import Router
from roamfs.actors.client.writeback.callback_handler import Responder
from roamfs.actors.client.writeback.change_log import Ledger
from roamfs.actors.client.writeback.disk_budget import Room
from roamfs.actors.client.writeback.mender import Mender
from roamfs.actors.client.writeback.reporter import Reporter
from roamfs.actors.client.writeback.resync import Reoffer
from roamfs.actors.client.writeback.server_queue import QueueParts, ServerQueue, Trouble
from roamfs.actors.client.writeback.uploader import Uploader
from roamfs.actors.runtime.actor import Actor, ActorRef, Loop, Supervision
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
from roamfs.storage.ids import Mint
from roamfs.storage.journal.journal import Journal

log = structlog.get_logger()


class Laptop:
    def __init__(self, member: Membership, closing: contextlib.AsyncExitStack) -> None:
        self._enrolled = member
        self.trouble = Trouble()
        self.watchers: list[Callable[[Changed], None]] = []
        self._closing = closing

    @property
    def member(self) -> Membership:
        return self.dialler.member

    async def start(self, state: StateFolder, options: Options, transport: Transport, env: Environment) -> None:
        self.state, self.options, self.env = state, options, env
        self.link = Link(env.clock.monotonic, load_profile(options.link_profile))
        disk, link, closing, member = env.disk, self.link, self._closing, self._enrolled
        pack_bytes, mint, now = pack_bytes_for(options.cache_bytes), Mint(env.chance), env.clock.monotonic

        journal = closing.enter_context(contextlib.closing(Journal(disk, state.journal, state.salvage, pack_bytes)))
        names = state.open_cache("names", lambda folder: NameCache(disk, folder))
        closing.callback(names.close)
        cache = state.open_cache("chunks", lambda folder: ChunkCache(disk, folder, pack_bytes, now))
        closing.callback(cache.close)
        pinned = state.open_cache("pinned", lambda folder: ChunkCache(disk, folder, pack_bytes, now, synced=True))
        closing.callback(pinned.close)
        view = View(names)
        ledger = self.ledger = Ledger(journal, view, self._announce, env.clock, run=mint(), read_only=member.read_only)
        room = self.room = Room(options, cache, pinned, ledger, link, disk)

        room.device = await self._start("disk device", lambda: DiskDevice(cache, disk, room.for_cache_bytes))
        pool, burst_bytes = WritePool(pack_bytes, pack_bytes // 4), pack_bytes // 4
        cache_queue = await self._start("disk write queue", lambda: CacheQueue(room.device, pool, burst_bytes, 1))
        dialler = self.dialler = Dialler(member, state, transport, env)
        server = self.server = await self._start(
            "server device", lambda: ServerDevice(link, lambda: dialler.dial(self._hello()), options, env)
        )
        store = await self._start("pinned device", lambda: PinnedDevice(pinned, disk))
        self.router = Router(server, link, options, env)
        reader = ChunkReader(journal.staging, [store, cache_queue], self.router, link, options.cache_bytes, now)
        closing.push_async_callback(reader.close)
        feed = self.feed = Feed(view, link, server, self._announce, self._take_news, self._rescue)
        closing.push_async_callback(feed.close)
        self._uploader = Uploader(journal.staging, reader, link, server, disk)
        self._mender = Mender(reader, link, server)
        self.lost = LostVersions(state, names)
        parts = QueueParts(ledger, feed, self._uploader, link, server, self.trouble)
        reporter = self.reporter = Reporter(ledger, feed, link, server)
        freshness, self.responder = Freshness(view, feed, reader, server), Responder(parts, options)
        closing.push_async_callback(freshness.close)
        self._shared = SharedFiles(view, env.clock)
        ledger.is_shared = self._shared.includes
        recorder = Recorder(view, link.demand, now)
        files = self.files = OpenFiles(ledger, feed, reader, room, freshness, self.responder, recorder, mint, env)
        closing.push_async_callback(files.close)
        self.namespace = Namespace(feed, files, mint)
        keeper = PinKeeper(store, reader, server, room, disk, room.device)
        pins = self.pins = Pins(state, self.namespace, view, PinnedTree(view, feed), keeper, room, link)
        devices = self.devices = ExtraDevices(self)
        ledger.on_change = self._note_own_change
        conflicts = self.conflicts = ConflictList(state.conflicts(), self.lost, ledger, feed, server, dialler)
        closing.push_async_callback(conflicts.close)
        self.resolver = Resolver(conflicts, self.namespace, files, options.auto_merge, disk, state.path)
        self.restorer = Restorer(self.namespace, files, self._uploader, server)
        housekeeper = self.housekeeper = Housekeeper(
            state, files, conflicts, self._pinned_directories, link, cache_queue, disk
        )
        closing.push_async_callback(housekeeper.tidy)
        closing.push_async_callback(housekeeper.keep_open_files)
        ledger.changed.listen(housekeeper.stir)
        files.read.listen(housekeeper.stir)
        link.changed.listen(ledger.changed.fire)

        await self._start("housekeeper", lambda: Loop(housekeeper.run))
        self.queue = self.responder.queue = await self._start(
            "server write queue", lambda: ServerQueue(parts, options, env)
        )
        closing.push_async_callback(self.responder.close)
        await self._start("head start", lambda: Loop(HeadStart(files, self._uploader, link, options).run))
        await self._start("change feed", lambda: Loop(feed.run))
        await self._start("conflict list", lambda: Loop(lambda: self.resolver.run(link)))
        await self._start("mender", lambda: Loop(self._mender.run))
        await self._start("pins", lambda: Loop(pins.run))
        await self._start("reporter", lambda: Loop(reporter.run))

        def courier(kind: type[Courier]) -> Courier:
            return kind(view, feed, reader, room, link, now)

        self.prefetcher = await self._start(
            "prefetcher", lambda: Prefetcher(courier, server, state, options, env), PREFETCHER_SUPERVISION
        )
        files.notify.prefetcher = self.prefetcher if options.guesses else None
        closing.push_async_callback(devices.close)
        await self._start("extra devices", lambda: Loop(devices.run))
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
        names = self.ledger.view.base
        interest = chunks.compress(bytes(names.interest), always_try=True)
        return replace(
            hello_from(self.member),
            cursor=names.cursor,
            interest=interest,
            most_bytes_per_s=self.options.max_download_bytes_per_s,
        )

    async def _rescue(self, generation: int) -> None:
        self.state.note_gone_back()
        names = self.ledger.view.base
        reoffer = Reoffer(names, self._uploader, self.server, generation)
        if not self.member.read_only:
            self.lost.add(await reoffer.run())
            return
        log.warning(
            "the server has gone back to an earlier state; the old cache is set aside", kept_in=str(self.state.salvage)
        )
        self.lost.add(await reoffer.find_lost())
        await self.housekeeper.persist()
        assert names.cursor
        self.state.set_cache_aside(names.cursor)

    def _take_news(self, changes: Changes) -> None:
        self._shared.learn(changes.shared)
        self._mender.hear(changes.damage)
        if self.ledger.backlog.has_parked:  # there may be room now
            self.ledger.changed.fire()
        for question in changes.questions:
            self.responder.take(question)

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
