"""A volume being served: who may use it, and what each request does to it."""

import errno
import hmac
import math
from collections.abc import Mapping

from msgspec.structs import replace

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth import admission
from roamfs.actors.server.auth.identity import Identity
from roamfs.actors.server.volume import device_validation, queries
from roamfs.actors.server.volume.committer import OWN_WORK, Committer
from roamfs.actors.server.volume.consistency import Consistency
from roamfs.actors.server.volume.damage import Damage
from roamfs.actors.server.volume.damaged_files import DamagedFiles
from roamfs.actors.server.volume.locks.manager import LockManager, locked_file_of
from roamfs.actors.server.volume.past import VolumePast, cursor_of
from roamfs.actors.server.volume.session import Session
from roamfs.actors.server.volume.subscribers import Subscribers
from roamfs.actors.wire.handshake import ALL_FEATURES, Feature, Hello, Welcome
from roamfs.actors.wire.messages import (
    EPOCHS_TOLD,
    MESSAGE_BYTES,
    Access,
    AnyRequest,
    Attach,
    Barrier,
    CheckDirectories,
    Commit,
    Compare,
    Deleted,
    Explore,
    Fetch,
    FindLock,
    FindMoment,
    Found,
    GetNode,
    Head,
    History,
    KeepLeases,
    Lacking,
    List,
    ListConflicts,
    ListDamaged,
    ListGroups,
    ListPast,
    Lock,
    Lookup,
    Members,
    Mend,
    Moment,
    Offer,
    Poll,
    Progress,
    Put,
    ReadLog,
    Register,
    Renew,
    Reply,
    ReturnLeases,
    Space,
    TakeLease,
    Unlock,
)
from roamfs.storage import limits
from roamfs.storage.activity import log_pages
from roamfs.storage.content import chunks
from roamfs.storage.errors import Invalid, Refused, Unreachable
from roamfs.storage.io import files
from roamfs.storage.io.disk import Buffer
from roamfs.storage.logs import get_logger
from roamfs.storage.maintenance import pack_checks
from roamfs.storage.tree import interest
from roamfs.storage.tree.changes import LogPage
from roamfs.storage.tree.shared_types import Outcome
from roamfs.storage.volume.batches import Batch, Committed, Lacks, Offering, Result
from roamfs.storage.volume.cluster_map import VolumeAssignment
from roamfs.storage.volume.tables import LaptopRecord
from roamfs.storage.volume.volume import CheckedChunk, Volume, Work, for_data_bytes

_CHECK_INLINE_BLOBS = 32
_CHECK_INLINE_BYTES = 64 * limits.KIB  # a thread costs more than checking so much
_SPACE_FRESH_S = 0.01
_QUOTA_STEPS = 256  # laptops hear how much is left whenever it changes by one
_VERIFIED_UNASKED_BYTES = 64 * limits.MIB
_MOST_VERIFIED_BYTES = 4 * limits.GIB
_LEAST_SLACK_BYTES = 16 * limits.MIB

log = get_logger()


