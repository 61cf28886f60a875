"""Keeps what a laptop knows of the tree true, and extends it on demand.

Everything known is as of one cursor, which the change feed moves forward. An answer about something new is
as of some other moment, so it waits until the feed has reached that moment, and the pages that the feed has
brought since then are laid over it again.
"""

import asyncio
import contextlib
import errno
import functools
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from typing import NoReturn, TypeVar

from roamfs.actors.client.connection.server_device import CALL_TIMEOUT_S, Reach, call
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.metadata.announcements import Announcements
from roamfs.actors.client.metadata.revalidation import Revalidation
from roamfs.actors.client.metadata.single_flight import SingleFlight
from roamfs.actors.client.metadata.view_events import Publisher
from roamfs.actors.client.read.chunk_reader import STALL_S
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.runtime.waiting import map_bounded
from roamfs.actors.wire.handshake import Welcome
from roamfs.actors.wire.messages import (
    Attach,
    Changes,
    CheckDirectories,
    Explore,
    Found,
    GetNode,
    Head,
    List,
    Lookup,
    Poll,
    Request,
    Space,
)
from roamfs.storage import limits
from roamfs.storage.cache.name_cache import Listing
from roamfs.storage.cache.view import Changed, Unknown, View
from roamfs.storage.errors import Damaged, Refused, TimedOut, Unreachable, describe, refused
from roamfs.storage.ids import ROOT
from roamfs.storage.logs import get_logger
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Delta, Place

Result = TypeVar("Result")
_RETRY_S = 1
_RESYNC_WAIT_S = 4
_LISTINGS_AT_ONCE = 16
_MOST_QUESTIONS = 2 * limits.TREE_DEPTH
log = get_logger()


