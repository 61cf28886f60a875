"""Looks host names up without holding up the end of the process.

`getaddrinfo` cannot be interrupted, and takes tens of seconds when no name server answers. An event loop waits for its
own lookups before it closes, so these run in daemon threads, for which nothing waits.
"""

import asyncio
import concurrent.futures
import errno
import ipaddress
import socket
import threading
from collections.abc import Sequence

from aiohappyeyeballs import AddrInfoType

from roamfs.actors.wire.address import Address

_MOST_RUNNING = 64
_Lookup = concurrent.futures.Future[Sequence[AddrInfoType]]


class NameLookup:
    """Attempts share a lookup that is still running, so a resolver that hangs costs one thread for each name."""

    def __init__(self) -> None:
        self._running: dict[Address, _Lookup] = {}

    async def resolve(self, address: Address) -> Sequence[AddrInfoType]:
        if _is_numeric(address.host):
            return _look_up(address, socket.AI_NUMERICHOST)
        self._running = {asked: lookup for asked, lookup in self._running.items() if not lookup.done()}
        if address not in self._running:
            if len(self._running) >= _MOST_RUNNING:
                raise OSError(errno.EAGAIN, "too many host names are being looked up")
            self._running[address] = _start(address)
        return await asyncio.wrap_future(self._running[address])


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _start(address: Address) -> _Lookup:
    def run() -> None:
        try:
            lookup.set_result(_look_up(address, socket.AI_ADDRCONFIG))
        except Exception as error:
            lookup.set_exception(error)

    lookup = _Lookup()
    lookup.set_running_or_notify_cancel()  # so that an attempt which gives up does not cancel it for the next
    threading.Thread(target=run, name="name lookup", daemon=True).start()
    return lookup


def _look_up(address: Address, flags: int) -> Sequence[AddrInfoType]:
    return socket.getaddrinfo(*address, type=socket.SOCK_STREAM, flags=flags)
