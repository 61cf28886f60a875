import pytest

from roamfs.actors.client.read.prefetch_stats import PrefetchStats
from roamfs.actors.client.read.sweeps import SweepDetector


class Program:
    def __init__(self):
        self.now_s = 0.0
        self.stats = PrefetchStats(lambda: self.now_s)
        self.detector = SweepDetector(self.stats, lambda: self.now_s, is_enabled=True)

    def swept_of(self, opens, apart_s):
        swept = 0
        for _ in range(opens):
            self.now_s += apart_s
            swept += self.detector.counts_open()
        return swept


@pytest.mark.parametrize(("apart_s", "swept"), [(0.0001, 872), (0.002, 0)])
def test_only_a_long_and_quick_run_of_opens_is_a_sweep(apart_s, swept):
    assert Program().swept_of(1000, apart_s) == swept


def test_a_fetch_or_a_pause_ends_a_sweep():
    program = Program()
    assert program.swept_of(200, 0)
    program.stats.misses += 1
    assert program.swept_of(200, 0) == 72
    assert program.swept_of(1, 1) == 0
