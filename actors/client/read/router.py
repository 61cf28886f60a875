"""Read from any: of the server and the extra devices, the cheapest that holds the data, and then the next."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.cost_model import Prices
from roamfs.actors.client.devices.io_threads import IoThreads
from roamfs.actors.client.devices.messages import ReadBlobs, SizesOf, WriteBlobs
from roamfs.actors.client.devices.removable import Distrust, Wake
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.storage.io.disk import Buffer
from roamfs.storage.lru import Lru

_ENODES_KEPT = 8192
# Half of the calls that a connection has in flight at one priority. The other half are then free for opens and small
# files, however many programs read big ones. Each fetch ahead in the line has its own timeout.
_BULK_FETCHES = 32
_LEAST_STALL_S = 0.5
_OFFLINE_STALL_S = 4
_STALL_TIMES = 4
Blobs = Mapping[bytes, Buffer]
Verify = Callable[[Blobs], dict[bytes, Buffer]]


@dataclass(eq=False)
class Route:
    queue: ActorRef  # reads go through it, to see what is still queued
    device: ActorRef
    io: IoThreads


class Router:
    def __init__(self, server: ActorRef, link: LinkState, options: Options, env: Environment) -> None:
        self.routes: list[Route] = []
        self._server = server
        self._link = link
        self._options = options
        self._env = env
        self._bulk_fetches = asyncio.Semaphore(_BULK_FETCHES)
        self._enodes: Lru[bytes, set[Route]] = Lru(_ENODES_KEPT)  # for recent chunks, who is known to lack them

    def add(self, route: Route) -> None:
        self.routes = [*self.routes, route]

    def remove(self, route: Route) -> None:
        self.routes = [other for other in self.routes if other is not route]
        self._enodes.clear()

    def forget_misses(self) -> None:
        self._enodes.clear()

    async def lacking(self, wanted: Sequence[bytes], *, on_any: bool = False) -> list[bytes]:
        """Those that no extra device has, or with `on_any` that some device lacks."""
        held = (await self._holdings(wanted)).values()
        enough = len(self.routes) if on_any else 1
        return [chunk for chunk in wanted if sum(chunk in sizes for sizes in held) < enough]

    async def fetch(self, request: ReadBlobs, verify: Verify) -> tuple[dict[bytes, Buffer], dict[bytes, Buffer]]:
        """The sound blobs, and the chunks in them."""
        blobs = dict[bytes, Buffer]()
        found = dict[bytes, Buffer]()
        failure = None
        held = await self._holdings(request.chunks)
        for route in self._order(held, is_following=request.is_following):
            rest = [chunk for chunk in request.chunks if chunk not in found and (route is None or chunk in held[route])]
            if not rest:
                continue
            try:
                if route:
                    came = await self._from_device(route, {c: held[route][c] for c in rest}, request)
                    sound = verify({chunk: came[chunk] for chunk in rest if chunk in came})
                else:
                    came, sound = await self._sound_from_server(rest, request, verify)
            except OSError as error:
                failure = failure if route else error
                continue
            found |= sound
            blobs |= {chunk: came[chunk] for chunk in sound}
            if route and (wrong := [chunk for chunk in rest if chunk not in sound]):
                self._note_misses(route, wrong)
                with contextlib.suppress(OSError):
                    route.device.tell(Distrust(wrong), Priority.STORE_ATTR)
        if failure and len(found) < len(request.chunks):
            raise failure
        return blobs, found

    async def read_devices(self, wanted: Sequence[bytes], verify: Verify) -> dict[bytes, Buffer]:
        """Without the server."""
        found = dict[bytes, Buffer]()
        request = ReadBlobs(wanted, Urgency(Priority.STORE_DATA), _OFFLINE_STALL_S)
        for route, sizes in (await self._holdings(wanted)).items():
            with contextlib.suppress(OSError):
                found |= verify(await self._from_device(route, {c: sizes[c] for c in sizes if c not in found}, request))
        return found

    async def spread(self, blobs: Blobs, *, waits: bool = False) -> None:
        """Write to many. A read does not wait for a slow device, which then goes without."""
        for route in self.routes:
            sizes = await self._sizes(route, list(blobs))
            if not route.io.is_read_only and (new := {c: blob for c, blob in blobs.items() if c not in sizes}):
                with contextlib.suppress(OSError):
                    await route.queue.ask(WriteBlobs(new, waits), Priority.STORE_DATA)
                for chunk in new:
                    self._enodes.get(chunk, set()).discard(route)

    async def _holdings(self, wanted: Sequence[bytes]) -> dict[Route, Mapping[bytes, int]]:
        routes = [route for route in self.routes if not route.io.is_stalled]
        return {route: sizes for route in routes if (sizes := await self._sizes(route, wanted))}

    async def _sizes(self, route: Route, wanted: Sequence[bytes]) -> Mapping[bytes, int]:
        unsure = [chunk for chunk in wanted if route not in self._enodes.get(chunk, ())]
        sizes = dict[bytes, int]()
        if unsure:
            with contextlib.suppress(OSError):
                sizes = await route.queue.ask(SizesOf(unsure), Priority.FETCH)
                self._note_misses(route, (chunk for chunk in unsure if chunk not in sizes))
        return sizes

    def _note_misses(self, route: Route, chunks: Iterable[bytes]) -> None:
        for chunk in chunks:
            lacking = self._enodes.get(chunk, set())
            lacking.add(route)
            self._enodes.put(chunk, lacking)

    def _order(self, held: Mapping[Route, Mapping[bytes, int]], *, is_following: bool) -> list[Route | None]:
        """None is the server. Each device is weighed against it for the part that it holds."""
        if not held:
            return [None]
        prices = Prices(self._options.energy_weight, self._env.supply.now().watts)
        savings_s = dict[Route, float]()
        for route, sizes in held.items():
            cost_model = route.io.cost_model
            size_bytes = sum(sizes.values())
            awake_s, asleep_s = (
                cost_model.cost_s(
                    cost_model.time_s(size_bytes, is_following=is_following, is_asleep=mode), prices, is_asleep=mode
                )
                for mode in (False, True)
            )
            server_s = self._server_cost_s(size_bytes, prices)
            device_s = 0.0  # if it is all still in the write queue
            if size_bytes:
                device_s = asleep_s if cost_model.is_asleep else awake_s
            savings_s[route] = server_s - device_s
            if savings_s[route] < 0 < server_s - awake_s and cost_model.add_ghost_hint(
                server_s - awake_s, asleep_s - awake_s
            ):
                with contextlib.suppress(OSError):
                    route.device.tell(Wake(), Priority.FETCH)
        routes = sorted(held, key=lambda route: -savings_s[route])
        return [*(r for r in routes if savings_s[r] >= 0), None, *(r for r in routes if savings_s[r] < 0)]

    def _server_cost_s(self, size_bytes: int, prices: Prices) -> float:
        link = self._link
        options = self._options
        if not link.connected or options.metered or options.read_from == "devices":
            return math.inf
        time_s = link.pacer.round_trip_s + link.radio.time_s(size_bytes, is_following=False, is_asleep=False)
        return link.radio.cost_s(time_s, prices, is_asleep=link.radio.is_asleep)

    async def _from_device(self, route: Route, sizes: Mapping[bytes, int], request: ReadBlobs) -> Blobs:
        cost_model = route.io.cost_model
        is_following = request.is_following
        expected_s = cost_model.time_s(sum(sizes.values()), is_following=is_following, is_asleep=cost_model.is_asleep)
        is_last_source = not self._link.connected or request.urgency.priority is Priority.STORE_DATA
        stall_s = _STALL_TIMES * expected_s + (_OFFLINE_STALL_S if is_last_source else _LEAST_STALL_S)
        asked = ReadBlobs(list(sizes), request.urgency, stall_s, is_following)
        return await route.queue.ask(asked, request.urgency.priority)

    async def _sound_from_server(
        self, wanted: list[bytes], request: ReadBlobs, verify: Verify
    ) -> tuple[Blobs, dict[bytes, Buffer]]:
        """Blobs, and the chunks in the sound ones. The server hears of the others, and may be able to mend them."""
        came = await self._from_server(wanted, request)
        sound = verify({chunk: came[chunk] for chunk in wanted if chunk in came})
        if wrong := [chunk for chunk in wanted if chunk in came and chunk not in sound]:
            doubted = ReadBlobs(wrong, request.urgency, request.stall_s, is_doubted=True)
            again = await self._server.ask(doubted, request.urgency.priority)
            came = {**came, **{chunk: again[chunk] for chunk in wrong if chunk in again}}
            sound |= verify({chunk: came[chunk] for chunk in wrong})
        return came, sound

    async def _from_server(self, wanted: list[bytes], request: ReadBlobs) -> Blobs:
        link = self._link
        now = self._env.clock.monotonic
        urgency = request.urgency
        is_guess = urgency.priority is Priority.PREFETCH
        async with self._bulk_fetches if request.is_bulk else contextlib.nullcontext():
            began_s = now()
            blobs = await self._server.ask(ReadBlobs(wanted, urgency, request.stall_s), urgency.priority)
        took_s = None if is_guess else max(now() - began_s - link.pacer.round_trip_s, 0)  # a guess has queued
        link.radio.note_read(sum(map(len, blobs.values())), took_s, is_following=False, was_asleep=False)
        return blobs
