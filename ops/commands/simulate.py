"""`roamfs simulate`."""

import multiprocessing
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

from roamfs.experiments.simulator.run import Result, simulate
from roamfs.ops.terminal.output import count, remark, result
from roamfs.ops.terminal.progress import working
from roamfs.storage.errors import RoamfsError

_SEEDS_PER_PROCESS = 500


def run(seeds: range, jobs: int, *, with_trace: bool) -> None:
    began_s = time.monotonic()
    failed = []
    tally = Counter[str]()
    with working(f"simulating {count(len(seeds), 'seed')}"):
        for outcome in _outcomes(seeds, jobs):
            tally += outcome.tally
            if with_trace:
                result(*outcome.trace, f"seed {outcome.seed}: trace {outcome.digest}")
            if outcome.failure:
                failed.append(outcome.seed)
                result(*f"seed {outcome.seed}: {outcome.failure}".split("\n"))
    result(
        ", ".join(f"{what} {number:,}" for what, number in sorted(tally.items()) if what not in ("holds", "carried"))
    )
    remark(f"{count(len(seeds), 'seed')} in {time.monotonic() - began_s:.0f} s, {len(failed):,} failed.")
    if failed:
        raise RoamfsError(f"a promise was broken; replay it with `roamfs simulate --seeds {failed[0]} --trace`")


def _outcomes(seeds: range, jobs: int) -> Iterator[Result]:
    next_seed = seeds.start
    step = _SEEDS_PER_PROCESS * jobs
    for start in range(0, len(seeds), step):
        pool = ProcessPoolExecutor(min(jobs, len(seeds)), multiprocessing.get_context("fork"))
        try:
            for outcome in pool.map(simulate, seeds[start : start + step]):
                next_seed = outcome.seed + 1
                yield outcome
        except BrokenProcessPool:
            raise RoamfsError(f"seed {next_seed} or one just after it crashed Python; run them with --jobs 1") from None
        finally:
            pool.shutdown(cancel_futures=True)
