"""One end of a connection, as bytes in and bytes out: framing, acknowledgement and pacing. No I/O."""

from collections.abc import Callable

from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire import frames
from roamfs.actors.wire.frames import PACKET_FRAMES, Frame, Kind, Packet
from roamfs.actors.wire.messages import MESSAGE_BYTES
from roamfs.actors.wire.meter import Meter, Tally
from roamfs.actors.wire.outbox import Outbox
from roamfs.actors.wire.pacing import SMALLEST_FRAME_BYTES, SMALLEST_WINDOW_BYTES, Pacer
from roamfs.actors.wire.transport import PACKET_BYTES
from roamfs.storage.errors import Invalid
from roamfs.storage.io.disk import Buffer
from roamfs.storage.limits import KIB

_EXPRESS_HEADROOM_BYTES = 16 * KIB
_EXPRESS_CREDIT_S = 0.5
_COMPANY_BYTES = 128  # for the answer to a commit, which comes with the feed's
_YIELD_FOR_S = 0.12
_FOREGROUND_FOR_S = 2
_YIELD_AFTER_BYTES = 32 * KIB
_LONGEST_SHORT_REQUEST_BYTES = 2 * KIB
_MOST_PARTIAL_BYTES = 4 * MESSAGE_BYTES
_LEAST_PACKET_COST_BYTES = 256
_ACKNOWLEDGE_EVERY = 2
_LAZY_BYTES = 64 * KIB


class _Partial:
    """Part of a message. A view keeps its whole packet alive, so only a large frame stays a view."""

    def __init__(self) -> None:
        self.parts: list[memoryview | bytearray] = []
        self.size_bytes = 0

    def add(self, data: memoryview) -> None:
        self.size_bytes += len(data)
        if len(data) >= PACKET_BYTES // 4:
            self.parts.append(data)
        elif self.parts and isinstance(self.parts[-1], bytearray):
            self.parts[-1] += data
        else:
            self.parts.append(bytearray(data))


