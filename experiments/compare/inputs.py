"""The data that the scenarios write, and the links that they use."""

import random
import shutil
import sysconfig
from collections.abc import Sequence
from pathlib import Path

from roamfs.experiments.real.shaper import LinkShape
from roamfs.storage.limits import MIB

WEAK_LINK = LinkShape(MIB, round_trip_s=0.06)
HALF_DUPLEX_LINK = LinkShape(MIB, round_trip_s=0.06, half_duplex=True)
LOSSY_LINK = LinkShape(MIB, round_trip_s=0.06, loss=0.02)
FAST_LINK = LinkShape(20 * MIB, round_trip_s=0.01)

WHOLE_LIBRARY: Sequence[str] = (".",)
SIX_PACKAGES: Sequence[str] = "asyncio", "email", "encodings", "json", "logging", "xml"
ONE_PACKAGE: Sequence[str] = ("json",)


def random_bytes(size_bytes: int, seed: str | int) -> bytes:
    """They cannot be compressed, so every system has to send them all."""
    rng = random.Random(str(seed))
    blocks = [rng.randbytes(min(MIB, size_bytes - offset)) for offset in range(0, size_bytes, MIB)]
    return b"".join(blocks)


def source_tree(parent: Path, packages: Sequence[str]) -> Path:
    """A copy of those packages of this Python's standard library, without compiled files."""
    library = Path(sysconfig.get_path("stdlib"))
    tree = parent / "tree"
    left_out = shutil.ignore_patterns("site-packages", "__pycache__", "*.a", "*.so")
    for package in packages:
        shutil.copytree(library / package, tree / package, ignore=left_out)
    return tree
