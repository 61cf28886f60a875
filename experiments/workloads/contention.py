"""The four workloads of MFS, section 3.4. `scale` shrinks the number of files, and not their sizes."""

import random

from roamfs.experiments.workloads.builds import compile_mfs
from roamfs.experiments.workloads.files import Sizes, each, equal_files
from roamfs.storage.access.traces import Step
from roamfs.storage.limits import KIB, MIB

_GREPS = 3
_GREP_S = 0.003  # assumed


def grepped_files(scale: float = 1) -> Sizes:
    return equal_files(b"text", round(256 * scale), 8 * KIB)


def grep(_: random.Random, scale: float = 1) -> list[Step]:
    """Under callback promises, a cached file would cost nothing. So each is validated first, as in the paper."""
    reads = each("read", grepped_files(scale), _GREP_S)
    return [step for read in reads for step in (Step("validate", b""), *[read] * _GREPS)]


def read(_: random.Random, scale: float = 1) -> list[Step]:
    return each("read", equal_files(b"in", max(round(16 * scale), 1), MIB))


def write(_: random.Random, scale: float = 1) -> list[Step]:
    return each("write", equal_files(b"out", max(round(16 * scale), 1), MIB), program=2)


PAIRS = {"GC": (grep, compile_mfs), "GW": (grep, write), "RC": (read, compile_mfs), "RW": (read, write)}