class ChangeFeed:
    """All cached names are as of one cursor. No change is sent on a connection until the server has accepted it."""

    def __init__(
        self,
        view: View,
        link: LinkState,
        server: ActorRef,
        report_external: Callable[[Changed], None],
        resync: Callable[[int], Awaitable[None]],
        announced: Announcements,
    ) -> None:
        """`resync` is given the connection to a server that has gone back in time, before anything is forgotten."""
        self.space: Space | None = None
        self.conflicts: tuple[int, int] | None = None  # when the volume's list last changed, and its length
        self.announced = announced
        self.pages = Publisher[Changes]()  # each is emitted before it is applied
        self._resync = resync
        self._is_resyncing = False
        self._view = view
        self._names = view.base
        self._link = link
        self._server = server
        self._report_external = report_external
        self._following = -1  # the generation that the cursor is good for
        self._recent: dict[object, list[Changes]] = {}  # for each question in flight, the pages since it was put
        self._learning: SingleFlight[tuple[int, bytes | None, bool]] = SingleFlight()
        self._guesses: dict[int, tuple[Urgency, asyncio.Future[None]]] = {}  # by directory

    @property
    def caught_up(self) -> bool:
        welcome = self._link.welcome
        return welcome is not None and self._has_reached(welcome.head.seq, self._link.generation)

    @property
    def quota_left_bytes(self) -> int | None:
        return self.space.quota_left_bytes if self.space else None

    async def next_connection(self) -> int:
        """One on which the server's history is known to be this laptop's."""
        await self._link.changed.until(lambda: self._link.connected and self._following == self._link.generation)
        return self._following

    async def retry_on_miss(self, action: Callable[[], Result]) -> Result:
        """Run an action on the view, fetching whatever it turns out to need. It must change nothing until it has."""
        for _ in range(_MOST_QUESTIONS):
            try:
                return action()
            except Unknown as unknown:
                key = unknown.node, unknown.name, unknown.listing
            with self._link.foreground_waits:
                if guess := self._guesses.get(key[0]):
                    guess[0].raise_to(Priority.VALIDATE)
                    await asyncio.shield(guess[1])
                else:
                    await self._learning.share(key, lambda: self._learn(*key))  # noqa: B023 - used at once
        raise Damaged("the server's answers do not add up; run `roamfs fsck` on it")

    async def retry_or_assume_free(self, place: Place, action: Callable[[], Result]) -> Result:
        """`retry_on_miss`, for an action that makes that name. With no server, it is made even if it is unknown."""
        try:
            return await self.retry_on_miss(action)
        except Unreachable:
            if not self._link.connected:
                with contextlib.suppress(Unknown), self._view.assuming_free(place):
                    return action()
            raise

    async def read_with_fallback(self, action: Callable[[], Result]) -> Result:
        """`retry_on_miss`, for an action that changes nothing. With no server, a device's names will do."""
        if not self._view.offline_snapshots:
            return await self.retry_on_miss(action)
        if not self._link.connected:
            with contextlib.suppress(Unknown), self._view.borrowing():
                return action()
        try:
            return await self.retry_on_miss(action)
        except Unreachable:
            with contextlib.suppress(Unknown), self._view.borrowing():
                return action()
            raise

    async def adopt(self, request: Attach | CheckDirectories, listings: Mapping[int, Delta]) -> bool:
        """Take in those of a device's directories that the server confirms. Whether it could say."""
        generation = await self.next_connection()
        found, pages = await self._answer(request, Urgency(Priority.FETCH), generation)
        if found.complete:
            for directory in listings.keys() - set(found.changed):
                if self._names.listing(directory) is not Listing.ALL:
                    self._names.know(directory, Listing.ALL)
                    self._names.absorb(listings[directory], wanted=True)
            self._absorb(found, pages)
        return found.complete

    async def await_guesses(self, directories: Iterable[int]) -> None:
        if coming := {self._guesses[directory][1] for directory in directories if directory in self._guesses}:
            await asyncio.wait(coming)

    async def explore(self, request: Explore) -> Sequence[int]:
        """A guess, which a call that needs one of its directories joins. Returns those that came whole."""
        with self._guessing([*(place[0] for place in request.places), *request.trees]) as urgency:
            found, pages = await self._answer(request, urgency, self._link.generation, STALL_S)
            for directory in {entry[0] for entry in found.delta.entries}:
                self._names.know(directory, Listing.SOME)
            for directory in found.whole:
                self._names.know(directory, Listing.ALL)
            self._absorb(found, pages)
        return found.whole

    async def list_ahead(self, directory: int) -> None:
        await self.await_guesses([directory])
        if not self._view.is_listed(directory):
            with self._guessing([directory]) as urgency, contextlib.suppress(Refused):  # it has gone
                await self._learn_listing(directory, self._link.generation, urgency)

    async def list_slowly(self, directory: int, before_page: Callable[[], Awaitable[None]]) -> None:
        """No call joins this listing, so none has to wait for its pauses."""
        await self._learn_listing(directory, self._link.generation, Urgency(Priority.PREFETCH), before_page)

    async def learn_directories(self, directories: Iterable[int]) -> None:
        """Those that changes were put in, by a merge or a return, and that this laptop could list before."""

        def expect_listed(directory: int) -> None:
            if self._names.listing(directory) is not Listing.ALL:
                raise Unknown(directory, listing=True)
            node = self._names.node(directory)
            if directory != ROOT and node and node.links and self._names.entry(node.links[0]) is None:
                raise Unknown(*node.links[0])  # it merged with one that was made where the names were unknown

        async def learn(directory: int) -> None:
            with contextlib.suppress(Refused):  # it has gone again
                await self.retry_on_miss(functools.partial(expect_listed, directory))

        unlisted = [directory for directory in directories if self._names.listing(directory) is not Listing.ALL]
        await map_bounded(learn, unlisted, _LISTINGS_AT_ONCE)

    async def catch_up(self) -> None:
        generation = await self._server.ask(Reach())
        await self.reach((await call(self._server, Head(), Priority.VALIDATE, generation=generation)).seq, generation)

    async def reach(self, seq: int, generation: int) -> None:
        """The wait is bounded for each page, since a long absence means many."""
        link = self._link
        while not self._has_reached(seq, generation):
            if link.generation != generation:
                raise Unreachable("the connection to the server was lost")
            before = self._names.cursor, self._following, generation
            moved = await link.changed.until(
                lambda: (self._names.cursor, self._following, link.generation) != before,  # noqa: B023 - used at once
                4 * CALL_TIMEOUT_S,
            )
            if not moved and not self._is_resyncing:
                raise TimedOut("the server has stopped reporting changes")

    async def run(self) -> NoReturn:
        link = self._link
        while True:
            generation, welcome = await link.next_connection()
            try:
                if self._following != generation:
                    await self._begin(generation, welcome)
                while link.generation == generation:
                    await self._poll(generation)
            except OSError as error:
                if not isinstance(error, Unreachable):
                    log.warning("cannot follow the server's changes", cause=describe(error))
                await link.changed.until(lambda: link.generation != generation, _RETRY_S)  # noqa: B023 - used at once
            if link.generation != generation:
                self.announced.remove(self.announced)

    async def close(self) -> None:
        await self._learning.cancel()

    def _has_reached(self, seq: int, generation: int) -> bool:
        cursor = self._names.cursor
        return self._following == generation == self._link.generation and cursor is not None and cursor.seq >= seq

    async def _begin(self, generation: int, welcome: Welcome) -> None:
        self.space = welcome.space
        self.conflicts = welcome.conflicts
        if not welcome.knows_cursor:
            if self._names.cursor:
                await self._go_back(generation)
            else:
                self._names.wipe()
            self._names.cursor = welcome.head
            self._report_external(Changed(everything=True))
        if self._view.has_borrowed:
            self._view.has_borrowed = False
            self._report_external(Changed(everything=True))
        self._following = generation
        self._names.ancestry = welcome.ancestry
        self._link.changed.fire()

    async def _go_back(self, generation: int) -> None:
        self._is_resyncing = True
        try:
            await self._resync(generation)
            await Revalidation(self._view, self._server, generation, self._report_external).run()
        finally:
            self._is_resyncing = False

    async def _poll(self, generation: int) -> None:
        assert self._names.cursor
        request = Poll(self._names.cursor.seq)
        changes = await call(self._server, request, Priority.VALIDATE, generation=generation)
        if generation != self._link.generation:
            return
        tree_rules.check_names(changes.delta)
        self.space = changes.space
        self.conflicts = changes.conflicts
        self.announced.add((node for node, is_on in changes.announced.items() if is_on), changes.previews)
        self.pages.emit(changes)
        if changes.skipped:
            await Revalidation(self._view, self._server, generation, self._report_external).run()
        if changes.cursor != self._names.cursor:
            changed = Changed()
            for directory in changes.own_directories:
                self._names.know(directory, Listing.ALL)
            self._view.follow(changes.delta, changed)
            self._names.cursor = changes.cursor
            self._report_external(changed)
            self._link.changed.fire()
        for pages in self._recent.values():
            pages.append(changes)
        self.announced.remove(node for node, is_on in changes.announced.items() if not is_on)

    async def _learn(self, node: int, name: bytes | None, listing: bool) -> None:
        generation = await self._server.ask(Reach())
        if not await self._link.changed.until(lambda: not self._is_resyncing, _RESYNC_WAIT_S):
            raise Unreachable("the server has been recovered, and this laptop is still offering it what it holds")
        # If the connection is lost, the caller asks again, and `Reach` decides whether there is hope.
        with contextlib.suppress(Unreachable):
            if listing:
                await self._learn_listing(node, generation)
            elif name is None:
                await self._ask(GetNode(node), node, generation)
            elif (await self._ask(Lookup((node, name)), node, generation)).complete:
                self._names.know(node, Listing.ALL)

    async def _learn_listing(
        self,
        directory: int,
        generation: int,
        urgency: Urgency | None = None,
        before_page: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        after = b""
        wipes = self._names.wipes
        while not (found := await self._ask(List(directory, after), directory, generation, urgency)).complete:
            if not found.delta.entries or found.delta.entries[-1][1] <= after:
                raise Damaged("the server's listing does not advance")
            after = found.delta.entries[-1][1]
            if before_page:
                await before_page()
        if wipes == self._names.wipes:
            self._names.know(directory, Listing.ALL)

    @contextlib.contextmanager
    def _guessing(self, directories: list[int]) -> Iterator[Urgency]:
        if not self.caught_up:
            raise Unreachable("the server is away")
        guess = Urgency(Priority.PREFETCH), asyncio.get_running_loop().create_future()
        own = [directory for directory in directories if self._guesses.setdefault(directory, guess) is guess]
        try:
            yield guess[0]
        finally:
            for directory in own:
                self._guesses.pop(directory, None)
            guess[1].set_result(None)

    async def _answer(
        self, request: Request[Found], urgency: Urgency, generation: int, timeout_s: float = CALL_TIMEOUT_S
    ) -> tuple[Found, list[Changes]]:
        """With the pages that the feed has brought since the moment that it is about."""
        key = object()
        pages: list[Changes] = []
        self._recent[key] = pages
        try:
            found = await call(self._server, request, urgency, generation=generation, timeout_s=timeout_s)
            if generation == self._link.generation:
                known = {node for page in pages for node in page.announced}  # the feed's word may be newer
                news = [node for node in found.announced if node not in known and node not in self.announced]
                self.announced.add(news, found.previews)
            await self.reach(found.seq, generation)
        finally:
            del self._recent[key]
        later = [page for page in pages if page.cursor.seq > found.seq]
        if any(page.skipped for page in later):
            raise Unreachable("the answer is from a part of the log that is gone")  # so it is asked for again
        tree_rules.check_names(found.delta)
        return found, later

    def _absorb(self, found: Found, later: list[Changes]) -> None:
        self._names.absorb(found.delta, wanted=True)
        for page in later:
            self._names.absorb(page.delta, wanted=False)
        self._link.changed.fire()

    async def _ask(
        self, request: Request[Found], subject: int, generation: int, urgency: Urgency | None = None
    ) -> Found:
        found, later = await self._answer(request, urgency or Urgency(Priority.VALIDATE), generation)
        if found.delta.nodes:
            if not isinstance(request, GetNode):
                self._names.know(subject, Listing.SOME)
            self._absorb(found, later)
        node = self._names.node(subject)
        if node is None or not node.links:
            raise refused(errno.ESTALE if isinstance(request, GetNode) else errno.ENOENT)
        if not isinstance(request, GetNode) and not node.is_dir:
            raise refused(errno.ENOTDIR)
        return found
