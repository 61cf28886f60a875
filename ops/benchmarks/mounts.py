"""`roamfs benchmark tree` and `file`: how the cost of work on real mounts grows with its size."""

import contextlib
import os
import random
import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from blake3 import blake3

from roamfs.ops.benchmarks.harness import Harness, serving
from roamfs.ops.terminal.output import table
from roamfs.ops.terminal.progress import working
from roamfs.storage.errors import Damaged, Invalid
from roamfs.storage.limits import KIB, MIB

_SMALL_FILE_BYTES = KIB
_PATCH_BYTES = 4 * KIB
_PATCHES = 200
_MOST_FILES_READ = 100_000


class _Rows:
    def __init__(self) -> None:
        self._rows: list[tuple[str, str]] = []

    def add(self, step: str, figure: str) -> None:
        self._rows.append((step, figure))

    @contextlib.contextmanager
    def timing(self, step: str) -> Iterator[None]:
        with working(step):
            began_s = time.monotonic()
            yield
            self.add(step, f"{time.monotonic() - began_s:.2f} s")

    def finish(self, harness: Harness) -> None:
        harness.peak_memory()  # which fails if the reader has died, before it is started again
        harness.stop("reader")
        with self.timing("mount again, with that cache"):
            harness.mount("reader")
        for name, size_bytes in harness.peak_memory().items():
            self.add(f"{name}'s memory, peak", f"{size_bytes // 10**6} MB")
        table(self._rows)


def tree(files: int, per_directory: int, parent: Path | None) -> None:
    def name_of(number: int) -> str:
        return f"{number // per_directory}/file-{number:07}"

    rows = _Rows()
    with serving(_folder_with_space(parent, 8 * KIB * files)) as harness:
        writer = harness.mount("writer")
        with rows.timing(f"write {files:,} files"):
            for number in range(files):
                path = writer / name_of(number)
                if number % per_directory == 0:
                    path.parent.mkdir()
                path.write_bytes(_random_bytes(number, _SMALL_FILE_BYTES))
        with rows.timing("sync"):
            harness.sync("writer")
        reader = harness.mount("reader")
        for cache_state in ("cold", "warm"):
            with rows.timing(f"list with sizes, {cache_state}"):
                _check_equal(_listed_bytes(reader), files * _SMALL_FILE_BYTES)
        files_read = min(files, _MOST_FILES_READ)
        with rows.timing(f"read {files_read:,} files, cold"):
            for number in range(files_read):
                _check_equal((reader / name_of(number)).read_bytes(), _random_bytes(number, _SMALL_FILE_BYTES))
        rows.finish(harness)


def file(size_bytes: int, parent: Path | None) -> None:
    if size_bytes < MIB:
        raise Invalid("that is too small to measure; give a --size of at least 1M")
    rows = _Rows()
    blocks = range(size_bytes // MIB)
    with serving(_folder_with_space(parent, 3 * size_bytes)) as harness:
        path = harness.mount("writer") / "file"
        with rows.timing(f"write {len(blocks):,} MiB"), path.open("wb") as writing:
            writing.writelines(_random_bytes(block, MIB) for block in blocks)
        with rows.timing("sync"):
            harness.sync("writer")
        copy = harness.mount("reader") / "file"
        with copy.open("rb", buffering=0) as reading, rows.timing("read, cold"):
            for block in blocks:
                _check_equal(reading.read(MIB), _random_bytes(block, MIB))
        with working("patching"):
            waits_s = list(_patch(path, len(blocks) * MIB))
        rows.add("write 4 KiB and fsync, median", f"{1000 * statistics.median(waits_s):.2f} ms")
        rows.finish(harness)


def _listed_bytes(root: Path) -> int:
    total = 0
    for directory in os.scandir(root):
        total += sum(entry.stat().st_size for entry in os.scandir(directory))
    return total


def _patch(path: Path, size_bytes: int) -> Iterator[float]:
    """Overwrites up to a tenth of the file at random places. Yields the seconds that each write and fsync took."""
    rng = random.Random(0)
    places = size_bytes // _PATCH_BYTES
    with path.open("r+b", buffering=0) as patching:
        for _ in range(min(_PATCHES, places // 10)):
            patching.seek(rng.randrange(places) * _PATCH_BYTES)
            data = rng.randbytes(_PATCH_BYTES)
            began_s = time.monotonic()
            patching.write(data)
            os.fsync(patching.fileno())
            yield time.monotonic() - began_s


def _folder_with_space(parent: Path | None, size_bytes: int) -> Path:
    folder = parent or Path(tempfile.gettempdir())
    if shutil.disk_usage(folder).free < size_bytes:
        raise Invalid(f"that needs {size_bytes // MIB:,} MiB free in {folder}; measure less, or pass another --folder")
    return folder


def _random_bytes(seed: int, size_bytes: int) -> bytes:
    """They cannot be compressed or deduplicated."""
    return blake3(str(seed).encode()).digest(size_bytes)


def _check_equal(found: object, written: object) -> None:
    if found != written:
        raise Damaged("what was read is not what was written; please report this")
