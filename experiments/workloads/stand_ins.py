"""Synthetic stand-ins for traces that are not to be had, from what their papers say of them."""

import random
from typing import NamedTuple

from roamfs.experiments.workloads.files import Popular, Sizes, skewed_sizes
from roamfs.storage.access.traces import Call, Step
from roamfs.storage.limits import KIB, MIB


class CodaTrace(NamedTuple):
    operations: int
    update_share: float
    working_set_bytes: int


# BlueFS, Figure 5.
CODA = {
    "purcell": CodaTrace(87_739, 0.06, 252 * MIB),
    "messiaen": CodaTrace(44_027, 0.02, 227 * MIB),
    "robin": CodaTrace(37_504, 0.07, 85 * MIB),
    "berlioz": CodaTrace(17_917, 0.08, 57 * MIB),
}
# Assumed.
_OPEN_SHARE = 0.25
_OPENS_A_FILE = 4
_FILES_A_FOLDER = 20
_SIZE_SIGMA = 1.6
_BURST_STEPS = 40
_BURST_PAUSE_S = 0.005


def coda(name: str, rng: random.Random, scale: float = 1, mean_pause_s: float = 0) -> list[Step]:
    """The first part of a trace, if `scale` is under 1. With a pause, it comes in bursts.

    Assumed: a quarter of the operations open a file, updates included, and the rest are lookups. A file is opened four
    times on average, the recent ones most often. Sizes are log-normal, and a folder has 20 files.
    """
    trace = CODA[name]
    count = round(trace.operations * scale)
    new_share = 1 / _OPENS_A_FILE
    sizes = skewed_sizes(rng, round(count * _OPEN_SHARE * new_share) + 1, trace.working_set_bytes * scale, _SIZE_SIGMA)
    unseen = [(b"d%03d/f%05d" % (n // _FILES_A_FOLDER, n), size_bytes) for n, size_bytes in enumerate(sizes)][::-1]
    recent = [unseen.pop()]
    steps = list[Step]()
    for _ in range(count):
        kind = rng.random()
        pause_s = 0.0
        call: Call
        if kind < trace.update_share:
            call = "write"
        elif kind < _OPEN_SHARE:
            call = "read"
        else:
            call = "stat"
        if call != "stat" and unseen and rng.random() < new_share:
            file = unseen.pop()
        else:
            file = recent.pop(-int((len(recent) + 1) ** rng.random()))  # Zipf's law, over how long ago
        recent.append(file)
        if mean_pause_s:
            is_between = rng.random() < 1 / _BURST_STEPS
            between_s = _BURST_STEPS * (mean_pause_s - _BURST_PAUSE_S) + _BURST_PAUSE_S
            pause_s = rng.expovariate(1 / (between_s if is_between else _BURST_PAUSE_S))
        steps.append(Step(call, *file, pause_s))
    return steps


SIZE_FACTOR = MIB / (400 * KIB)  # the paper's least cache becomes ours
_FOLLOWING_SHARE = 0.94
_BETWEEN_OPENS_S = 0.2
_MEAN_FILE_BYTES = 10 * KIB
_TASK_FILES = (3, 30)
_COMMON_SHARE = 0.2
_COMMON_FILES = 20  # assumed


def daily_work(rng: random.Random, opens: int = 10_000, files: int = 650) -> list[Step]:
    """A tenth of Griffioen and Appleton's eight days: 6,500 files, and about 400,000 operations, of which a quarter are
    taken to be opens. Opens are 200 ms apart, and 94% follow from the one before.

    Assumed: tasks of 3 to 30 files, a fifth of them from a common twenty, picked by Zipf's law; files of 10 KB.
    """
    sizes: Sizes = {
        b"d%03d/f%04d" % (rng.randrange(files // _FILES_A_FOLDER), number): size_bytes
        for number, size_bytes in enumerate(skewed_sizes(rng, files, files * _MEAN_FILE_BYTES * SIZE_FACTOR))
    }
    paths = list(sizes)
    common = Popular(paths[:_COMMON_FILES], rng)
    unused = paths[_COMMON_FILES:]
    tasks = list[list[bytes]]()
    while len(unused) >= _TASK_FILES[1]:
        length = rng.randint(*_TASK_FILES)
        tasks.append([common.pick() if rng.random() < _COMMON_SHARE else unused.pop() for _ in range(length)])
    popular = Popular(tasks, rng)
    steps = list[Step]()
    while len(steps) < opens:
        program = len(steps) + 2, 1
        for planned in popular.pick():
            path = planned if rng.random() < _FOLLOWING_SHARE else rng.choice(paths)
            steps.append(
                Step(
                    call="read",
                    path=path,
                    size_bytes=sizes[path],
                    pause_s=rng.expovariate(1 / _BETWEEN_OPENS_S),
                    program=program,
                )
            )
    return steps[:opens]
