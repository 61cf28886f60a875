"""A volume being served: who may use it, and what each request does to it."""

import errno
import hmac
from collections.abc import Mapping

from msgspec.structs import replace

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server import admission, queries, vouching
from roamfs.actors.server.audience import Audience
from roamfs.actors.server.committer import Committer
from roamfs.actors.server.consistency import Consistency
from roamfs.actors.server.identity import Identity
from roamfs.actors.server.locks import Locks
from roamfs.actors.server.session import Session
from roamfs.actors.wire.handshake import Hello, Welcome
from roamfs.actors.wire.messages import (
    EPOCHS_TOLD,
    MESSAGE_BYTES,
    Access,
    AnyRequest,
    Attach,
    Barrier,
    Commit,
    Compare,
    Deleted,
    Explore,
    Fetch,
    Found,
    GetNode,
    Head,
    History,
    Lacking,
    List,
    ListConflicts,
    ListGroups,
    Lock,
    Lookup,
    Members,
    Offer,
    Poll,
    Progress,
    Put,
    Register,
    Renew,
    Reply,
    Space,
    Unlock,
    Vouch,
)
from roamfs.storage import chunks, interest, limits
from roamfs.storage.batches import Batch, Committed, Lacks, Offering, Result
from roamfs.storage.chunks import Buffer
from roamfs.storage.cluster_map import Home
from roamfs.storage.errors import Invalid, Refused
from roamfs.storage.volume import DATABASE_FILE, LOCKED_FILE, CheckedChunk, Volume, Work, for_data_bytes
from roamfs.storage.volume_tables import Laptop, Outcome

_CHECK_INLINE_BYTES = 16 * limits.KIB
_QUOTA_STEPS = 256  # laptops hear how much is left whenever it changes by one
_LEAST_SLACK_BYTES = 16 * limits.MIB


