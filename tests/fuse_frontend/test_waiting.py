"""Programs that wait for the link: they can be signalled, and hold nobody else up.

The link is so slow that no wait here would end by itself before the test's timeout.
"""

import contextlib
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from rig.data import KIB, MIB, noise
from rig.real import unprivileged
from rig.real.lab import OLD_KERNEL, ROAMFS, Lab, after, wait_until

READERS = 200
READ_WITH_HANDLERS = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGALRM, lambda *_: sys.exit(14))
signal.signal(signal.SIGWINCH, lambda *_: sys.exit(28))
os.read(os.open(sys.argv[1], os.O_RDONLY), 16 << 20)
"""


@pytest.fixture(scope="module")
def stocked():
    with Lab() as lab:
        lab.serve()
        source = lab.mount("source")
        (source.point / "big").write_bytes(noise(READERS * 128 * KIB))
        (source.point / "pinned").write_bytes(noise(MIB, 1))
        (source.point / "counter").write_text("0")
        source.sync()
        yield lab, source


@pytest.fixture(scope="module", params=["new", "old"])
def slow(stocked, request):
    lab, _ = stocked
    lab.program = after(OLD_KERNEL) if request.param == "old" else [ROAMFS]
    laptop = lab.mount(request.param)
    lab.run("pin", laptop.point / "pinned", "--wait")
    lab.run("unmount", laptop.point)
    return laptop.mount("--max-download", "64K", "--max-upload", "64K")


@contextlib.contextmanager
def running(*commands):
    processes = [subprocess.Popen([*map(str, words)], stderr=subprocess.DEVNULL) for words in commands]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.wait(20)


def wait_until_blocked(process):
    wait_until(lambda: Path(f"/proc/{process.pid}/wchan").read_text().startswith(("request_wait", "folio", "wait_on")))


@pytest.mark.parametrize(
    ("signals", "status"), [("INT", -signal.SIGINT), ("ALRM", 14), ("WINCH KILL", -signal.SIGKILL)]
)
def test_a_signal_ends_a_long_read(slow, signals, status):
    with running([sys.executable, "-S", "-c", READ_WITH_HANDLERS, slow.point / "big"]) as [reader]:
        for name in signals.split():
            wait_until_blocked(reader)
            reader.send_signal(signal.Signals[f"SIG{name}"])
        assert reader.wait(20) == status


def test_a_program_that_is_opening_a_file_which_a_colleague_is_still_sending_can_be_killed(stocked, slow):
    _, source = stocked
    (slow.point / "video").write_bytes(noise(8 * MIB, 2))
    wait_until((source.point / "video").exists)
    with running(["cat", source.point / "video"]) as [reader]:
        wait_until_blocked(reader)
        reader.kill()
        assert reader.wait(20) == -signal.SIGKILL
    (slow.point / "video").unlink()


def test_local_work_sync_and_lock_go_on_while_200_programs_wait(stocked, slow):
    lab, source = stocked

    def increment(laptop):
        counter = laptop.point / "counter"
        for _ in range(3):
            lab.run("lock", counter, "--", "sh", "-c", f"n=$(cat {counter}); echo $((n + 1)) >{counter}")

    before = int((source.point / "counter").read_text())
    read = ["dd", f"if={slow.point}/big", "of=/dev/null", "bs=128K", "count=1"]
    with (
        running(*([*read, f"skip={number}"] for number in range(READERS))) as readers,
        (slow.point / f"{slow.name}.log").open("wb", buffering=0) as log,
    ):
        log.write(b"still open")
        os.close(os.dup(log.fileno()))  # as a shell does, so that it might have been closed for good
        wait_until_blocked(readers[-1])
        assert (slow.point / "pinned").read_bytes() == noise(MIB, 1)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(increment, [source, slow]))
        assert sum(reader.poll() is None for reader in readers) > READERS // 2
    source.sync()
    assert int((source.point / "counter").read_text()) == before + 6


def test_sync_covers_a_file_whose_release_waits_behind_its_own_readahead(stocked, slow):
    _, source = stocked
    (source.point / slow.name).write_bytes(noise(MIB, slow.name))
    source.sync()
    slow.sync()
    with (slow.point / slow.name).open("r+b", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 512 * KIB, 64 * KIB, os.POSIX_FADV_WILLNEED)
        file.write(b"closed")
    slow.sync()
    source.sync()
    assert (source.point / slow.name).read_bytes()[:6] == b"closed"


def test_all_of_this_works_for_a_user_who_is_not_root():
    unprivileged.expect_to_pass(__file__, "200_programs and new", count=1)
