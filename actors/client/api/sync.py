"""What `sync` waits for, and when it gives up."""

import asyncio

from roamfs.actors.client.connection.server_device import Reach
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.laptop import Laptop
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage.errors import RoamfsError, TimedOut, Unreachable, describe

_RELEASE_WAIT_S = 0.3
_RETRY_S = 0.2


async def synchronise(laptop: Laptop, timeout_s: float | None, *, with_pins: bool) -> None:
    try:
        async with asyncio.timeout(timeout_s) as deadline:
            await _await_last_closes(laptop.change_log, laptop.files)
            seq = laptop.change_log.journal.last_seq
            while True:
                try:
                    await _attempt(laptop, seq)
                    await laptop.conflicts.catch_up()
                    if await laptop.resolver.merge_matching():
                        await _attempt(laptop, laptop.change_log.journal.last_seq)
                        await laptop.conflicts.catch_up()
                    if with_pins:
                        await laptop.pins.settled()
                        if isinstance(laptop.pins.problem, Unreachable):
                            raise laptop.pins.problem
                    break
                except OSError as error:
                    if timeout_s is None:
                        raise RoamfsError(f"{_left(laptop.change_log)}: {describe(error)}", error.errno) from None
                    await asyncio.sleep(_RETRY_S)
    except TimeoutError:
        if not deadline.expired():
            raise
        problem = laptop.link.problem or laptop.send_error.error
        cause = describe(problem) if problem else "run it again to go on waiting"
        raise TimedOut(f"{_left(laptop.change_log)} after {timeout_s:g} s: {cause}") from None
    await laptop.maintenance.tidy()
    if with_pins and laptop.pins.listing():  # tidying only logs a failure, and pins are no use without their names
        await laptop.checkpoint.persist()


async def _await_last_closes(change_log: ChangeLog, files: OpenFiles) -> None:
    """The kernel reports a file's last close a moment after `close` has returned."""
    drafts = change_log.journal.drafts
    closed = set(drafts)
    await change_log.changed.until(lambda: closed.isdisjoint(drafts), _RELEASE_WAIT_S)
    for file in [file for file in files.changing if not file.writers]:
        await files.publish(file)


async def _attempt(laptop: Laptop, seq: int) -> None:
    change_log = laptop.change_log
    link = laptop.link
    send_error = laptop.send_error
    earlier = send_error.error

    def has_failed() -> bool:
        return send_error.error not in (None, earlier)

    # Catching up first costs no extra round trip: confirming a batch also brings all that came before it.
    if change_log.backlog:
        laptop.queue.flush_now()
    await laptop.feed.catch_up()
    while not change_log.is_confirmed_through(seq):
        await laptop.server.ask(Reach())
        laptop.queue.flush_now()
        await change_log.changed.until(
            lambda: change_log.is_confirmed_through(seq) or has_failed() or not link.connected
        )
        if send_error.error and has_failed():
            raise send_error.error


def _left(change_log: ChangeLog) -> str:
    count = len(change_log.backlog)
    if not count:
        return "nothing is waiting to be sent, but this laptop has not caught up with the server"
    return f"{count} change{' is' if count == 1 else 's are'} safe on this laptop but not yet on the server"
