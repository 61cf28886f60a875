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
_MOST_READ = 100_000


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

    def finish(self, bench: Harness) -> None:
        bench.peak_memory()  # which fails if the reader has died, before it is started again
        bench.stop("reader")
        with self.timing("mount again, with that cache"):
            bench.mount("reader")
        for name, size_bytes in bench.peak_memory().items():
            self.add(f"{name}'s memory, peak", f"{size_bytes // 10**6} MB")
        table(self._rows)


def tree(files: int, per_directory: int, parent: Path | None) -> None:
    def name_of(number: int) -> str:
        return f"{number // per_directory}/file-{number:07}"

    rows = _Rows()
    with serving(_with_room(parent, 8 * KIB * files)) as bench:
        writer = bench.mount("writer")
        with rows.timing(f"write {files:,} files"):
            for number in range(files):
                if not number % per_directory:
                    (writer / name_of(number)).parent.mkdir()
                (writer / name_of(number)).write_bytes(_noise(number, _SMALL_FILE_BYTES))
        with rows.timing("sync"):
            bench.sync("writer")
        reader = bench.mount("reader")
        for warmth in ("cold", "warm"):
            with rows.timing(f"list with sizes, {warmth}"):
                sizes = (entry.stat().st_size for directory in os.scandir(reader) for entry in os.scandir(directory))
                _expect(sum(sizes), files * _SMALL_FILE_BYTES)
        with rows.timing(f"read {min(files, _MOST_READ):,} files, cold"):
            for number in range(min(files, _MOST_READ)):
                _expect((reader / name_of(number)).read_bytes(), _noise(number, _SMALL_FILE_BYTES))
        rows.finish(bench)


def file(size_bytes: int, parent: Path | None) -> None:
    if size_bytes < MIB:
        raise Invalid("that is too small to measure; give a --size of at least 1M")
    rows = _Rows()
    blocks = range(size_bytes // MIB)
    with serving(_with_room(parent, 3 * size_bytes)) as bench:
        path = bench.mount("writer") / "file"
        with rows.timing(f"write {len(blocks):,} MiB"), path.open("wb") as writing:
            writing.writelines(_noise(block, MIB) for block in blocks)
        with rows.timing("sync"):
            bench.sync("writer")
        with (bench.mount("reader") / "file").open("rb", buffering=0) as reading, rows.timing("read, cold"):
            for block in blocks:
                _expect(reading.read(MIB), _noise(block, MIB))
        with working("patching"):
            waits_s = list(_patch(path, len(blocks) * MIB))
        rows.add("write 4 KiB and fsync, median", f"{1000 * statistics.median(waits_s):.2f} ms")
        rows.finish(bench)


def _patch(path: Path, size_bytes: int) -> Iterator[float]:
    rng = random.Random(0)
    with path.open("r+b", buffering=0) as patching:
        for _ in range(min(_PATCHES, size_bytes // _PATCH_BYTES // 10)):
            patching.seek(rng.randrange(size_bytes // _PATCH_BYTES) * _PATCH_BYTES)
            data = rng.randbytes(_PATCH_BYTES)
            began_s = time.monotonic()
            patching.write(data)
            os.fsync(patching.fileno())
            yield time.monotonic() - began_s


def _with_room(parent: Path | None, size_bytes: int) -> Path:
    folder = parent or Path(tempfile.gettempdir())
    if shutil.disk_usage(folder).free < size_bytes:
        raise Invalid(f"that needs {size_bytes // MIB:,} MiB free in {folder}; measure less, or pass another --folder")
    return folder


def _noise(seed: int, size_bytes: int) -> bytes:
    """It neither compresses nor repeats."""
    return blake3(str(seed).encode()).digest(size_bytes)


def _expect(found: object, written: object) -> None:
    if found != written:
        raise Damaged("what was read is not what was written; please report this")
