"""The pacer on a modelled link that someone else keeps a queue on."""

from collections import deque

from rig.data import MIB
from roamfs.actors.wire.pacing import Pacer


def run(pacer, seconds, foreign_queue_s, start_s):
    """Returns the bytes a second that were delivered."""
    acknowledgements, free_at_s, before_bytes = deque(), start_s, pacer.delivered_bytes
    for tick in range(1000 * (seconds + 2)):
        now_s = start_s + tick / 1000
        while acknowledgements and acknowledgements[0][1] + 0.03 <= now_s:
            pacer.acknowledge(*acknowledgements.popleft(), now_s)
        while tick < 1000 * seconds and (size_bytes := pacer.allowance_bytes(now_s)):
            pacer.sent(size_bytes, now_s)
            free_at_s = max(free_at_s, now_s) + size_bytes / MIB
            acknowledgements.append((pacer.sent_count, free_at_s + foreign_queue_s + 0.03))
    return (pacer.delivered_bytes - before_bytes) / seconds


def test_it_competes_with_a_queue_that_is_not_its_own_and_stops_when_that_goes():
    pacer = Pacer()
    assert run(pacer, 3, 0, 0) > 0.8 * MIB
    assert not pacer.is_competing
    assert run(pacer, 15, 0.3, 5) > 0.4 * MIB
    assert pacer.is_competing
    assert run(pacer, 10, 0, 22) > 0.9 * MIB
    assert not pacer.is_competing
    assert pacer.window_bytes < 0.1 * MIB
