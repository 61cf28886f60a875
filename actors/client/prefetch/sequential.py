"""NFS/M's guess: a file that is read in order for longer than a look at its header will be read to its end."""

import math

from roamfs.actors.client.prefetch.fetcher import Fetcher
from roamfs.actors.client.prefetch.stream import Stream, StreamPolicy
from roamfs.actors.client.prefetch.window import PROVEN_HITS, Hint, Met
from roamfs.actors.client.read.access_events import PEEK_BYTES, Reading
from roamfs.actors.client.read.prefetch_stats import LATELY_S
from roamfs.storage.limits import KIB, MIB
from roamfs.storage.lru import Lru

_STEP_BYTES = 128 * KIB
_LONG_STEP_BYTES = MIB
_LONG_RUN_BYTES = 8 * MIB
_CONVINCING_BYTES = MIB  # even after it has been wrong
_MOST_TIMES_READ = 64  # how far past what has been read it may go while the link is quiet
_AFTER_CLOSE_BYTES = 8 * MIB  # a longer rest is given up when the file is closed
_NEXT_FILE_S = 1
_LONGEST_RUN_BYTES = 4 * MIB
_FILES_KEPT = 32


class Sequential:
    def __init__(self, fetcher: Fetcher) -> None:
        self._fetcher = fetcher
        self._score = fetcher.prefetch_stats.score("rest of file")
        self._streams: Lru[Reading, Stream] = Lru(_FILES_KEPT, on_evict=lambda _, stream: stream.end(withdraw=True))
        self._ended_at_s = -math.inf  # when a file was last read to its end

    def read_on(self, reading: Reading) -> None:
        node = reading.node
        stream = self._streams.get(reading)
        step = (reading.position - 1) // reading.step_bytes
        has_sought = reading.has_sought
        reading.has_sought = False
        if stream and has_sought:
            self._score.judge(is_right=False)
        elif stream and not stream.is_over:
            met = stream.meet(step)
            is_going = stream.window.ahead or not stream.window.is_exhausted or reading.position >= node.size
            if is_going and (met is not Met.NOT or stream.window.expects(step + 1)):
                self._streams.touch(reading)
                return
        if stream:
            self._streams.pop(reading)
            stream.end(withdraw=has_sought, keep_in_flight=True)
        if reading.is_on_a_run and self._is_convincing(reading) and reading.position < node.size:
            self._start(reading)

    def closed(self, reading: Reading) -> None:
        if stream := self._streams.get(reading):
            has_ended = reading.position >= reading.node.size
            self._score.judge(is_right=has_ended)
            self._ended_at_s = self._fetcher.now() if has_ended else -math.inf
            if has_ended or self._score.has_backed_off or reading.node.size - reading.position > _AFTER_CLOSE_BYTES:
                self._streams.pop(reading)
                stream.end(withdraw=True)
            else:
                stream.slow_down()

    def _is_convincing(self, reading: Reading) -> bool:
        if reading.last_run_bytes > PEEK_BYTES:  # it reads in runs, and this one is likely to end as that did
            return reading.run_bytes > min(reading.last_run_bytes, _LONGEST_RUN_BYTES)
        if self._fetcher.now() - self._ended_at_s < _NEXT_FILE_S:
            return True
        return reading.run_bytes > (_CONVINCING_BYTES if self._score.has_backed_off else PEEK_BYTES)

    def _start(self, reading: Reading) -> None:
        start = reading.position
        node = reading.node
        end = min(node.size, start + _MOST_TIMES_READ * reading.run_bytes)
        step = _LONG_STEP_BYTES if reading.run_bytes >= _LONG_RUN_BYTES else _STEP_BYTES
        reading.step_bytes = step
        edges = range(start // step * step, end, step)
        hints = (Hint(at // step, ((max(at, start), at + step),), node.content) for at in edges)
        policy = StreamPolicy(slack=0, is_thorough=True, is_sure=True, timeout_s=LATELY_S)
        hits = max(PROVEN_HITS, reading.run_bytes // _STEP_BYTES)
        self._streams.put(reading, Stream(self._fetcher, self._score, hints, policy, hits).start())
