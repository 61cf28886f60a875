"""`kill -9`, at moments that a seed chooses."""

import contextlib
import itertools
import os
import random
import threading
import time

import pytest

from rig.data import KIB, noise, snapshot
from rig.real.lab import wait_until
from roamfs.storage.io.disk import Disk
from roamfs.storage.volume.volume import Volume


class Writer(threading.Thread):
    """Changes files until a call fails or it is told to stop, and remembers which calls returned."""

    def __init__(self, root, rng, returned, numbers):
        super().__init__()
        self.root, self.rng, self.returned, self.numbers = root, rng, returned, numbers
        self.in_doubt, self.stopping, self.error = {}, False, None

    def run(self):
        try:
            while not self.stopping:
                self.change(next(self.numbers))
        except OSError as error:
            self.error = error

    def change(self, number):
        name, data = f"f{self.rng.randrange(8)}", noise(self.rng.choice([100, 30 * KIB, 700 * KIB]), number)
        kind = self.rng.choice(["overwrite", "append", "replace", "remove"]) if name in self.returned else "replace"
        after = {"remove": None, "append": self.returned.get(name, b"") + data[:100]}.get(kind, data)
        self.in_doubt = {name: after}
        if kind == "remove":
            (self.root / name).unlink()
        elif kind == "replace":
            (self.root / f"tmp{number}").write_bytes(data)
            (self.root / f"tmp{number}").rename(self.root / name)
        else:
            with (self.root / name).open("ab" if kind == "append" else "wb") as file:
                file.write(data[:100] if kind == "append" else data)
        self.returned.pop(name, None)
        self.returned |= {} if after is None else {name: after}
        self.in_doubt = {}


def files(laptop):
    return {path.name: path.read_bytes() for path in laptop.point.glob("f*")}


@pytest.mark.timeout(300)
def test_no_promise_breaks_and_nothing_is_applied_twice(lab, seed):
    rng, returned, numbers = random.Random(seed), {}, itertools.count()
    lab.serve()
    ann = lab.mount("ann")
    for victims in rng.sample(["mount", "mount", "server", "server", "mount and server"], 5):
        writer = Writer(ann.point, random.Random(rng.random()), returned, numbers)
        writer.start()
        time.sleep(rng.uniform(0.05, 0.6))
        if "server" in victims:
            lab.kill_server()
        if "mount" in victims:
            ann.kill()
        else:
            time.sleep(0.1)
        writer.stopping = True
        writer.join()
        assert writer.error is None or "mount" in victims
        if "server" in victims:
            lab.serve()
        if "mount" in victims:
            ann.mount()  # on the dead mount, with no fusermount3 -u
        found = files(ann)
        finished = {name: data for name, data in (returned | writer.in_doubt).items() if data is not None}
        assert found in (returned, finished)
        returned = found

    ann.sync()
    lab.kill_server()
    lab.serve()
    bob = lab.mount("bob")
    assert files(bob) == returned
    assert snapshot(bob.point, times=True) == snapshot(ann.point, times=True)
    assert ann.conflicts() == []
    with (
        contextlib.closing(Volume(Disk(), lab.data / "volumes/main", readonly=True)) as volume,
        volume.reading() as tables,
    ):
        records = [entry.record for _, entry, _ in tables.log_after(1)]
    assert len(records) == len(set(records)) > 0


def test_a_closed_descriptor_survives_even_if_the_file_is_still_open_elsewhere(lab):
    lab.serve()
    ann = lab.mount("ann")
    fd = os.open(ann.point / "f", os.O_WRONLY | os.O_CREAT)
    os.write(fd, b"closed")
    os.close(os.dup(fd))
    os.write(fd, b", not closed")
    ann.kill()
    with contextlib.suppress(OSError):
        os.close(fd)
    assert (ann.mount().point / "f").read_bytes() == b"closed"


def test_a_killed_mount_with_no_server_comes_back_with_its_work(lab):
    lab.serve()
    ann = lab.mount("ann")
    (ann.point / "sent").write_bytes(b"sent")
    ann.sync()
    lab.kill_server()
    (ann.point / "unsent").write_bytes(b"unsent")
    ann.kill()
    ann.mount()
    assert [(ann.point / name).read_bytes() for name in ("sent", "unsent")] == [b"sent", b"unsent"]
    assert ann.status()["phase"] == "disconnected"
    lab.serve()
    wait_until(lambda: ann.status()["pending_ops"] == 0)
    assert (lab.mount("bob").point / "unsent").read_bytes() == b"unsent"