class Channel:
    def __init__(
        self, most_bytes_per_s: int | None = None, heard: Callable[[], None] = lambda: None, tally: Tally | None = None
    ) -> None:
        self._tally = tally or Tally()
        self.outbox = Outbox()
        self.pacer = Pacer(most_bytes_per_s)
        self._heard = heard
        self.signals: list[Frame] = []  # cancels and raises, which go ahead of everything
        self._received = 0
        self._acknowledged = 0
        self._unacknowledged_bytes = 0
        self._arrival_us = 0
        self._partial: dict[tuple[bool, int], _Partial] = {}
        self._partial_bytes = 0
        self.upload = Meter()
        self.download = Meter()
        self._foreground_until_s = 0.0
        self._burst_until_s = 0.0
        self._burst_bytes = 0

    @property
    def owes_acknowledgement(self) -> bool:
        return self._acknowledged < self._received

    @property
    def owes_little(self) -> bool:
        return self._unacknowledged_bytes < SMALLEST_WINDOW_BYTES and not self._partial

    @property
    def may_have_packet(self) -> bool:
        """If not, `next_packet` has one only on request."""
        return not self.outbox.is_empty or bool(self.signals) or self._must_acknowledge()

    def next_packet(self, now_s: float, *, acknowledge: bool = False) -> tuple[Buffer, ...] | None:
        """In parts. Whole messages are acknowledged only on request, since another usually comes to carry that."""
        pacer = self.pacer
        sending = []
        if self.signals:
            sending = self.signals[: PACKET_FRAMES // 2]
            self.signals = self.signals[PACKET_FRAMES // 2 :]
        if not self.outbox.is_empty:
            if allowance_bytes := pacer.allowance_bytes(now_s):
                if allowance_bytes >= SMALLEST_FRAME_BYTES:  # else it is a probe, which has to be tiny
                    # Nothing could overtake such a message, so cutting it would only make more packets.
                    allowance_bytes = max(allowance_bytes, self.outbox.uncut_bytes + _COMPANY_BYTES)
                sending += self.outbox.take(allowance_bytes, now_s)
            elif (
                now_s + _EXPRESS_CREDIT_S >= pacer.free_at_s
                and pacer.in_flight_bytes < pacer.window_bytes * 9 / 8 + _EXPRESS_HEADROOM_BYTES
            ):
                sending += self.outbox.take_express(now_s)
        if not (sending or self._must_acknowledge() or (acknowledge and self.owes_acknowledgement)):
            return None
        parts = frames.encode_in_parts(Packet(self._received, self._arrival_us, sending))
        self._acknowledged = self._received
        self._unacknowledged_bytes = 0
        if sending:
            pacer.sent(sum(map(len, parts)), now_s)
        for frame in sending:
            self._tally.sent_bytes[frame.priority] += len(frame.data)
        return parts

    def receive(self, data: Buffer, now_s: float) -> list[Frame]:
        packet = frames.decode_packet(data)
        self._heard()
        if not self.pacer.acknowledged <= packet.received <= self.pacer.sent_count:
            raise Invalid("a frame acknowledges what was never sent")
        if packet.received > self.pacer.acknowledged:
            before_bytes = self.pacer.delivered_bytes
            self.pacer.peer_is_sending = now_s < self._burst_until_s and self._burst_bytes >= _YIELD_AFTER_BYTES
            outranked = now_s < self._foreground_until_s and not self.outbox.has_foreground
            self.pacer.set_yielding(self.pacer.peer_is_sending and outranked, self.download.bytes_per_s or 0)
            self.pacer.acknowledge(packet.received, packet.arrival_us / 1e6, now_s)
            self.upload.note(self.pacer.delivered_bytes - before_bytes, now_s)
        if packet.frames:
            self._note_traffic(packet.frames, len(data), now_s)
            self._received += 1
            self._unacknowledged_bytes += max(len(data), _LEAST_PACKET_COST_BYTES)
            self._arrival_us = round(now_s * 1e6)
        return packet.frames

    def expect_foreground(self, now_s: float) -> None:
        self._foreground_until_s = now_s + _FOREGROUND_FOR_S

    def _must_acknowledge(self) -> bool:
        is_amid_bulk = bool(self._partial) and self._received - self._acknowledged >= _ACKNOWLEDGE_EVERY
        return is_amid_bulk or self._unacknowledged_bytes >= _LAZY_BYTES

    def _note_traffic(self, arrived: list[Frame], size_bytes: int, now_s: float) -> None:
        """Readahead that comes amid foreground data is about to be waited for too."""
        self.download.note(size_bytes, now_s)
        for frame in arrived:
            self._tally.received_bytes[frame.priority] += len(frame.data)
        if size_bytes >= SMALLEST_FRAME_BYTES:
            if any(map(self._is_foreground_data, arrived)):
                self.expect_foreground(now_s)
            self._burst_bytes = size_bytes + (self._burst_bytes if now_s < self._burst_until_s else 0)
            self._burst_until_s = now_s + _YIELD_FOR_S

    def _is_foreground_data(self, frame: Frame) -> bool:
        """A short request for data is not, though it may come in one packet with an upload."""
        if frame.priority is not Priority.FETCH or frame.kind is not Kind.REQUEST:
            return frame.priority is Priority.FETCH
        earlier = self._partial.get((True, frame.call))
        return len(frame.data) + (earlier.size_bytes if earlier else 0) > _LONGEST_SHORT_REQUEST_BYTES

    def assemble(self, frame: Frame) -> memoryview | None:
        """The whole message, if this frame ends one."""
        key = frame.kind is Kind.REQUEST, frame.call
        if frame.last and key not in self._partial:
            return frame.data
        body = self._partial.setdefault(key, _Partial())
        body.add(frame.data)
        self._partial_bytes += len(frame.data)
        if body.size_bytes > MESSAGE_BYTES or self._partial_bytes > _MOST_PARTIAL_BYTES:
            raise Invalid(f"a message is oversized: the most is {MESSAGE_BYTES} bytes")
        if not frame.last:
            return None
        self.abandon(*key)
        return memoryview(b"".join(body.parts))

    def abandon(self, is_request: bool, call: int) -> None:
        self._partial_bytes -= self._partial.pop((is_request, call), _Partial()).size_bytes
