"""Files and subtrees that stay on this laptop, with whatever they come to hold."""

import asyncio
import errno
from collections.abc import Sequence
from typing import NoReturn, Protocol

from msgspec import Struct

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files import paths
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.pins.fetcher import PinFetcher, PinSpace
from roamfs.actors.client.pins.path_tracker import PathTracker
from roamfs.actors.client.pins.pinned_tree import Covered, PinnedTree, stored_bytes
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage import limits
from roamfs.storage.cache.state_folder import Pin
from roamfs.storage.cache.view import Changed, View
from roamfs.storage.errors import Invalid, Refused, RoamfsError, Unreachable, describe
from roamfs.storage.ids import NOTHING
from roamfs.storage.sizes import show_size
from roamfs.storage.tree import git_files
from roamfs.storage.tree.model import Manifest, Place

_MOST_PINS = 10_000
_GATHER_S = 0.5
_RETRY_S = 30
_ROUND_FILES = 1024
_ROUND_BYTES = 32 * limits.MIB
_IDLE_SHARE = 0.05  # of the store, that may hold what is no longer pinned


class PinStatus(Struct, frozen=True, kw_only=True):
    path: bytes
    exists: bool
    files: int
    size_bytes: int
    missing_bytes: int
    complete: bool


class PinFile(Protocol):
    def pins(self) -> list[Pin]: ...

    def save_pins(self, pins: list[Pin]) -> None: ...


