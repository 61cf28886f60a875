"""Looks host names up without holding up the end of the process.

`getaddrinfo` cannot be interrupted, and takes tens of seconds when no name server answers. An event loop waits for its
own lookups before it closes, so these run in daemon threads, for which nothing waits.
"""

import asyncio
import concurrent.futures
import errno
import socket
import threading

from aiohttp.abc import AbstractResolver, ResolveResult

_MOST_RUNNING = 64
_Question = tuple[str, int, socket.AddressFamily]
_Lookup = concurrent.futures.Future[list[ResolveResult]]


class NameLookup(AbstractResolver):
    """Attempts share a lookup that is still running, so a resolver that hangs costs one thread for each name."""

    def __init__(self) -> None:
        self._running: dict[_Question, _Lookup] = {}

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        callback = (host, port, family)
        self._running = {asked: lookup for asked, lookup in self._running.items() if not lookup.done()}
        if callback not in self._running:
            if len(self._running) >= _MOST_RUNNING:
                raise OSError(errno.EAGAIN, "too many host names are being looked up")
            self._running[callback] = _start(callback)
        return await asyncio.wrap_future(self._running[callback])

    async def close(self) -> None:
        """There is nothing that could be stopped."""


def _start(callback: _Question) -> _Lookup:
    def look_up() -> None:
        try:
            lookup.set_result(_addresses(*callback))
        except Exception as error:
            lookup.set_exception(error)

    lookup = _Lookup()
    lookup.set_running_or_notify_cancel()  # so that an attempt which gives up does not cancel it for the next
    threading.Thread(target=look_up, name="name lookup", daemon=True).start()
    return lookup


def _addresses(host: str, port: int, family: socket.AddressFamily) -> list[ResolveResult]:
    found = []
    answers = socket.getaddrinfo(host, port, family, socket.SOCK_STREAM, flags=socket.AI_ADDRCONFIG)
    for its_family, _, protocol, _, address in answers:
        number = str(address[0])
        if len(address) == 4 and address[3]:  # a link-local address needs its interface
            number += f"%{address[3]}"
        flags = socket.AI_NUMERICHOST | socket.AI_NUMERICSERV
        found.append(
            ResolveResult(hostname=host, host=number, port=port, family=its_family, proto=protocol, flags=flags)
        )
    return found
