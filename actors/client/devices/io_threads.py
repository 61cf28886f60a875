"""The way to one device's medium. Every wait is bounded, and what goes wrong is remembered."""

import asyncio
import contextlib
import errno
import random
from collections.abc import Callable

from roamfs.actors.client.devices.cost_model import CostModel
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage.devices.format import HOLDER, LABEL, LONGEST_LABEL_BYTES
from roamfs.storage.devices.medium import Medium
from roamfs.storage.errors import Damaged, RoamfsError, TimedOut, describe
from roamfs.storage.io.disk import Result

TIMEOUT_S = 10
WRITE_TIMEOUT_S = 30
_TOKEN_BYTES = 16


async def run_on(medium: Medium, work: Callable[[], Result], timeout_s: float, *, writes: bool) -> Result:
    try:
        async with asyncio.timeout(timeout_s):
            return await medium.run(work, writes=writes)
    except TimeoutError:
        raise TimedOut("it does not answer") from None


def read_label(medium: Medium) -> bytes:
    return medium.read(LABEL, [(0, LONGEST_LABEL_BYTES)])[0]


class IoThreads:
    def __init__(self, medium: Medium, label: bytes, cost_model: CostModel) -> None:
        self.medium = medium
        self.cost_model = cost_model
        self._label = label
        self._token: bytes | None = None
        self.is_read_only = False
        self.problem: str | None = None  # with the last write
        self.dropped_write: OSError | None = None  # why queued data was last dropped; the queue does not say
        self.loss: str | None = None  # why it is gone for good
        self.took_s = 0.0
        self.was_asleep = False  # of the last read
        self.changed = Signal()
        self._reading = asyncio.Lock()
        self._has_timed_out = False

    @property
    def is_stalled(self) -> bool:
        self._has_timed_out &= self.medium.is_working(writes=False)
        return self._has_timed_out or self.loss is not None

    async def claim(self, rng: random.Random) -> None:
        """Leaves a token, by which to tell that another mount has had it since."""

        def write() -> None:
            self.medium.write(HOLDER, token)
            self._token = token

        token = rng.randbytes(_TOKEN_BYTES)
        with contextlib.suppress(OSError):  # a read-only device is still good to read
            await self.write(write)

    async def check(self) -> None:
        await self.read(self._expect_same)

    async def read(self, work: Callable[[], Result], timeout_s: float = TIMEOUT_S) -> Result:
        """One at a time, so that each is timed alone, and a stall fails those behind it at once."""
        async with self._reading:
            if self.is_stalled:
                raise TimedOut(self.loss or "it does not answer")
            began_s = self.cost_model.now()
            self.was_asleep = self.cost_model.is_asleep
            try:
                with self.cost_model.busy(writes=False):
                    result = await run_on(self.medium, self._checking(work), timeout_s, writes=False)
            except TimedOut:
                self._has_timed_out = True
                raise
            except _Gone as gone:
                raise self.lose(str(gone)) from None
            self.took_s = self.cost_model.now() - began_s
            return result

    async def write(self, work: Callable[[], Result]) -> Result:
        def write_if_still_here() -> Result:
            self._expect_same()
            return work()

        if self.is_read_only or self.loss:
            raise RoamfsError(self.loss or "it is read-only", errno.EIO if self.loss else errno.EROFS)
        try:
            with self.cost_model.busy(writes=True):
                result = await run_on(self.medium, self._checking(write_if_still_here), WRITE_TIMEOUT_S, writes=True)
        except (_Gone, TimedOut) as gone:
            raise self.lose(str(gone)) from None
        except OSError as error:
            self.is_read_only = error.errno in (errno.EROFS, errno.EACCES, errno.EPERM)
            self.problem = "it is read-only" if self.is_read_only else describe(error)
            raise
        self.problem = None
        return result

    def _checking(self, work: Callable[[], Result]) -> Callable[[], Result]:
        """After a failure, whether that was the device going."""

        def checked() -> Result:
            try:
                return work()
            except OSError as error:
                if not isinstance(error, Damaged):
                    self._expect_same()
                raise

        return checked

    def _expect_same(self) -> None:
        try:
            if read_label(self.medium) != self._label:
                raise _Gone("its label has changed")
            if self._token and self._token != self.medium.read(HOLDER, [(0, _TOKEN_BYTES)])[0]:
                raise _Gone("another mount has used it")
        except OSError:
            raise _Gone("it has been removed") from None

    def lose(self, cause: str) -> OSError:
        self.loss = self.loss or cause
        self.changed.fire()
        return RoamfsError(cause)


class _Gone(Exception):
    pass
