"""A bridge's passes: when they run, over what, and what a fault does to them."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NoReturn

import structlog
from msgspec import Struct
from msgspec.structs import replace

from roamfs.actors.client.bridge.inward import Inward
from roamfs.actors.client.bridge.outward import Outward
from roamfs.actors.client.bridge.volume import GoneBack, Volume
from roamfs.actors.client.bridge.watcher import Watcher
from roamfs.actors.client.bridge.workbench import Workbench
from roamfs.actors.client.laptop import Laptop
from roamfs.actors.runtime.waiting import Signal, end_all, together
from roamfs.storage.bridge import marker
from roamfs.storage.bridge.baseline import Baseline, Change, Mark
from roamfs.storage.bridge.facts import Entry, split
from roamfs.storage.bridge.folder import Folder, Paused, cause_of
from roamfs.storage.bridge.writer import Writer
from roamfs.storage.errors import RoamfsError, describe
from roamfs.storage.view import Changed

_GATHER_S, _REST_SHARE, _SETTLING_ROUNDS, _MOST_SHOWN = 0.05, 3, 3, 100
log = structlog.get_logger()


class BridgeStatus(Struct, frozen=True, kw_only=True):
    problem: str | None  # why it is paused
    files: int
    conflicts: int
    scan_s: float  # how long the last full scan took
    done: dict[str, dict[str, int]]  # by the side that was changed, since it started
    skipped_count: int
    waiting_count: int
    skipped: list[tuple[bytes, str]]  # the first hundred, each with why
    waiting: list[tuple[bytes, str]]


class Bridge:
    task: asyncio.Task[None]  # which ends only by a bug

    def __init__(self, laptop: Laptop, folder: Path, baseline: Baseline, poll_s: float, settle_s: float) -> None:
        self._laptop, self._baseline, self._poll_s, self._now = laptop, baseline, poll_s, laptop.env.clock.monotonic
        self._folder, self._volume = Folder(folder), Volume(laptop, baseline, self._hear_volume)
        bench = self._bench = Workbench(self._folder, baseline, self._volume, settle_s, self._now)
        self._watcher, self._writer = Watcher(self._hear_folder), Writer(self._folder, baseline.identity.bridge)
        self._inward, self._outward = (
            Inward(bench, self._watcher.watch),
            Outward(bench, self._writer, lambda: bool(self._news)),
        )
        self._scope: set[bytes] | None = None  # the directories to scan; None for all
        self._news: set[Entry] = set()  # the directories to compare with the volume's
        self._is_all_news: bool | None = None  # until the first pass has looked at the cursor
        self._is_stirred, self._wants_afresh, self._scan_at_s = True, False, 0.0
        self._problem: OSError | None = None
        self._waiting: list[tuple[bytes, str]] = []
        self._begun = self._ended = 0
        self._scan_s = 0.0
        self._changed, bench.on_stuck = Signal(), self._note_stuck
        self._is_stuck, self._was_connected = False, True

    @classmethod
    @contextlib.asynccontextmanager
    async def running(
        cls, laptop: Laptop, folder: Path, poll_s: float, settle_s: float, *, afresh: bool = False
    ) -> AsyncIterator["Bridge"]:
        new_id = f"{laptop.env.chance.getrandbits(32):08x}"
        with contextlib.closing(Baseline(laptop.env.disk, laptop.state.baseline, new_id, afresh=afresh)) as baseline:
            bridge = cls(laptop, folder, baseline, poll_s, settle_s)
            bridge._wants_afresh = afresh
            bridge.task = asyncio.create_task(together(bridge._watcher.run(), bridge._run()))
            bridge.task.add_done_callback(lambda _: bridge._changed.fire())
            laptop.link.changed.listen(bridge._hear_link)
            try:
                yield bridge
            finally:
                await end_all([bridge.task])
                bridge._bench.close()

    def status(self) -> BridgeStatus:
        bench, done = self._bench, {"volume": dict[str, int](), "folder": dict[str, int]()}
        for (side, what), number in bench.done.items():
            done[side] |= {what: number} if number else {}
        skipped = {path: reason for (_, path), reason in bench.skipped.items()}
        waiting = [(path, reason) for path, reason in dict(self._waiting).items() if path not in skipped]
        stuck = f"{self._folder.path} does not answer; see to the server or the disk that it is on"
        return BridgeStatus(
            problem=stuck if self._is_stuck else describe(self._problem) if self._problem else None,
            files=self._baseline.files,
            conflicts=self._laptop.conflicts.count(),
            scan_s=round(self._scan_s, 3),
            done=done,
            skipped_count=len(skipped),
            waiting_count=len(waiting),
            skipped=list(skipped.items())[:_MOST_SHOWN],
            waiting=waiting[:_MOST_SHOWN],
        )

    async def settle(self, *, confirm: bool = False, afresh: bool = False) -> BridgeStatus:
        """Scans all, and returns once the two sides are equal, or it has paused, or files keep changing."""
        self._wants_afresh |= afresh
        self._outward.refused.clear()
        self._hear_folder(None)
        give_up_s, wanted = math.inf, self._begun + 1
        while True:
            began_s = self._now()
            await self._changed.until(lambda: self._ended >= wanted or self._is_stuck or self.task.done())  # noqa: B023
            if self.task.done():
                self.task.result()
            if confirm and self._bench.deletions.held:
                self._bench.deletions.confirm()
                self._hear_folder(None)
                confirm, give_up_s = False, math.inf
            elif (
                self._problem
                or self._is_stuck
                or not (self._waiting or self._scope or self._news)
                or began_s > give_up_s
            ):
                return self.status()
            give_up_s, wanted = (
                min(give_up_s, self._now() + _SETTLING_ROUNDS * self._bench.settle_s + 1),
                self._begun + 1,
            )

    async def _run(self) -> NoReturn:
        while True:
            began_s, self._is_stirred, self._begun = self._now(), False, self._begun + 1
            self._scope = None if began_s >= self._scan_at_s else self._scope
            is_whole = self._scope is None
            await self._try_pass()
            self._ended = self._begun
            self._changed.fire()
            rest_s = _REST_SHARE * self._inward.surveying_s  # so that scans never take most of the time
            self._scan_s = self._inward.surveying_s if is_whole else self._scan_s
            if is_whole or self._problem:
                self._scan_at_s = self._now() + max(self._poll_s, rest_s)
            has_more = not self._problem and (self._waiting or self._scope or self._news)
            wait_s = min(self._scan_at_s - self._now(), self._bench.settle_s if has_more else math.inf)
            await self._changed.until(lambda: self._is_stirred, wait_s)
            await asyncio.sleep(_GATHER_S + min(rest_s, self._bench.settle_s) * bool(self._scope))

    async def _try_pass(self) -> None:
        bench, problem, before = self._bench, None, self._bench.done.copy()
        bench.waiting, bench.deletions.held = {}, None
        try:
            await self._pass()
        except GoneBack as error:
            log.warning("merging the folder and the volume afresh, deleting nothing", cause=str(error))
            self._wants_afresh = True
            self._folder.close()
            await self._try_pass()
            return
        except OSError as error:
            problem = error
            if not isinstance(error, RoamfsError):
                problem = Paused(f"cannot use {self._folder.path} ({cause_of(error)}); it goes on once that is mended")
            self._scope = None
        self._folder.close()
        if str(problem) != str(self._problem):
            (log.warning("paused", cause=describe(problem)) if problem else log.info("going on"))
        if done := bench.done - before:
            log.info("carried", **{f"{what}_in_{side}": number for (side, what), number in done.items()})
        self._problem, self._waiting = problem, [(path, why) for (_, path), why in bench.waiting.items()]
        if not problem:
            bench.forget_settled()

    async def _pass(self) -> None:
        bench, baseline, volume = self._bench, self._baseline, self._volume
        await self._open()
        scope, self._scope = self._scope, set()
        again = await self._inward.run(scope) if scope != set() else set()
        self._scope = None if self._scope is None else self._scope | again
        await volume.sync()  # nothing is replaced in the folder until the server has it
        volume.expect_same_history()
        refused_through_ns = self._send_refused_again()
        cursor, news, self._news = volume.cursor, self._news, set()
        is_deep = cursor != baseline.mark.cursor if self._is_all_news is None else self._is_all_news
        news |= {
            entry
            for side, path in bench.skipped
            if scope is None and side == "folder" and (entry := baseline.at(split(path)[0]))
        }
        self._is_all_news = False
        for key in [
            key
            for key in bench.skipped
            if key[0] == "folder" and (is_deep or baseline.at(split(key[1])[0]) in (None, *news))
        ]:
            del bench.skipped[key]
        done = bench.done.copy()
        try:
            self._news |= await self._outward.run([baseline.root] if is_deep else news, is_deep=is_deep)
        except OSError:
            self._news, self._is_all_news = self._news | news, self._is_all_news or is_deep
            with contextlib.suppress(OSError):
                await bench.advance_marker() if bench.done != done else None
            raise
        if bench.done != done:
            await bench.advance_marker()
        for side, path in bench.waiting:
            if side == "folder" and (entry := baseline.at(split(path)[0])):
                self._news.add(entry)
                self._hear_folder(split(path)[0], is_urgent=False)  # what is in the way has to be taken first
        await bench.call(self._writer.sync)
        is_complete = not self._news and not any(side == "folder" for side, _ in bench.skipped)
        mark = Mark(cursor.epoch if cursor else None, cursor if is_complete else None, refused_through_ns)
        await self._laptop.env.disk.run(baseline.set_mark, mark)

    async def _open(self) -> None:
        bench, baseline, folder = self._bench, self._baseline, self._folder
        await bench.call(folder.open)
        if not self._wants_afresh:
            await bench.call(marker.check, folder, baseline.identity)
        await self._volume.sync()
        if self._wants_afresh:
            baseline.forget()
            self._volume.accept_history()
            self._wants_afresh, self._scope, self._is_all_news = False, None, True
        self._volume.expect_same_history()
        if baseline.unproven:
            await bench.call(baseline.prove, self._was_made)
            self._is_all_news = True
        if not (baseline.identity.generation or baseline.identity.root):
            await bench.advance_marker()
            await bench.call(marker.check, folder, baseline.identity)

    def _was_made(self, change: Change) -> bool:
        if change.inode is None:
            return self._volume.has_journalled(change.seq)
        stamp = self._folder.stamp(change.path)
        return stamp is not None and stamp.inode == change.inode

    def _send_refused_again(self) -> int:
        """The folder has the only sound copy of a version that was damaged on its way."""
        through_ns = self._baseline.mark.refused_through_ns
        refusals = [one for one in self._volume.refusals() if one.clash.time_ns > through_ns]
        for entry in filter(None, (self._baseline.at(one.path) for one in refusals)):
            if not entry.is_dir:
                self._baseline.note(Change(entry.path, replace(entry.facts, digest=b"", is_doubtful=True)))
                self._hear_folder(split(entry.path)[0])
        return max([through_ns, *(one.clash.time_ns for one in refusals)])

    def _hear_folder(self, directory: bytes | None, *, is_urgent: bool = True) -> None:
        if directory is None:
            self._scope = None
        elif self._scope is not None:
            self._scope.add(directory)
        self._stir(is_urgent and (directory is None or not self._problem))

    def _hear_volume(self, changed: Changed) -> None:
        by_node, nodes = self._baseline.by_node, filter(None, map(self._volume.peek, changed.nodes))
        places = [*changed.places, *(link for node in nodes for link in node.links)]
        self._news.update(entry for directory, _ in places if (entry := by_node.get(directory)) and entry.is_dir)
        self._news.update(entry.parent for node in changed.nodes if (entry := by_node.get(node)) and entry.parent)
        self._is_all_news = True if changed.everything else self._is_all_news
        self._stir(not self._problem and bool(self._news or changed.everything))

    def _hear_link(self) -> None:
        is_connected, self._was_connected = (
            self._laptop.link.connected and not self._was_connected,
            self._laptop.link.connected,
        )
        self._stir(is_connected)

    def _stir(self, is_wanted: bool) -> None:
        if is_wanted and not self._is_stirred:
            self._is_stirred = True
            self._changed.fire()

    def _note_stuck(self, is_stuck: bool) -> None:
        if is_stuck != self._is_stuck:
            self._is_stuck = is_stuck
            (log.warning("paused", cause=self.status().problem) if is_stuck else log.info("going on"))
            self._changed.fire()