class Pins:
    def __init__(
        self,
        state: PinFile,
        tree: Namespace,
        view: View,
        covered: PinnedTree,
        pin_fetcher: PinFetcher,
        disk_budget: PinSpace,
        link: LinkState,
    ) -> None:
        self.problem: OSError | None = None
        self._state = state
        self._tree = tree
        self._view = view
        self._link = link
        self._covered = covered
        self._pin_fetcher = pin_fetcher
        self._disk_budget = disk_budget
        self._pins = state.pins()
        self._finder = PathTracker(tree, view)
        self._asked = int(bool(self._pins or disk_budget.pinned_bytes))
        self._done = 0
        self._owes_release = True
        self._releases = 0
        self._changed = Signal()
        self._surveying = asyncio.Lock()
        self._generation = -1
        self._is_closed = False
        link.changed.listen(self._note_link)

    def close(self) -> None:
        """Whoever waits for it is let go."""
        self._link.changed.stop_telling(self._note_link)
        self.problem = RoamfsError("its device has gone", errno.ENODEV)
        self._is_closed = True
        self._changed.fire()

    @property
    def is_watching(self) -> bool:
        return bool(self._pins or self._covered.parts)  # the first pin is surveyed before it is saved

    def notice(self, changed: Changed) -> None:
        if self.is_watching:
            nodes = filter(None, map(self._view.peek, changed.nodes))
            places: list[Place] = [*changed.places, *(link for node in nodes if not node.is_dir for link in node.links)]
            directories = {directory for directory, _ in places} | changed.merged.keys()
            is_covered = self._covered.notice(
                self._covered.parts if changed.everything else directories | changed.nodes
            )
            self._finder.notice(changed, directories)
            if is_covered or self._finder.may_have_moved:
                self._ask()

    def directories(self) -> list[int]:
        """Those whose names are needed to reach and list what is pinned."""
        return [*self._finder.ways, *self._covered.parts]

    def files(self) -> set[int]:
        return {node for part in self._covered.parts.values() for node in part.files}

    def whole_files(self) -> dict[int, Manifest]:
        parts = self._covered.parts.values()
        return {node: content for part in parts for node, content in part.files.items() if node not in part.missing}

    def covering(self, names: Sequence[bytes]) -> bytes | None:
        """The path of a pin on this or above it."""
        path = b"/".join(names) + b"/"
        return next((pin.path for pin in self._pins if not pin.path or path.startswith(pin.path + b"/")), None)

    def listing(self) -> list[PinStatus]:
        return [self._status(pin) for pin in self._pins]

    def totals(self) -> tuple[int, int]:
        """Bytes pinned, and how many of them are not here yet."""
        parts = self._covered.parts.values()
        return sum(part.size_bytes for part in parts), sum(part.missing_bytes for part in parts)

    async def add(self, names: Sequence[bytes], *, wait: bool) -> PinStatus:
        pin = await self._admit(names)
        while wait and not self._status(pin).complete:
            await self.settled()
            pin = next((now for now in self._pins if now.path == pin.path or now.node == pin.node), None) or pin
            if not self._status(pin).complete and (self.problem or not self._link.connected or pin not in self._pins):
                cause = self.problem or Unreachable("the server is out of reach; it is fetched when that is back")
                raise RoamfsError(f"{paths.show(names)} is pinned but not all here yet: {describe(cause)}", cause.errno)
        return self._status(pin)

    async def _admit(self, names: Sequence[bytes]) -> Pin:
        pin = Pin(b"/".join(names), (await paths.expect(self._tree, names)).node)
        if len(self._pins) >= _MOST_PINS:
            raise Invalid(f"there are {_MOST_PINS} pins already; pin a folder that holds them instead")
        async with self._surveying:
            await self._survey()
            before_bytes = self.totals()[0]
            try:
                await self._covered.survey([*(other.node for other in self._pins if other.node), pin.node])
                wanted_bytes = self.totals()[0]
                room_bytes = self._disk_budget.for_pins_bytes()
                if wanted_bytes > max(room_bytes, before_bytes):
                    raise RoamfsError(
                        f"{paths.show(names)} needs {show_size(wanted_bytes - before_bytes)}, and there is room to pin "
                        f"{show_size(max(room_bytes - before_bytes, 0))} more; {self._disk_budget.advice()}",
                        errno.ENOSPC,
                    )
                self._save([*(other for other in self._pins if other.path != pin.path), pin])
                await self._finder.add(pin)
            finally:
                self._ask()
                await self._survey()
        return pin

    async def remove(self, names: Sequence[bytes]) -> None:
        async with self._surveying:
            await self._survey()
            rest = [pin for pin in self._pins if pin.path != b"/".join(names)]
            if len(rest) == len(self._pins):
                above = self.covering(names)
                advice = (
                    "`roamfs pins` lists the pins" if above is None else f"unpin {paths.show([above])}, which holds it"
                )
                raise Refused(f"{paths.show(names)} has no pin of its own; {advice}", errno.ENOENT)
            self._save(rest)
            self._finder.roots.pop(b"/".join(names), None)
            try:
                await self._survey()
                await self._release(at_once=True)
            finally:
                self._ask()

    async def settled(self) -> None:
        """Wait until all that can be fetched has been. Each round is bounded by the calls that it makes."""
        if self._pins or self.problem:  # a problem can outlast its pin, until the next round
            asked = self._ask()
            await self._changed.until(lambda: self._done >= asked or self._is_closed)

    async def run(self) -> NoReturn:
        while True:
            retry_s = _RETRY_S if self.problem and self._link.connected else None
            if self._done == self._asked:
                await self._changed.until(lambda: self._asked > self._done, retry_s)
            await asyncio.sleep(_GATHER_S if self._done else 0)
            asked = self._asked
            try:
                self.problem = await self._catch_up()
            except OSError as error:
                self.problem = error
            self._done = asked
            self._changed.fire()

    async def _catch_up(self) -> OSError | None:
        """Why something was left out, if it was."""
        tried: set[tuple[int, Manifest]] = set()
        problem = None
        while True:
            async with self._surveying:
                await self._survey()
                await self._release()
                files = self._next_round(tried)
                releases = self._releases
            if not files:
                return problem
            whole = {node: files[node] for node in await self._pin_fetcher.keep(files)}
            if releases != self._releases:  # an unpin came between, and may have taken some of it
                continue
            problem = self._pin_fetcher.problem or problem
            tried.update(item for item in files.items() if item[0] not in whole)
            for part in self._covered.parts.values():
                part.note_whole(whole)

    def _next_round(self, tried: set[tuple[int, Manifest]]) -> dict[int, Manifest]:
        """What fits goes ahead, even if something else does not."""
        pinned_bytes, missing_bytes = self.totals()
        room_bytes = self._disk_budget.for_pins_bytes() - (pinned_bytes - missing_bytes)
        files = {}
        size_bytes = 0
        too_large = False
        for part in self._in_turn(tried):
            for node in sorted(part.missing):
                content = part.files[node]
                if size_bytes + stored_bytes(content) > room_bytes:
                    too_large = True
                elif (node, content) not in tried:
                    size_bytes = size_bytes + stored_bytes(content)
                    files[node] = content
                    if len(files) == _ROUND_FILES or size_bytes >= _ROUND_BYTES:
                        return files
        if too_large and not files:
            raise RoamfsError(
                f"what is pinned has grown to {show_size(pinned_bytes)}, and no longer fits; "
                f"{self._disk_budget.advice()}",
                errno.ENOSPC,
            )
        return files

    def _in_turn(self, tried: set[tuple[int, Manifest]]) -> list[Covered]:
        """Git's refs and index wait for its objects. If the link goes meanwhile, their old versions still serve."""
        parts = {node: part for node, part in self._covered.parts.items() if part.missing}
        places = {node: git_files.locate(self._view.peek, (node, b"")) for node in parts}
        fetching = {
            path.top
            for node, path in places.items()
            if path and path.is_in_objects and not tried.issuperset(parts[node].missing_files())
        }
        return [
            parts[node] for node, path in places.items() if not path or path.is_in_objects or path.top not in fetching
        ]

    async def _survey(self) -> None:
        if self._finder.may_have_moved and (found := await self._finder.find_all(self._pins)) != self._pins:
            self._save(found)
        await self._covered.survey(pin.node for pin in self._pins if pin.node)

    async def _release(self, *, at_once: bool = False) -> None:
        covered = self._covered
        store_bytes = self._disk_budget.pinned_bytes
        is_tight = store_bytes + self.totals()[1] > self._disk_budget.for_pins_bytes()
        is_due = self._owes_release or covered.dropped_bytes > (0 if is_tight else _IDLE_SHARE * store_bytes)
        is_known = all(part.is_current for part in covered.parts.values()) and None not in self._finder.roots.values()
        if at_once or (is_due and is_known and (is_tight or not self._awaits_successors())):
            contents = [content for part in covered.parts.values() for content in part.files.values()]
            if not store_bytes or await self._pin_fetcher.release_all_but(contents, even_if_unsure=at_once):
                self._owes_release = False
                covered.dropped_bytes = 0
                self._releases += 1

    def _awaits_successors(self) -> bool:
        """Until a file's new version is whole, its old one serves offline."""
        return any(node in self._view.kept for part in self._covered.parts.values() for node in part.missing)

    def _status(self, pin: Pin) -> PinStatus:
        root = self._finder.roots.get(pin.path)
        parts = self._covered.under(pin.node) if pin.node else []
        return PinStatus(
            path=pin.path,
            exists=root != NOTHING,
            files=sum(len(part.files) for part in parts),
            size_bytes=sum(part.size_bytes for part in parts),
            missing_bytes=sum(part.missing_bytes for part in parts),
            complete=root is not None and all(part.is_current and not part.missing for part in parts),
        )

    def _save(self, pins: list[Pin]) -> None:
        self._state.save_pins(pins)
        self._pins = pins

    def _ask(self) -> int:
        self._asked += 1
        self._changed.fire()
        return self._asked

    def _note_link(self) -> None:
        if self._link.connected and self._generation != self._link.generation:
            self._generation = self._link.generation
            if self._pins or self.problem:
                self._ask()
