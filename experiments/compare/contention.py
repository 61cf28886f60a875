"""Scenarios in which someone waits for a file while an upload fills a weak link."""

import random
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from roamfs.experiments.compare import inputs
from roamfs.experiments.compare.inputs import random_bytes
from roamfs.experiments.compare.testbed import Figures, Testbed, read_and_check, seconds_for
from roamfs.experiments.real.hosts import wait_until
from roamfs.storage.errors import RoamfsError
from roamfs.storage.limits import KIB, MIB

_UPLOAD_LEAD_S = 2  # long enough for the upload to fill the link's queue
_NOTES = 40
_IDLE_OPENS = 8
_BETWEEN_OPENS_S = 0.3
_HANDOVER_TIMEOUT_S = 30


def under_upload(testbed: Testbed) -> Figures:
    """Uncached 4 KiB files are opened, first on an idle link and then while 16 MiB goes up."""
    notes = {f"d{number}/note": random_bytes(4 * KIB, number) for number in range(_NOTES)}
    testbed.fill_server(notes)
    laptop = testbed.laptop("laptop", inputs.WEAK_LINK)
    for name in notes:
        (laptop.point / name).stat()  # so that an open has only the content to fetch
    unread = random.Random(1).sample(sorted(notes), _NOTES)  # in an order that prefetching cannot guess

    def next_open_ms() -> float:
        name = unread.pop()
        return 1000 * seconds_for(lambda: read_and_check(laptop.point / name, notes[name]))

    idle_ms = [next_open_ms() for _ in range(_IDLE_OPENS)]
    loaded_ms = []
    video = random_bytes(testbed.sized(16, 4) * MIB, "video")
    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(seconds_for, lambda: testbed.upload(laptop, {"video": video}))
        time.sleep(_UPLOAD_LEAD_S)
        while unread and not upload.done():
            loaded_ms.append(next_open_ms())
            time.sleep(_BETWEEN_OPENS_S)
        upload_s = upload.result()
    if not loaded_ms:
        raise RoamfsError("the upload ended before any file was opened, which the link should not allow")
    return {
        "idle_open_ms": statistics.median(idle_ms),
        "loaded_open_ms": statistics.median(loaded_ms),
        "worst_open_ms": max(loaded_ms),
        "upload_s": upload_s,
    }


def read_while_writing(testbed: Testbed) -> Figures:
    """Eight 1 MiB files are read while eight are written, and the two directions share the link's rate."""
    numbers = range(testbed.sized(8, 1))
    to_read = {f"in/{number}": random_bytes(MIB, number) for number in numbers}
    to_write = {f"out{number}": random_bytes(MIB, f"out{number}") for number in numbers}
    testbed.fill_server(to_read)
    laptop = testbed.laptop("laptop", inputs.HALF_DUPLEX_LINK)

    def read_all() -> None:
        for name, content in to_read.items():
            read_and_check(laptop.point / name, content)

    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(seconds_for, lambda: testbed.upload(laptop, to_write))
        read_s = seconds_for(read_all)
        return {"read_s": read_s, "both_done_s": max(read_s, upload.result())}


def handover(testbed: Testbed) -> Figures:
    """A note is saved behind an 8 MiB upload. The time runs until another laptop reads it, or has tried for 30 s."""
    old = b"version 0"
    new = b"version 1, longer"
    testbed.fill_server({"plan": old})
    writer = testbed.laptop("writer", inputs.WEAK_LINK)
    reader = testbed.laptop("reader", inputs.WEAK_LINK)
    for laptop in (writer, reader):
        read_and_check(laptop.point / "plan", old)

    def save_and_wait() -> None:
        (writer.point / "plan").write_bytes(new)
        wait_until(lambda: _holds(reader.point / "plan", new), _HANDOVER_TIMEOUT_S)

    video = random_bytes(testbed.sized(8, 3) * MIB, "video")
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit((writer.point / "video").write_bytes, video)
        time.sleep(_UPLOAD_LEAD_S)
        seen_after_s = seconds_for(save_and_wait)
        writing.result()
    return {"seen_after_ms": 1000 * seen_after_s}


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.read_bytes() == content
    except OSError:  # a system may refuse a read while the file is being replaced
        return False
