"""When a bridge makes a pass, and what it says of itself."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NoReturn

from msgspec import Struct

from roamfs.actors.client.bridge.context import BridgeContext
from roamfs.actors.client.bridge.passes import Passes
from roamfs.actors.client.bridge.volume import BridgedVolume, BridgeParts, GoneBack
from roamfs.actors.client.bridge.watcher import Watcher
from roamfs.actors.runtime.waiting import Signal, cancel_all, run_all
from roamfs.storage.bridge.baseline import Baseline
from roamfs.storage.bridge.folder import Folder, Paused, cause_of
from roamfs.storage.bridge.marker import StaleBaseline
from roamfs.storage.cache.view import Changed
from roamfs.storage.errors import RoamfsError, describe
from roamfs.storage.logs import get_logger

_GATHER_S = 0.05
_REST_SHARE = 3
_SETTLING_ROUNDS = 3
_MOST_SHOWN = 100
log = get_logger()


class BridgeStatus(Struct, frozen=True, kw_only=True):
    problem: str | None  # why it is paused
    merged_afresh: str | None  # why it has done that unasked, since it started
    files: int
    conflicts: int
    scan_s: float  # how long the last full scan took
    done: dict[str, dict[str, int]]  # by the side that was changed, since it started
    skipped_count: int
    waiting_count: int
    skipped: list[tuple[bytes, str]]  # the first hundred, each with why
    waiting: list[tuple[bytes, str]]


class Bridge:
    def __init__(
        self, parts: BridgeParts, folder: Path, baseline: Baseline, poll_s: float, settle_s: float, afresh: bool
    ) -> None:
        self._parts = parts
        self._folder = folder
        self._poll_s = poll_s
        self._now = parts.env.clock.monotonic
        volume = BridgedVolume(parts, baseline, self._hear_volume)
        self._context = BridgeContext(Folder(folder), baseline, volume, settle_s, self._now, self._note_stuck)
        self._watcher = Watcher(self._hear_folder)
        self._passes = Passes(self._context, self._watcher.watch, afresh=afresh)
        self._changed = Signal()
        self._is_woken = True
        self._is_stuck = False
        self._was_connected = True
        self._problem: OSError | None = None
        self._merged_afresh: str | None = None
        self._waiting: dict[bytes, str] = {}  # as of the last pass
        self._begun = 0
        self._ended = 0
        self._scan_s = 0.0
        self._scan_at_s = 0.0
        self.task = asyncio.create_task(run_all(self._watcher.run(), self._run()))  # it ends only by a bug
        self.task.add_done_callback(lambda _: self._changed.fire())
        parts.link.changed.listen(self._hear_link)

    @classmethod
    @contextlib.asynccontextmanager
    async def running(
        cls, parts: BridgeParts, folder: Path, poll_s: float, settle_s: float, *, afresh: bool = False
    ) -> AsyncIterator["Bridge"]:
        new_id = f"{parts.env.rng.getrandbits(32):08x}"
        with contextlib.closing(Baseline(parts.env.disk, parts.state.baseline, new_id, afresh=afresh)) as baseline:
            bridge = cls(parts, folder, baseline, poll_s, settle_s, afresh)
            try:
                yield bridge
            finally:
                await cancel_all([bridge.task])
                bridge._context.close()

    def status(self) -> BridgeStatus:
        context = self._context
        done = {"volume": dict[str, int](), "folder": dict[str, int]()}
        for (side, what), number in context.done.items():
            done[side] |= {what: number} if number else {}
        skipped = {path: reason for (_, path), reason in context.skipped.items()}
        waiting = [(path, reason) for path, reason in self._waiting.items() if path not in skipped]
        problem = describe(self._problem) if self._problem else None
        if self._is_stuck:
            problem = f"{self._folder} does not answer; see to the server or the disk that it is on"
        return BridgeStatus(
            problem=problem,
            merged_afresh=self._merged_afresh,
            files=context.baseline.files,
            conflicts=self._parts.conflicts.count(),
            scan_s=round(self._scan_s, 3),
            done=done,
            skipped_count=len(skipped),
            waiting_count=len(waiting),
            skipped=list(skipped.items())[:_MOST_SHOWN],
            waiting=waiting[:_MOST_SHOWN],
        )

    async def settle(self, *, confirm: bool = False, afresh: bool = False) -> BridgeStatus:
        """Scans all, and returns once the two sides are equal, or it has paused, or files keep changing."""
        self._passes.wants_afresh |= afresh
        self._passes.exporter.refused.clear()
        self._hear_folder(None)
        give_up_s = math.inf
        while True:
            began_s = self._now()
            await self._next_pass()
            if confirm and self._context.deletions.held:
                self._context.deletions.confirm()
                self._hear_folder(None)
                confirm = False
                give_up_s = math.inf
            elif self._is_stuck or not self._has_more or began_s > give_up_s:
                return self.status()
            give_up_s = min(give_up_s, self._now() + _SETTLING_ROUNDS * self._context.settle_s + 1)

    @property
    def _has_more(self) -> bool:
        return not self._problem and bool(self._waiting or self._passes.scope != set() or self._passes.news)

    async def _next_pass(self) -> None:
        wanted = self._begun + 1
        await self._changed.until(lambda: self._ended >= wanted or self._is_stuck or self.task.done())
        if self.task.done():
            self.task.result()

    async def _run(self) -> NoReturn:
        passes = self._passes
        settle_s = self._context.settle_s
        while True:
            self._is_woken = False
            self._begun += 1
            passes.scope = None if self._now() >= self._scan_at_s else passes.scope
            is_whole = passes.scope is None
            await self._try_pass()
            rest_s = _REST_SHARE * passes.importer.surveying_s  # so that scans never take most of the time
            if is_whole or self._problem:
                self._scan_s = passes.importer.surveying_s
                self._scan_at_s = self._now() + max(self._poll_s, rest_s)
            self._ended = self._begun
            self._changed.fire()
            wait_s = min(self._scan_at_s - self._now(), settle_s if self._has_more else math.inf)
            await self._changed.until(lambda: self._is_woken, wait_s)
            await asyncio.sleep(_GATHER_S + min(rest_s, settle_s) * bool(passes.scope))

    async def _try_pass(self) -> None:
        context = self._context
        problem = None
        before = self._context.done.copy()
        try:
            try:
                await self._passes.run()
            except (GoneBack, StaleBaseline) as error:
                log.warning("merging the folder and the volume afresh, deleting nothing", cause=str(error))
                self._merged_afresh = str(error)
                self._passes.wants_afresh = True
                await self._passes.run()
        except RoamfsError as error:
            problem = error
        except OSError as error:
            problem = Paused(f"cannot use {self._folder} ({cause_of(error)}); it goes on once that is mended")
        if str(problem) != str(self._problem):
            _say_paused(describe(problem) if problem else None)
        if done := context.done - before:
            log.info("carried", **{f"{what}_in_{side}": number for (side, what), number in done.items()})
        self._waiting = {path: why for (_, path), why in context.waiting.items()}
        self._problem = problem

    def _hear_folder(self, directory: bytes | None) -> None:
        self._passes.hear_folder(directory)
        self._wake(directory is None or not self._problem)

    def _hear_volume(self, changed: Changed) -> None:
        self._passes.hear_volume(changed)
        self._wake(not self._problem and bool(self._passes.news or changed.everything))

    def _hear_link(self) -> None:
        self._wake(self._parts.link.connected and not self._was_connected)
        self._was_connected = self._parts.link.connected

    def _wake(self, is_wanted: bool) -> None:
        if is_wanted and not self._is_woken:
            self._is_woken = True
            self._changed.fire()

    def _note_stuck(self, is_stuck: bool) -> None:
        if is_stuck != self._is_stuck:
            self._is_stuck = is_stuck
            _say_paused(self.status().problem)
            self._changed.fire()


def _say_paused(cause: str | None) -> None:
    if cause:
        log.warning("paused", cause=cause)
    else:
        log.info("going on")
