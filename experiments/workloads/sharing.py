"""Readers and writers of the same files: MFS's design modules (Table 5), MAFS's file sets, and a plain random user."""

import bisect
import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from roamfs.experiments.workloads.files import Popular, Sizes
from roamfs.storage.access.traces import Call, Step
from roamfs.storage.limits import KIB


def modules(rng: random.Random, count: int = 40) -> list[Sizes]:
    """In each, the descriptor comes first."""
    return [
        {b"m%02d/descriptor" % module: KIB}
        | {b"m%02d/f%02d" % (module, n): rng.randint(KIB, 127 * KIB) for n in range(rng.randint(4, 12))}
        for module in range(count)
    ]


def module_writer(rng: random.Random, design: Sequence[Sizes], nominal_s: float) -> list[Step]:
    steps: list[Step] = []
    while sum(step.pause_s for step in steps) < nominal_s:
        for step in _visit(rng, design, (1, 4), (4, 20)):
            kind = 0 if step.path.endswith(b"descriptor") else rng.random()
            if kind >= 0.6:
                steps.append(Step("write", b"external/%d" % len(steps), rng.randint(0, 128 * KIB), step.pause_s))
            else:
                steps.append(step._replace(call="write") if kind >= 0.2 else step)
    return steps


def module_reader(rng: random.Random, design: Sequence[Sizes]) -> Iterator[Step]:
    """Without end."""
    while True:
        yield from _visit(rng, design, (0.25, 2), (4, 10))


def _visit(rng: random.Random, design: Sequence[Sizes], gap_s: tuple[float, float], ops: tuple[int, int]) -> list[Step]:
    descriptor, *members = rng.choice(design).items()
    chosen = rng.choices(members, k=rng.randint(*ops))
    return [Step("read", *descriptor, rng.uniform(*gap_s))] + [
        Step("read", *member, rng.uniform(0.05, 0.1)) for member in chosen
    ]


def file_sets(rng: random.Random, count: int = 20) -> list[Sizes]:
    return [{b"s%02d/f%d" % (s, n): rng.randint(KIB, 255 * KIB) for n in range(8)} for s in range(count)]


def set_user(rng: random.Random, sets: Sequence[Sizes], visits: int, *, is_writer: bool) -> list[Step]:
    """The first quarter of the sets get nine visits in ten."""
    hot = len(sets) // 4
    steps = list[Step]()
    for _ in range(visits):
        files = list(rng.choice(sets[:hot] if rng.random() < 0.9 else sets[hot:]).items())
        pause_s = rng.uniform(2, 10) if is_writer else rng.uniform(1, 5)
        for _ in range(rng.randint(8 if is_writer else 2, 20)):
            call: Call = "write" if is_writer and rng.random() < 0.5 else "read"
            steps.append(Step(call, *rng.choice(files), pause_s))
            pause_s = 0
    return steps


def ideal_versions(writer: Sequence[Step], reader: Sequence[Step]) -> list[int]:
    """What each of the reader's steps would see if no step took any time."""
    written_s: dict[bytes, list[float]] = {}
    for step, at_s in zip(writer, itertools.accumulate(step.pause_s for step in writer), strict=True):
        if step.call == "write":
            written_s.setdefault(step.path, []).append(at_s)
    times_s = itertools.accumulate(step.pause_s for step in reader)
    return [bisect.bisect(written_s.get(step.path, []), at_s) for step, at_s in zip(reader, times_s, strict=True)]


@dataclass(frozen=True)
class Habit:
    """Of a user who picks files at random, the popular ones more often, from a folder of their own and a shared one."""

    files: int = 20  # in each folder
    file_bytes: int = 16 * KIB  # on average
    write_share: float = 0.2
    shared_share: float = 0.5
    pause_s: float = 1  # on average

    def files_in(self, folder: bytes) -> Sizes:
        rng = random.Random(folder)  # so that all who share it agree
        sizes = (round(self.file_bytes * rng.uniform(0.5, 1.5)) for _ in range(self.files))
        return {b"%s/f%03d" % (folder, number): size_bytes for number, size_bytes in enumerate(sizes)}

    def steps(self, rng: random.Random, own: bytes, shared: bytes) -> Iterator[Step]:
        """Without end."""
        folders = [Popular(list(self.files_in(folder).items()), rng) for folder in (own, shared)]
        while True:
            call: Call = "write" if rng.random() < self.write_share else "read"
            yield Step(call, *folders[rng.random() < self.shared_share].pick(), self.pause_s * rng.expovariate(1))
