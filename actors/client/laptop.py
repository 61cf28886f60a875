"""Puts a laptop's parts together, and takes them apart in the opposite order."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from roamfs.actors.client.activity.log_reader import LogReader
from roamfs.actors.client.activity.notices import Notices
from roamfs.actors.client.api.devices import Devices
from roamfs.actors.client.api.evict import Evictor
from roamfs.actors.client.api.groups import Groups
from roamfs.actors.client.api.ignoring import Ignoring
from roamfs.actors.client.api.locks import Locks
from roamfs.actors.client.api.path_status import PathInspector
from roamfs.actors.client.api.status import StatusSource
from roamfs.actors.client.api.sync import Synchroniser
from roamfs.actors.client.config.options import Options
from roamfs.actors.client.connection.enrolment import Dialler, hello_from
from roamfs.actors.client.connection.server_device import ServerDevice
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.disk import DiskDevice, PinnedDevice
from roamfs.actors.client.devices.write_queue import CacheQueue, WritePool
from roamfs.actors.client.files.autosave import Autosave
from roamfs.actors.client.files.early_upload import EarlyUpload
from roamfs.actors.client.files.handle import HandleParts
from roamfs.actors.client.files.left_open import LeftOpen
from roamfs.actors.client.files.live import LiveRule
from roamfs.actors.client.files.local.crossing import Crossing
from roamfs.actors.client.files.local.log import LocalLog
from roamfs.actors.client.files.local.orphans import Orphans
from roamfs.actors.client.files.local.rules import IgnoreRules
from roamfs.actors.client.files.local.sides import Sides
from roamfs.actors.client.files.local.upkeep import LocalUpkeep
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.files.opener import Opener
from roamfs.actors.client.files.quota import Quota
from roamfs.actors.client.files.trace_recorder import Recorder
from roamfs.actors.client.files.unfinished import UnfinishedFiles
from roamfs.actors.client.history.conflict_list import ConflictList
from roamfs.actors.client.history.conflict_resolver import ConflictResolver
from roamfs.actors.client.history.lost_versions import LostVersions
from roamfs.actors.client.history.point_in_time import PointInTimeRestorer
from roamfs.actors.client.history.rebuilder import Rebuilder
from roamfs.actors.client.history.restorer import Restorer
from roamfs.actors.client.locks.catching_up import CatchUp
from roamfs.actors.client.locks.early_leases import EarlyLeases
from roamfs.actors.client.locks.file_locks import FileLocks
from roamfs.actors.client.locks.handover import Handover
from roamfs.actors.client.locks.leases import Leases
from roamfs.actors.client.locks.name_races import NameRaces
from roamfs.actors.client.maintenance import Maintenance
from roamfs.actors.client.media.attachment import MediaParts
from roamfs.actors.client.media.copier import Copier
from roamfs.actors.client.media.registry import DeviceRegistry
from roamfs.actors.client.metadata.announcements import Announcements
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.open_check import OpenCheck
from roamfs.actors.client.metadata.shared_files import SharedFiles
from roamfs.actors.client.metadata.view_events import ViewEvents, Watchers
from roamfs.actors.client.offline.holdings import Holdings
from roamfs.actors.client.offline.readiness import Readiness
from roamfs.actors.client.pins.fetcher import PinFetcher
from roamfs.actors.client.pins.pinned_tree import PinnedTree
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.client.prefetch.fetcher import Fetcher, Spawn
from roamfs.actors.client.prefetch.prefetcher import PREFETCHER_SUPERVISION, Prefetcher
from roamfs.actors.client.read.access_events import Notifier
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.readahead import Readahead
from roamfs.actors.client.read.recent_files import RecentFiles
from roamfs.actors.client.read.router import Router
from roamfs.actors.client.read.sweeps import SweepDetector
from roamfs.actors.client.space_reclaimer import SpaceReclaimer
from roamfs.actors.client.writeback.callback_handler import CallbackHandler
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.checkpoint import Checkpoint
from roamfs.actors.client.writeback.disk_budget import DiskBudget, DiskReserver
from roamfs.actors.client.writeback.mender import Mender
from roamfs.actors.client.writeback.queue_messages import Outstanding, QueueSender
from roamfs.actors.client.writeback.reporter import Reporter
from roamfs.actors.client.writeback.resync import Resync
from roamfs.actors.client.writeback.server_queue import QueueParts, SendError, ServerQueue
from roamfs.actors.client.writeback.sync_waits import SyncWaits
from roamfs.actors.client.writeback.uploader import Uploader
from roamfs.actors.runtime.actor import Actor, ActorRef, SupervisedTask, Supervision
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.waiting import SideTasks
from roamfs.actors.wire.handshake import Hello
from roamfs.actors.wire.messages import Changes
from roamfs.storage.cache.chunk_cache import ChunkCache, pack_bytes_for
from roamfs.storage.cache.name_cache import NameCache
from roamfs.storage.cache.state_folder import Membership, StateFolder
from roamfs.storage.cache.view import Changed, View
from roamfs.storage.content import chunks
from roamfs.storage.devices.profiles import load_profile
from roamfs.storage.ids import IdAllocator
from roamfs.storage.journal.journal import Journal
from roamfs.storage.local.journal import LocalJournal
from roamfs.storage.logs import get_logger
from roamfs.storage.tree.model import Delta

log = get_logger()


@dataclass(frozen=True, kw_only=True, slots=True)
class Laptop:
    """The parts of a running laptop that `Client` calls, all built and started. Only `Client` sees it whole."""

    state: StateFolder
    env: Environment
    dialler: Dialler
    link: LinkState
    view: View
    feed: ChangeFeed
    watchers: Watchers
    reader: ChunkReader
    change_log: ChangeLog
    disk_budget: DiskBudget
    reserver: DiskReserver
    checkpoint: Checkpoint
    files: OpenFiles
    quota: Quota
    recorder: Recorder
    namespace: Namespace
    pins: Pins
    log_reader: LogReader
    notices: Notices
    conflicts: ConflictList
    resolver: ConflictResolver
    restorer: Restorer
    point_in_time: PointInTimeRestorer
    prefetcher: ActorRef
    synchroniser: Synchroniser
    locks: Locks
    file_locks: FileLocks
    status_source: StatusSource
    inspector: PathInspector
    evictor: Evictor
    groups: Groups
    ignoring: Ignoring
    devices: Devices


async def build(
    dialler: Dialler,
    state: StateFolder,
    options: Options,
    env: Environment,
    closing: contextlib.AsyncExitStack,
) -> Laptop:
    """Each part is given those that it calls, and hears from later ones by subscription. `closing` stops them."""

    async def start(name: str, make: Callable[[], Actor], supervision: Supervision = Supervision()) -> ActorRef:
        actor = await LocalHost().start(name, make, supervision)
        closing.push_async_callback(actor.stop)
        return actor

    member = dialler.member
    disk = env.disk
    now = env.clock.monotonic
    now_ns = env.clock.now_ns
    new_id = IdAllocator(env.rng)
    link = LinkState(now, load_profile(options.link_profile))
    pack_bytes = pack_bytes_for(options.cache_bytes)

    # The state folder.
    journal = closing.enter_context(contextlib.closing(Journal(disk, state.journal, state.salvage, pack_bytes)))
    local_journal = LocalJournal(disk, state.local, state.salvage, pack_bytes)
    closing.callback(local_journal.close)
    names = state.open_cache("names", lambda folder: NameCache(disk, folder))
    closing.callback(names.close)
    cache = state.open_cache("chunks", lambda folder: ChunkCache(disk, folder, pack_bytes, now))
    closing.callback(cache.close)
    pinned = state.open_cache("pinned", lambda folder: ChunkCache(disk, folder, pack_bytes, now, synced=True))
    closing.callback(pinned.close)
    view = View(names, local_journal.tree)
    events = ViewEvents()
    shared_files = SharedFiles(view, env.clock)
    change_log = ChangeLog(journal, view, events, shared_files, env.clock, run=new_id(), read_only=member.read_only)
    local_log = LocalLog(local_journal, view, events, shared_files, env.clock, read_only=member.read_only)
    change_log.local_log = local_log
    change_log.replay()
    LeftOpen(local_log, member.name).publish()
    left_open = LeftOpen(change_log, member.name)
    left_open.publish()
    disk_budget = DiskBudget(options, cache, pinned, change_log, disk)

    # The devices, and reading from them.
    disk_device = await start("disk device", lambda: DiskDevice(cache, disk, disk_budget.for_cache_bytes))
    reserver = DiskReserver(disk_budget, disk_device, change_log, link)
    burst_bytes = pack_bytes // 4
    pool = WritePool(pack_bytes, burst_bytes)
    cache_queue = await start("disk write queue", lambda: CacheQueue(disk_device, pool, burst_bytes, 1))
    server = await start(
        "server device",
        lambda: ServerDevice(link, lambda: dialler.dial(_hello(dialler.member, names, options)), options, env),
    )
    store = await start("pinned device", lambda: PinnedDevice(pinned, disk))
    router = Router(server, link, options, env)
    stagings = journal.staging, local_journal.staging
    reader = ChunkReader(stagings, [store, cache_queue], router, link, options.cache_bytes, now)
    closing.push_async_callback(reader.close)

    # Following the server, and writing back to it.
    uploader = Uploader(journal.staging, reader, names, link, server, disk)
    checkpoint = Checkpoint(cache_queue, names, change_log)
    lost = LostVersions(state, names)

    async def resync(generation: int) -> None:
        state.note_gone_back()
        comparison = Resync(names, uploader, server, generation)
        if not dialler.member.read_only:
            lost.add(await comparison.run())
            return
        log.warning(
            "the server has gone back to an earlier state; the old cache is set aside", kept_in=str(state.salvage)
        )
        lost.add(await comparison.find_lost())
        await checkpoint.persist()
        assert names.cursor
        state.set_cache_aside(names.cursor)

    announced = Announcements(view, events.external.emit, opens_wait=options.wait_for_writer_s > 0)
    feed = ChangeFeed(view, link, server, events.external.emit, resync, announced)
    closing.push_async_callback(feed.close)
    mender = Mender(reader, link, server)
    reporter = Reporter(change_log, feed, link, server)
    send_error = SendError()
    queue_parts = QueueParts(
        change_log=change_log, feed=feed, uploader=uploader, link=link, server=server, send_error=send_error
    )
    outstanding = Outstanding()
    queue_actor = await start("server write queue", lambda: ServerQueue(queue_parts, outstanding, options, env))
    queue = QueueSender(queue_actor, outstanding)
    waits = SyncWaits(queue_parts, queue, options)
    watchers = Watchers()

    def fetcher(kind: type[Fetcher], spawn: Spawn) -> Fetcher:
        return kind(view, feed, reader, disk_budget, link, now, spawn)

    prefetcher = await start(
        "prefetcher", lambda: Prefetcher(fetcher, server, state, options, env), PREFETCHER_SUPERVISION
    )

    # Files and names.
    open_check = OpenCheck(view, feed, reader, router, reader.prefetch_stats, server, options.wait_for_writer_s, now)
    closing.push_async_callback(open_check.close)
    live = LiveRule(options, view)
    files = OpenFiles(change_log, feed, reader, reserver, new_id, live, env, disk_budget.unstaged_limit_bytes())
    closing.push_async_callback(files.close)
    quota = Quota(change_log, feed, files.changing)
    recorder = Recorder(view, link.foreground_waits, now)
    readahead = Readahead(now)
    notify = Notifier(prefetcher if options.guesses else None)
    handle_parts = HandleParts(
        link=link,
        files=files,
        change_log=change_log,
        quota=quota,
        reserver=reserver,
        waits=waits,
        recorder=recorder,
        readahead=readahead,
        notify=notify,
        now_ns=now_ns,
    )
    sweeps = SweepDetector(reader.prefetch_stats, now, is_enabled=not options.only_rescues)
    recent = RecentFiles(state.recent_files(), now_ns)
    holdings = Holdings(
        staging=journal.staging,
        unwritten=pool,
        caches=(cache, pinned),
        reader=reader,
        router=router,
        files=files,
        recent=recent,
    )
    side_tasks = SideTasks()
    closing.push_async_callback(side_tasks.end)
    readiness = Readiness(
        holdings=holdings,
        fetcher=fetcher(Fetcher, side_tasks.start),
        change_log=change_log,
        feed=feed,
        events=events,
        notify=notify,
        disk_budget=disk_budget,
        server=server,
        state=state,
        disk=disk,
        options=options,
    )
    closing.push_async_callback(readiness.save)
    opener = Opener(handle_parts, feed, open_check, disk_budget, sweeps, new_id, readiness)
    unfinished = UnfinishedFiles(change_log, files, announced, open_check, now_ns)
    ignore_rules = IgnoreRules(state, view, feed, files, link, disk)
    sides = Sides(view, ignore_rules, Crossing(handle_parts, feed, ignore_rules, new_id))
    namespace = Namespace(feed, handle_parts, opener, unfinished, queue, sides, new_id)
    orphans = Orphans(local_log, files, feed, link, new_id, now_ns)
    local_upkeep = LocalUpkeep(state, local_log, files, ignore_rules, orphans, link, disk, now)
    closing.push_async_callback(local_upkeep.close)
    ignoring = Ignoring(
        view=view, feed=feed, namespace=namespace, files=files, local_log=local_log, rules=ignore_rules, sides=sides
    )
    autosave = Autosave(files, now)

    # Locks, and answering the server.
    handover = Handover(change_log=change_log, files=files, autosave=autosave, waits=waits, watchers=watchers)
    leases = Leases(link, server, handover, CatchUp(feed, opener, watchers))
    races = NameRaces(change_log=change_log, feed=feed, files=files, waits=waits)
    early_leases = EarlyLeases(leases, options.wait_for_writer_s, now)
    file_locks = FileLocks(leases, handover, files, races, early_leases, lambda: dialler.member.name)
    callback_handler = CallbackHandler(queue_parts, waits, watchers, files.is_unsent, leases.answer_recall)

    # Pins, extra devices, history and upkeep.
    pin_fetcher = PinFetcher(store, reader, server, disk, disk_device, make_room=reserver.make_room_for_pins)
    pins = Pins(state, namespace, view, PinnedTree(view, feed), pin_fetcher, disk_budget, link)
    copier = Copier(view, reader, router)
    devices = DeviceRegistry(
        MediaParts(
            state=state,
            env=env,
            dialler=dialler,
            link=link,
            server=server,
            feed=feed,
            view=view,
            events=events,
            reader=reader,
            router=router,
            namespace=namespace,
            copier=copier,
        ),
        options.queue_memory_bytes,
    )
    conflicts = ConflictList(state.conflicts(), lost, change_log, feed, server, dialler, unfinished)
    closing.push_async_callback(conflicts.close)
    resolver = ConflictResolver(
        conflicts, namespace, files, change_log, waits, now_ns, options.auto_merge, disk, state.path
    )
    rebuilder = Rebuilder(namespace, files, change_log, waits, uploader, server)
    restorer = Restorer(namespace, files, change_log, rebuilder, server)
    point_in_time = PointInTimeRestorer(
        tree=namespace,
        change_log=change_log,
        feed=feed,
        link=link,
        server=server,
        watchers=watchers,
        rebuilder=rebuilder,
    )

    def pinned_directories() -> list[int]:
        return [directory for one in (pins, *devices.pins()) for directory in one.directories()]

    maintenance = Maintenance(
        state=state,
        files=files,
        change_log=change_log,
        reader=reader,
        disk_budget=disk_budget,
        disk_device=disk_device,
        checkpoint=checkpoint,
        conflicts=conflicts,
        pinned_directories=pinned_directories,
        link=link,
        cache_queue=cache_queue,
        disk=disk,
    )
    reclaimer = SpaceReclaimer(
        link=link,
        server=server,
        change_log=change_log,
        reserver=reserver,
        uploader=uploader,
        queue=queue,
        send_error=send_error,
        files=files,
        maintenance=maintenance,
        local_upkeep=local_upkeep,
    )
    notices = Notices(conflicts, resolver, queue_parts, dialler, state, disk)
    closing.push_async_callback(maintenance.tidy)
    closing.push_async_callback(maintenance.keep_open_files)

    # Who hears of what.
    def tell_pins(changed: Changed) -> None:
        for one in (pins, *devices.pins()):
            one.notice(changed)

    def tell_pins_and_watchers(changed: Changed) -> None:
        if changed.nodes or changed.places or changed.everything:
            tell_pins(changed)
            watchers.notice(changed)
        elif changed.previewed:
            watchers.notice(changed)

    def tell_of_own_change(delta: Delta) -> None:
        if pins.is_watching or devices.attached or router.routes:  # else not even the summary is worth making
            changed = Changed.by(delta)
            tell_pins(changed)
            copier.notice(changed)

    def take_page(changes: Changes) -> None:
        shared_files.learn(changes.shared)
        mender.hear(changes.damage)
        if change_log.backlog.has_parked:  # the quota may allow them now
            change_log.changed.fire()
        for callback in changes.callbacks:
            callback_handler.take(callback)

    events.external.subscribe(files.notice)
    events.external.subscribe(ignore_rules.hear)
    events.external.subscribe(orphans.hear)
    events.external.subscribe(tell_pins_and_watchers)
    events.local.subscribe(ignore_rules.hear_own)
    local_log.deltas.subscribe(ignore_rules.hear_own)
    local_log.changed.listen(maintenance.wake)
    events.local.subscribe(tell_of_own_change)
    events.cancelled.subscribe(files.keep_data)
    feed.pages.subscribe(take_page)
    change_log.changed.listen(maintenance.wake)
    change_log.changed.listen(queue.log_changed)
    change_log.changed.listen(notices.wake_if_changed)
    link.changed.listen(notices.wake_if_awaiting_names)
    files.read.listen(maintenance.wake)
    link.changed.listen(change_log.changed.fire)

    # The background work. The queue and the prefetcher start early, but must stop before the last tidying.
    await start("maintenance", lambda: SupervisedTask(maintenance.run))
    closing.push_async_callback(queue_actor.stop)
    closing.push_async_callback(leases.close)
    closing.push_async_callback(callback_handler.close)
    await start("local-only upkeep", lambda: SupervisedTask(local_upkeep.run))
    await start("autosave", lambda: SupervisedTask(autosave.run))
    await start("leases", lambda: SupervisedTask(leases.run))
    await start("early upload", lambda: SupervisedTask(EarlyUpload(files, uploader, link, options).run))
    await start("space reclaimer", lambda: SupervisedTask(reclaimer.run))
    await start("change feed", lambda: SupervisedTask(feed.run))
    await start("conflict list", lambda: SupervisedTask(lambda: resolver.run(link)))
    await start("notices", lambda: SupervisedTask(notices.run))
    await start("mender", lambda: SupervisedTask(mender.run))
    await start("pins", lambda: SupervisedTask(pins.run))
    await start("reporter", lambda: SupervisedTask(reporter.run))
    closing.push_async_callback(prefetcher.stop)
    closing.push_async_callback(devices.close)
    await start("extra devices", lambda: SupervisedTask(devices.run))
    await devices.started()
    await readiness.start()
    await start("offline readiness", lambda: SupervisedTask(readiness.run))

    # What stands behind the longer calls of `Client`.
    synchroniser = Synchroniser(
        watchers=watchers,
        link=link,
        server=server,
        feed=feed,
        change_log=change_log,
        queue=queue,
        send_error=send_error,
        checkpoint=checkpoint,
        files=files,
        autosave=autosave,
        pins=pins,
        conflicts=conflicts,
        resolver=resolver,
        maintenance=maintenance,
        local_upkeep=local_upkeep,
    )
    status_source = StatusSource(
        state=state,
        options=options,
        env=env,
        dialler=dialler,
        link=link,
        reader=reader,
        change_log=change_log,
        disk_budget=disk_budget,
        send_error=send_error,
        reporter=reporter,
        files=files,
        pins=pins,
        lost=lost,
        conflicts=conflicts,
        devices=devices,
        maintenance=maintenance,
        left_open=left_open,
        ignoring=ignoring,
        local_upkeep=local_upkeep,
    )
    inspector = PathInspector(
        view=view,
        reader=reader,
        router=router,
        change_log=change_log,
        files=files,
        namespace=namespace,
        pins=pins,
        announced=announced,
        unfinished=unfinished,
        file_locks=file_locks,
        watchers=watchers,
    )
    evictor = Evictor(
        view=view,
        reader=reader,
        change_log=change_log,
        disk_budget=disk_budget,
        disk_device=disk_device,
        files=files,
        namespace=namespace,
        pins=pins,
        maintenance=maintenance,
        recent=recent,
    )
    groups = Groups(
        link=link, server=server, view=view, change_log=change_log, waits=waits, namespace=namespace, clock=env.clock
    )
    return Laptop(
        state=state,
        env=env,
        dialler=dialler,
        link=link,
        view=view,
        feed=feed,
        watchers=watchers,
        reader=reader,
        change_log=change_log,
        disk_budget=disk_budget,
        reserver=reserver,
        checkpoint=checkpoint,
        files=files,
        quota=quota,
        recorder=recorder,
        namespace=namespace,
        pins=pins,
        conflicts=conflicts,
        resolver=resolver,
        restorer=restorer,
        point_in_time=point_in_time,
        prefetcher=prefetcher,
        synchroniser=synchroniser,
        log_reader=LogReader(namespace, names, feed, waits, link, server),
        notices=notices,
        locks=Locks(change_log, server, synchroniser.sync, env),
        file_locks=file_locks,
        status_source=status_source,
        inspector=inspector,
        evictor=evictor,
        groups=groups,
        ignoring=ignoring,
        devices=Devices(devices, link, feed, reader, change_log, synchroniser, inspector),
    )


def _hello(member: Membership, names: NameCache, options: Options) -> Hello:
    interest = chunks.compress(bytes(names.interest), always_try=True)
    return replace(
        hello_from(member), cursor=names.cursor, interest=interest, most_bytes_per_s=options.max_download_bytes_per_s
    )
