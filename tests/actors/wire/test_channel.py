import pytest

from rig.data import KIB, MIB, noise
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire import frames
from roamfs.actors.wire.channel import Channel
from roamfs.actors.wire.frames import Frame, Kind, Packet
from roamfs.actors.wire.outbox import Outgoing


@pytest.mark.parametrize(("request_bytes", "yields"), [(KIB, False), (64 * KIB, True)], ids=["fetch", "pulled upload"])
def test_a_prefetch_gives_way_to_data_that_is_waited_for_but_not_to_a_request_for_some(request_bytes, yields):
    laptop, server, has_yielded = Channel(), Channel(), False
    server.outbox.add(Outgoing(Kind.ANSWER, 1, Priority.PREFETCH, memoryview(bytes(4 * MIB))), 0)
    laptop.outbox.add(Outgoing(Kind.REQUEST, 2, Priority.STORE_DATA, memoryview(bytes(4 * MIB))), 0)
    laptop.outbox.add(Outgoing(Kind.REQUEST, 3, Priority.FETCH, memoryview(bytes(request_bytes))), 0)
    for step in range(6):
        for half, (sender, receiver) in enumerate([(laptop, server), (server, laptop)]):
            now_s = 0.02 * step + 0.01 * half
            while parts := sender.next_packet(now_s, acknowledge=True):
                for frame in receiver.receive(b"".join(parts), now_s + 0.01):
                    receiver.assemble(frame)
        has_yielded |= server.pacer.is_yielding
    assert has_yielded == yields


@pytest.mark.parametrize("sizes", [[], [0], [64 * KIB - 1], [64 * KIB], [MIB, 5], [5, 0, MIB]])
def test_a_packet_in_parts_has_the_same_bytes(sizes):
    packet = Packet(1, 2, [Frame(Kind.ANSWER, 3, Priority.FETCH, True, memoryview(noise(size))) for size in sizes])
    assert b"".join(frames.encode_in_parts(packet)) == frames.encode(packet)


@pytest.mark.parametrize(
    ("priority", "size", "is_whole"),
    [(Priority.VALIDATE, 4 * KIB, True), (Priority.VALIDATE, 5 * KIB, False), (Priority.FETCH, 4 * KIB, False)],
)
def test_only_a_small_message_that_nothing_can_overtake_is_spared_the_cut(priority, size, is_whole):
    channel = Channel()
    channel.pacer.window_bytes = 2 * KIB
    channel.outbox.add(Outgoing(Kind.ANSWER, 1, priority, memoryview(bytes(size))), 0)
    (frame,) = frames.decode_packet(b"".join(channel.next_packet(0))).frames
    assert frame.last == is_whole
