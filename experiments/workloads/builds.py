"""Synthetic stand-ins for the builds in MFS and BlueFS. `scale` shrinks the number of files, and not their sizes."""

import random

from roamfs.experiments.workloads.files import Sizes, each, skewed_sizes
from roamfs.storage.access.traces import Step
from roamfs.storage.limits import KIB, MIB

MFS_FOLDERS = [b"src%d" % number for number in range(6)]
_HEADERS_EACH = 12


def compile_mfs(rng: random.Random, scale: float = 1) -> list[Step]:
    """259 files and folders of 1,223 KB (MFS) give 7.21 MB (MAFS). The 50 s of computing is assumed."""
    sources = _tree(rng, MFS_FOLDERS, round(253 * scale), 1223 * KIB * scale)
    return _make(rng, sources, len(sources) // 2, 7.21 * MIB * scale, 50 * scale)


def andrew(rng: random.Random, scale: float = 1) -> list[Step]:
    """Untar, configure, make and delete, for 161 MB in all (BlueFS).

    Assumed: 2,300 files of 25 MB in 180 folders, 500 tests in configure, 300 objects, and 500 s of computing.
    """
    folders = [b"apache/d%03d" % number for number in range(max(round(180 * scale), 1))]
    sources = _tree(rng, folders, round(2300 * scale), 25 * MIB * scale)
    tests = round(500 * scale)
    steps = [Step("mkdir", folder) for folder in (b"apache", *folders)] + each("write", sources, 0.005)
    for _ in range(tests):
        test = {b"apache/conftest.c": 2 * KIB, b"apache/conftest": 12 * KIB}
        steps += each("write", test, 0.1) + each("read", test) + each("remove", test)
    made = _make(rng, sources, round(300 * scale), 136 * MIB * scale - tests * 14 * KIB, 388.5 * scale)
    objects = {step.path: step.size_bytes or 0 for step in made if step.call == "write"}
    return steps + made + each("remove", sources | objects) + [Step("remove", f) for f in (*folders, b"apache")]


def _tree(rng: random.Random, folders: list[bytes], count: int, total_bytes: float) -> Sizes:
    sizes = enumerate(skewed_sizes(rng, count, total_bytes))
    return {b"%s/f%04d" % (folders[number * len(folders) // count], number): size for number, size in sizes}


def _make(rng: random.Random, sources: Sizes, objects: int, output_bytes: float, computing_s: float) -> list[Step]:
    """Each object comes from a source and some headers, in a process of its own."""
    compiled = set(rng.sample(list(sources), objects))
    headers = [path for path in sources if path not in compiled]
    steps = list[Step]()
    outputs = zip(sorted(compiled), skewed_sizes(rng, objects, output_bytes, 0.7), strict=True)
    for number, (source, size_bytes) in enumerate(outputs, 100):
        for path in (source, *rng.sample(headers, min(_HEADERS_EACH, len(headers)))):
            steps.append(Step(call="read", path=path, size_bytes=sources[path], pause_s=0, program=(number, 99)))
        steps.append(
            Step(
                call="write",
                path=source + b".o",
                size_bytes=size_bytes,
                pause_s=computing_s / objects,
                program=(number, 99),
            )
        )
    return steps