class ServedVolume:
    """Requests read the volume directly, and change it only through `committer`.

    So a change is answered, and published to other laptops, only once it is durable. `sessions` holds the newest
    session of each connected laptop. While `is_paused`, the volume does not change.
    """

    def __init__(self, name: str, volume: Volume, home: VolumeAssignment, identity: Identity, env: Environment) -> None:
        self.name = name
        self.volume = volume
        self.home = home
        self.identity = identity
        self._env = env
        self.is_paused = False
        self.committer = Committer(volume, env, self._publish)
        self.sessions: dict[int, Session] = {}
        self.departed: dict[int, tuple[Progress, int]] = {}  # what each laptop last said, and when it was last heard
        with volume.reading() as tables:
            self._subscribers = Subscribers[Session](tables.head(), tables.history.conflict_mark())
            self._used_bytes = tables.used_bytes()
        self._putting_bytes = 0  # accepted, and perhaps not on the disk yet
        self.consistency = Consistency(volume, self.sessions, self._subscribers, env.clock)
        self.damage = Damage(name, volume, self.committer, self.sessions, env)
        self.damaged_files = DamagedFiles(name, volume, self.damage, env.disk)
        self.locks = LockManager(volume, env.clock)
        self.past = VolumePast(volume, env.clock, self._space)
        self._space_seen = 0, 0
        self._space_stale_at_s = -math.inf
        self._packs_stamp: tuple[int, int, int] | None = None  # of the folder, when it last had every pack

    def is_on_disk(self) -> bool:
        """False once its files have been removed, or swapped for others. It then has to be opened again."""
        try:
            status = files.status_of(self.volume.packs.folder)
            if not (status and self.volume.is_in_place()):
                return False
            stamp = status.st_dev, status.st_ino, status.st_ctime_ns
            if stamp != self._packs_stamp and pack_checks.lacks_bytes(self.volume):
                return False
        except OSError:
            return True  # that says nothing either way, so it is asked again next round
        self._packs_stamp = stamp
        return True

    def set_terms(self, home: VolumeAssignment, *, is_paused: bool) -> None:
        if home.quota_bytes != self.home.quota_bytes:
            for session in self.sessions.values():
                session.wake()
        self.home = home
        self.is_paused = is_paused

    async def admit(self, hello: Hello) -> LaptopRecord:
        """Each step is checked again once it is committed, since another may win the same invite or turn."""
        while True:
            laptop, work = self._next_step(hello)
            if work is None:
                return laptop
            try:
                await self.committer.commit(laptop.id, work)
            except OSError:
                if work.newcomer:
                    raise
                return laptop  # a full disk must not keep readers out

    def _next_step(self, hello: Hello) -> tuple[LaptopRecord, Work | None]:
        now_ns = self._env.clock.now_ns()
        with self.volume.reading() as tables:
            laptop, is_new = admission.identify(tables, hello, self.identity.key, self.home.revoked, now_ns)
            if hello.turn and not hello.turn.follows(tables.last_turn(laptop.id)):
                laptop, is_new = admission.identify_copy(tables, hello, laptop, self.home.revoked, now_ns)
            last = tables.last_turn(laptop.id)
        turn = hello.turn
        if turn and last and not turn.follows(last):  # the copy has been copied in its turn
            raise Unreachable("another copy of this state folder is connecting; mount again")
        if turn and (last is None or (last.number, last.token) != (turn.number, turn.token)):
            return laptop, Work(newcomer=laptop if is_new else None, turn=(laptop.id, turn))
        return laptop, Work(newcomer=laptop) if is_new else None

    def new_session(self, laptop: LaptopRecord, hello: Hello) -> Session:
        promised = interest.Interest(
            bytes(chunks.expand(hello.interest, interest.SIZE_BYTES) if hello.interest else b"")
        )
        return Session(self.volume, laptop, promised, self._subscribers, self._space, self._env.clock, _agreed(hello))

    def welcome(self, hello: Hello, session: Session | None = None) -> Welcome:
        with self.volume.reading() as tables:
            head = tables.head()
            knows_cursor = hello.cursor is not None and tables.knows(hello.cursor)
            conflicts = tables.history.conflict_mark()
            ancestry = dict(list(tables.ended_epochs().items())[-EPOCHS_TOLD:])
        welcome = Welcome(head, knows_cursor, self._space(), features=_agreed(hello))
        if session is None:
            return welcome
        session.owe(head.seq)
        laptop = session.laptop
        return replace(
            welcome,
            conflicts=conflicts,
            voucher=admission.voucher(self.name, laptop, self.identity.key),
            ancestry=ancestry,
            device_key=hmac.digest(self.identity.key, b"devices of " + self.name.encode(), "sha256"),
            copy=None if laptop.id == hello.laptop else (laptop.id, laptop.name),
            has_leases=self.locks.has_leases(laptop.id),
        )

    def welcome_view(self, hello: Hello, moment: Moment) -> Welcome:
        head = cursor_of(moment)
        return Welcome(head, hello.cursor == head, self._space(), features=_agreed(hello), moment=moment)

    def join(self, session: Session) -> None:
        self._subscribers.join(session)
        self.consistency.join(session)
        self.damage.tell(session)

    def leave(self, session: Session) -> None:
        self._subscribers.leave(session)
        self.consistency.leave(session)
        self.locks.leave(session)
        if self.sessions.get(session.laptop.id) is session:
            del self.sessions[session.laptop.id]
            heard_ns = self._env.clock.now_ns() - round(session.silent_s * 1e9)
            self.departed[session.laptop.id] = session.progress, heard_ns

    def handle(self, session: Session, request: AnyRequest) -> object:
        """The answer, or an awaitable of it."""
        laptop = session.laptop
        if laptop.read_only and isinstance(request, Put | Commit | Offer | Lock | Renew | Register):
            raise Refused("this laptop was invited to read only", errno.EROFS)
        if session.moment and not isinstance(request, Fetch):
            return self.past.answer_view(session, session.moment, request)
        match request:
            case Poll(after):
                return session.poll(after)
            case Commit():
                return self._commit(session, request)
            case Put():
                session.putting_since_ns = min(session.putting_since_ns, self._env.clock.now_ns())
                return self._put(laptop, request)
            case Offer(as_of, nodes, ancestry):
                return self.committer.commit(laptop.id, Work(offering=Offering(laptop, as_of, nodes, ancestry)))
            case Register(device):
                return self.committer.commit(laptop.id, Work(device=device))
            case Attach() | CheckDirectories():
                return self._validate_device(session, request)
            case Progress():
                session.progress = request
            case Access():
                return self.consistency.access(session, request)
            case Barrier():
                return self.consistency.barrier(session)
            case Reply():
                session.replied(request)
            case Lock():
                return self.locks.lock_path(session, request)
            case Renew(path, token):
                return self.locks.paths.renew(laptop, path, token)
            case Unlock(token):
                self.locks.paths.release(laptop, token)
            case TakeLease():
                return self.locks.take(session, request)
            case ReturnLeases():
                self.locks.give_back(session, request)
            case KeepLeases():
                return self.locks.keep(session, request)
            case FindLock():
                return self.locks.find(session, request)
            case Fetch(wanted, verify):
                # A laptop that cannot report damage has everything verified for it.
                return self.damage.fetch(wanted, verify=verify or Feature.MENDING not in session.features)
            case Lacking():
                self.consistency.announce(session, request.announce, request.previews)
                return self._lacking(session, request)
            case ReadLog():
                return self._read_log(session, request)
            case ListDamaged(after):
                return self.damage.page(after)
            case FindMoment(time_ns):
                return self.past.prepare(time_ns)
            case ListPast():
                return self.past.listing(request)
            case Mend(blobs):
                return self.mend(blobs)
            case Compare() | ListConflicts() | History() | Deleted() | Members() | ListGroups():
                with self.volume.reading() as tables:
                    return queries.look_back(tables, request)
            case _:
                return self._read(session, request)
        return None

    async def mend(self, blobs: Mapping[bytes, Buffer]) -> None:
        with self.volume.reading() as tables:
            wanted = {chunk_id: blob for chunk_id, blob in blobs.items() if tables.packs.is_damaged(chunk_id)}
        if wanted:
            self._expect_space(wanted, is_small=True)
            await self.committer.commit(OWN_WORK, Work(await self._check(wanted)))

    def _read(self, session: Session, request: Head | GetNode | Lookup | List | Explore) -> Found:
        with self.volume.reading() as tables:
            found = queries.answer(tables, session, request)
        self.consistency.tell_of(session, found.delta.nodes)
        announced = [node.id for node in found.delta.nodes if node.id in session.invalidated]
        return replace(found, announced=announced, previews=session.previews_of(announced))

    async def _read_log(self, session: Session, request: ReadLog) -> LogPage:
        def read() -> LogPage:
            with self.volume.reading() as tables:
                return log_pages.read_page(tables, request.start, request.since_ns, request.after)

        page = await self._env.disk.run(read)
        if request.after and not session.is_over:
            session.owe(max(page.head.seq, self._subscribers.head.seq))
            self._subscribers.wake_after(session, page.head.seq)
        return page

    def _validate_device(self, session: Session, request: Attach | CheckDirectories) -> Found:
        with self.volume.reading() as tables:
            seq = tables.head().seq
            session.owe(seq)
            if isinstance(request, Attach):
                found = device_validation.attach(tables, session.interest, request, seq)
            else:
                found = device_validation.check_directories(tables, session.interest, request, seq)
        self.consistency.join(session)
        return replace(found, announced=sorted(session.invalidated), previews=session.previews_of(session.invalidated))

    async def _lacking(self, session: Session, request: Lacking) -> list[int]:
        """The laptop is about to be told not to send bytes that it has, so this is the time to find rot."""
        asked = request.chunks
        lacking = await self._positions_lacking(asked)
        verify_bytes = request.verify_bytes
        if Feature.MENDING not in session.features and not lacking:
            verify_bytes = _VERIFIED_UNASKED_BYTES
        if not verify_bytes or len(lacking) == len(asked):
            return lacking
        with self.volume.reading() as tables:  # what it has only just sent was verified as it came
            reused = [chunk_id for chunk_id in asked if 0 <= tables.arrival_ns(chunk_id) < session.putting_since_ns]
        if await self.damage.finds_more_under(reused, min(verify_bytes, _MOST_VERIFIED_BYTES)):
            return await self._positions_lacking(asked)
        return lacking

    async def _positions_lacking(self, asked: list[bytes]) -> list[int]:
        holdings = self.volume.holdings()
        return await self._env.disk.run(holdings.lacking, asked) if holdings.has_damage else holdings.lacking(asked)

    async def _put(self, laptop: LaptopRecord, request: Put) -> None:
        self._expect_space(request.blobs, is_small=request.plain)
        size_bytes = sum(map(len, request.blobs.values()))
        self._putting_bytes += size_bytes
        try:
            await self.committer.commit(laptop.id, Work(await self._check(request.blobs, compress=request.plain)))
        finally:
            self._putting_bytes -= size_bytes

    async def _commit(self, session: Session, request: Commit) -> Outcome | None:
        if len(request.origins) not in (0, len(request.records)):
            raise Invalid("a batch has origins for only some of its records")
        self._expect_space(request.blobs, is_small=True)
        checked = await self._check(request.blobs, compress=True)
        if request.after:
            await session.wait_for_batch(request.after)
        self.consistency.announce(session, request.announce, request.previews)
        outcome: Result = Outcome(request.token, 0)
        if request.records:
            sweeps = self.volume.sweeps
            if any(map(locked_file_of, request.records)):
                async with self.locks.fence(session, request.records) as lost:
                    outcome = await self._apply(session, request, checked, lost)
            else:
                outcome = await self._apply(session, request, checked, set())
            if outcome is Lacks.QUOTA:
                raise Refused("the volume is far over its quota; have the quota raised", errno.EDQUOT)
            if outcome is Lacks.DATA:
                session.asked_for_data = {request.number: sweeps}
                return None
            self.consistency.committed(session, request.records)
            session.putting_since_ns = math.inf
        assert isinstance(outcome, Outcome)
        self.consistency.withdraw(session, request.withdraw)
        session.applied(request.number, outcome.seq)
        return outcome

    async def _apply(self, session: Session, request: Commit, checked: list[CheckedChunk], lost: set[int]) -> Result:
        """`lost` has the positions of the records whose `flock` or `fcntl` lock was lost."""
        paths = self.locks.paths
        for token, path in request.locks.items():  # this may be the first that a restarted server hears of them
            paths.renew(session.laptop, path, token)
        lost |= {at for at, token in request.fences.items() if not paths.is_latest(session.laptop, token)}
        quota_bytes = self.home.quota_bytes
        # Laptops keep to the quota themselves. The slack is for those that spend the last of it at the same time.
        most_bytes = None if quota_bytes is None else quota_bytes + max(quota_bytes // 10, _LEAST_SLACK_BYTES)
        batch = Batch(
            laptop=session.laptop,
            number=request.number,
            token=request.token,
            settled=request.settled,
            records=request.records,
            lost_locks=lost,
            cached_nodes=request.cached_nodes,
            asked_at_sweep=session.asked_for_data.get(request.number),
            most_used_bytes=most_bytes,
            origins=request.origins,
            superseded=request.superseded,
            seen_versions=frozenset(request.seen_versions),
        )
        return await self.committer.commit(session.laptop.id, Work(checked, batch))

    async def _check(self, blobs: Mapping[bytes, Buffer], *, compress: bool = False) -> list[CheckedChunk]:
        def check_all() -> list[CheckedChunk]:
            checked = []
            extents = 0
            for chunk_id, blob in blobs.items():
                checked.append(CheckedChunk.of(chunk_id, blob, compress=compress))
                extents += len(checked[-1].children)
                if extents > MESSAGE_BYTES // chunks.ID_BYTES:
                    raise Invalid("a message holds too many manifest pages")
            return checked

        if len(blobs) <= _CHECK_INLINE_BLOBS and sum(map(chunks.expanded_bytes, blobs.values())) <= _CHECK_INLINE_BYTES:
            return check_all()
        return await self._env.disk.run(check_all)

    def _expect_space(self, blobs: Mapping[bytes, Buffer], *, is_small: bool) -> None:
        if not blobs:
            return
        room_bytes = for_data_bytes(*self._disk_space(), is_small=is_small) - self._putting_bytes
        if sum(map(len, blobs.values())) > room_bytes:
            raise Refused("its disk is full; have space freed there, or `roamfs gc` run", errno.ENOSPC)

    def _disk_space(self) -> tuple[int, int]:
        """Every save and every poll asks. Those that come together share one look, unless a commit is between."""
        now_s = self._env.clock.monotonic()
        if now_s >= self._space_stale_at_s:
            self._space_seen = self.volume.space()
            self._space_stale_at_s = now_s + _SPACE_FRESH_S
        return self._space_seen

    def _space(self) -> Space:
        free_bytes, total_bytes = self._disk_space()
        quota_bytes = self.home.quota_bytes
        free_bytes = for_data_bytes(free_bytes, total_bytes)
        if quota_bytes is None:
            return Space(free_bytes, total_bytes)
        left_bytes = max(quota_bytes - self._used_bytes, -limits.FILE_BYTES)
        return Space(free_bytes, quota_bytes, left_bytes)

    def _publish(self, committed: Committed) -> None:
        before_bytes = self._used_bytes
        self._used_bytes = committed.used_bytes
        self._space_stale_at_s = -math.inf
        quota_bytes = self.home.quota_bytes
        step_bytes = None if quota_bytes is None else quota_bytes // _QUOTA_STEPS + 1
        has_moved = bool(step_bytes and before_bytes // step_bytes != self._used_bytes // step_bytes)
        self._subscribers.publish(committed, space_changed=has_moved)
        self.damage.notice(committed)
        if committed.repeated:
            log.info("skipped changes that had been applied before", volume=self.name, count=committed.repeated)


def _agreed(hello: Hello) -> tuple[str, ...]:
    return tuple(feature for feature in ALL_FEATURES if feature in hello.features)