class ServedVolume:
    def __init__(self, name: str, volume: Volume, home: Home, identity: Identity, env: Environment) -> None:
        self.name, self.volume, self.home, self.identity, self._env = name, volume, home, identity, env
        self.is_frozen = False
        self.committer = Committer(volume, env, self._publish)
        self.sessions: dict[int, Session] = {}
        self.departed: dict[int, tuple[Progress, int]] = {}  # what each laptop last said, and when it was last heard
        with volume.reading() as tables:
            self._audience, self._used_bytes = Audience(tables.head()), tables.used_bytes()
        self.consistency = Consistency(volume, self.sessions, self._audience, env.clock)
        self._locks = Locks(env.clock, volume.folder / LOCKED_FILE)

    def is_on_disk(self) -> bool:
        """Writes to files that have been deleted would be acknowledged, and lost."""
        return (self.volume.folder / DATABASE_FILE).exists()

    def set_terms(self, home: Home, *, is_frozen: bool) -> None:
        if home.quota_bytes != self.home.quota_bytes:
            for session in self.sessions.values():
                session.nudge()
        self.home, self.is_frozen = home, is_frozen

    async def admit(self, hello: Hello) -> Laptop:
        while True:
            with self.volume.reading() as tables:
                terms = self.identity.key, self.home.revoked, self._env.clock.now_ns()
                laptop, is_new = admission.identify(tables, hello, *terms)
            if not is_new:
                return laptop
            await self.committer.commit(laptop.id, Work(newcomer=laptop))  # another may win the same invite

    def new_session(self, laptop: Laptop, hello: Hello) -> Session:
        promised = interest.Interest(
            bytes(chunks.expand(hello.interest, interest.SIZE_BYTES) if hello.interest else b"")
        )
        return Session(self.volume, laptop, promised, self._audience, self._space, self._env.clock)

    def welcome(self, hello: Hello, session: Session | None = None) -> Welcome:
        with self.volume.reading() as tables:
            head, knows_cursor = tables.head(), hello.cursor is not None and tables.knows(hello.cursor)
            conflicts, ancestry = tables.history.clash_mark(), dict(list(tables.ended_epochs().items())[-EPOCHS_TOLD:])
        if session is None:
            return Welcome(head, knows_cursor, self._space())
        session.owe(head.seq)
        device_key = hmac.digest(self.identity.key, b"devices of " + self.name.encode(), "sha256")
        voucher = admission.voucher(self.name, session.laptop, self.identity.key)
        return Welcome(head, knows_cursor, self._space(), conflicts, voucher, ancestry, device_key)

    def join(self, session: Session) -> None:
        self._audience.join(session)
        self.consistency.join(session)

    def leave(self, session: Session) -> None:
        self._audience.leave(session)
        self.consistency.leave(session)
        if self.sessions.get(session.laptop.id) is session:
            del self.sessions[session.laptop.id]
            heard_ns = self._env.clock.now_ns() - round(session.silent_s * 1e9)
            self.departed[session.laptop.id] = session.progress, heard_ns

    def handle(self, session: Session, request: AnyRequest) -> object:
        """The answer, or an awaitable of it."""
        laptop = session.laptop
        if laptop.read_only and isinstance(request, Put | Commit | Offer | Lock | Renew | Register):
            raise Refused("this laptop was invited to read only", errno.EROFS)
        match request:
            case Poll(after):
                return session.poll(after)
            case Put():
                return self._put(laptop, request)
            case Offer(as_of, nodes, ancestry):
                return self.committer.commit(laptop.id, Work(offering=Offering(laptop, as_of, nodes, ancestry)))
            case Register(device):
                return self.committer.commit(laptop.id, Work(device=device))
            case Attach() | Vouch():
                return self._vouch(session, request)
            case Progress():
                session.progress = request
            case Commit():
                return self._commit(session, request)
            case Access():
                return self.consistency.access(session, request)
            case Barrier():
                return self.consistency.barrier(session)
            case Reply(question):
                session.replied(question)
            case Lock(path, token, wait_s):
                return self._locks.acquire(laptop, path, token, wait_s)
            case Renew(path, token):
                return self._locks.renew(laptop, path, token)
            case Unlock(token):
                self._locks.release(laptop, token)
            case Fetch(wanted):
                return self._fetch(wanted)
            case Compare() | ListConflicts() | History() | Deleted() | Members() | ListGroups():
                with self.volume.reading() as tables:
                    return queries.look_back(tables, request)
            case _:
                return self._read(session, request)
        return None

    def _read(self, session: Session, request: Lacking | Head | GetNode | Lookup | List | Explore) -> object:
        if isinstance(request, Lacking):
            self.consistency.announce(session, request.announce)
        with self.volume.reading() as tables:
            if isinstance(request, Lacking):
                return [at for at, chunk_id in enumerate(request.chunks) if tables.locate(chunk_id) is None]
            found = queries.answer(tables, session, request)
        self.consistency.tell_of(session, found.delta.nodes)
        return replace(found, announced=[node.id for node in found.delta.nodes if node.id in session.doubts])

    def _vouch(self, session: Session, request: Attach | Vouch) -> Found:
        with self.volume.reading() as tables:
            session.owe(seq := tables.head().seq)
            if isinstance(request, Attach):
                found = vouching.attach(tables, session.interest, request, seq)
            else:
                found = vouching.vouch(tables, session.interest, request, seq)
        self.consistency.join(session)
        return replace(found, announced=sorted(session.doubts))

    async def _fetch(self, wanted: list[bytes]) -> dict[bytes, Buffer]:
        found: dict[bytes, Buffer] = {}
        for _ in range(2):  # a collection may move chunks between the two steps
            with self.volume.reading() as tables:
                located = {i: where for i in wanted if i not in found and (where := tables.locate(i))}
            found |= await self.volume.packs.fetch(located)
            if located.keys() <= found.keys():
                break
        return found

    async def _put(self, laptop: Laptop, request: Put) -> None:
        self._expect_room(request.blobs, is_small=request.plain)
        await self.committer.commit(laptop.id, Work(await self._check(request.blobs, compress=request.plain)))

    async def _commit(self, session: Session, request: Commit) -> Outcome | None:
        self._expect_room(request.blobs, is_small=True)
        checked = await self._check(request.blobs, compress=True)
        await session.wait_for_batch(request.after)
        self.consistency.announce(session, request.announce)
        outcome: Result = Outcome(request.token, 0)
        if request.records:
            for token, path in request.locks.items():  # this may be the first that a restarted server hears of them
                self._locks.renew(session.laptop, path, token)
            lost = {at for at, token in request.fences.items() if not self._locks.is_latest(session.laptop, token)}
            asked_at, sweeps = session.asked_for_data.get(request.number), self.volume.sweeps
            numbers = request.number, request.token, request.settled
            quota_bytes = self.home.quota_bytes
            # Laptops keep to the quota themselves. The slack is for those that spend the last of it at the same time.
            most_bytes = None if quota_bytes is None else quota_bytes + max(quota_bytes // 10, _LEAST_SLACK_BYTES)
            batch = Batch(session.laptop, *numbers, request.records, lost, request.keepsakes, asked_at, most_bytes)
            outcome = await self.committer.commit(session.laptop.id, Work(checked, batch))
            if outcome is Lacks.ROOM:
                raise Refused("the volume is far over its quota; have the quota raised", errno.EDQUOT)
            if outcome is Lacks.DATA:
                session.asked_for_data = {request.number: sweeps}
                return None
            self.consistency.committed(session, request.records)
        assert isinstance(outcome, Outcome)
        self.consistency.withdraw(session, request.withdraw)
        session.applied(request.number, outcome.seq)
        return outcome

    async def _check(self, blobs: Mapping[bytes, Buffer], *, compress: bool = False) -> list[CheckedChunk]:
        def check_all() -> list[CheckedChunk]:
            checked, extents = [], 0
            for chunk_id, blob in blobs.items():
                checked.append(CheckedChunk.of(chunk_id, blob, compress=compress))
                extents += len(checked[-1].children)
                if extents > MESSAGE_BYTES // chunks.ID_BYTES:
                    raise Invalid("a message holds too many manifest pages")
            return checked

        if len(blobs) <= 4 and sum(map(len, blobs.values())) <= _CHECK_INLINE_BYTES:
            return check_all()
        return await self._env.disk.run(check_all)

    def _expect_room(self, blobs: Mapping[bytes, Buffer], *, is_small: bool) -> None:
        if blobs and sum(map(len, blobs.values())) > for_data_bytes(*self.volume.space(), is_small=is_small):
            raise Refused("its disk is full; have space freed there, or `roamfs gc` run", errno.ENOSPC)

    def _space(self) -> Space:
        (free_bytes, total_bytes), quota_bytes = self.volume.space(), self.home.quota_bytes
        free_bytes = for_data_bytes(free_bytes, total_bytes)
        if quota_bytes is None:
            return Space(free_bytes, total_bytes)
        left_bytes = max(quota_bytes - self._used_bytes, -limits.FILE_BYTES)
        return Space(free_bytes, quota_bytes, left_bytes)

    def _publish(self, committed: Committed) -> None:
        before_bytes, self._used_bytes, quota_bytes = self._used_bytes, committed.used_bytes, self.home.quota_bytes
        step_bytes = None if quota_bytes is None else quota_bytes // _QUOTA_STEPS + 1
        has_moved = bool(step_bytes and before_bytes // step_bytes != self._used_bytes // step_bytes)
        self._audience.publish(committed, space_changed=has_moved)
