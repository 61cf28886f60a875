"""A real Ray cluster of two nodes, and real mounts that write while each part of it dies."""

import json
import os
import signal
import threading
import time

import pytest

from rig.data import KIB, noise
from rig.real.lab import Lab, Laptop, needs, wait_until
from rig.real.ray_nodes import HEAD, RayNodes


class Writer(threading.Thread):
    """A program that must never see an error."""

    def __init__(self, laptop):
        super().__init__(daemon=True)
        self.laptop, self.written, self.error, self.stopping = laptop, {}, None, threading.Event()
        self.start()

    def run(self):
        try:
            while not self.stopping.wait(0.1):
                name = f"f{len(self.written)}"
                data = noise(4 * KIB, name + self.laptop.name)
                (self.laptop.point / name).write_bytes(data)
                self.written[name] = data
                older = f"f{len(self.written) // 2}"
                assert (self.laptop.point / older).read_bytes() == self.written[older]
        except Exception as error:
            self.error = error


def shards(lab):
    words = "cluster", "status", lab.data, "--json"
    done = lab.run(*words, status=None)
    return json.loads(done.stdout)["shards"] if done.stdout else []


def is_healthy(lab):
    found = shards(lab)
    return bool(found) and not any(shard["problem"] for shard in found)


@pytest.mark.timeout(400)
@needs("ray")
def test_nothing_is_lost_when_a_shard_a_worker_or_the_head_dies_or_a_volume_moves():
    def survives(what):
        began_s = time.monotonic()
        for writer in writers:
            writer.laptop.sync()
            assert writer.error is None
        print(f"{what}: all laptops in step again after {time.monotonic() - began_s:.1f} s")  # shown by pytest -s

    with Lab(with_cables=True) as lab, RayNodes(lab) as ray:
        lab.allowed, lab.expect_clean = [""], False  # Ray itself reports each death
        ray.start("server")
        ray.start("worker")
        lab.serve("--ray", HEAD, "--shards", 2)
        assert [shard["node"] for shard in shards(lab)] == [lab.cables.address_of(h) for h in ("server", "worker")]
        assert "on shard 1" in lab.run("volume", "create", lab.data, "far").stdout
        assert (ray.disk_of("worker") / "shards/1/volumes/far").is_dir() and not (lab.data / "shards").exists()
        near, far = lab.mount("ann"), Laptop(lab, "bob").mount(lab.invite("--volume", "far"))
        assert far.status()["server"] == f"{lab.cables.address_of('worker')}:{lab.port + 1}"
        writers = [Writer(near), Writer(far)]
        survives("nothing")

        os.kill(shards(lab)[1]["pid"], signal.SIGKILL)
        survives("a shard killed")

        ray.kill("worker")
        wait_until(lambda: far.status()["phase"] == "disconnected" and not is_healthy(lab))
        near.sync()
        ray.start("worker")
        survives("a worker back")

        ray.kill("server")
        wait_until(lambda: near.status()["phase"] == "disconnected")
        far.sync()
        ray.kill("worker")  # it cannot join a new head; it would end by itself, and systemd start it again
        ray.start("server")
        ray.start("worker")
        survives("the head back")

        wait_until(lambda: is_healthy(lab))
        print(
            lab.run("volume", "move", lab.data, "far", 0).stdout, lab.run("volume", "move", lab.data, "main", 1).stdout
        )
        survives("two volumes moved")
        assert [path.name for path in ray.disk_of("worker").glob("shards/1/volumes/*")] == ["main"]

        lab.server.terminate()
        assert lab.server.wait(60) == 0
        for writer, volume in zip(writers, ("main", "far"), strict=True):
            writer.stopping.set()
            writer.join()
            writer.laptop.sync()
            fresh = Laptop(lab, f"new-{volume}").mount(lab.invite("--volume", volume))
            assert ({path.name: path.read_bytes() for path in fresh.point.iterdir()}, writer.error) == (
                writer.written,
                None,
            )
        assert lab.run("fsck", lab.data).stdout.count("clean") == 2

        lab.serve("--ray", HEAD)
        lab.run("cluster", "stop", lab.data)
        assert lab.server.wait(60) == 0
        wait_until(lambda: near.status()["phase"] == far.status()["phase"] == "disconnected")
        lab.run("fsck", lab.data, status=1)
        assert "main: clean" in lab.run("fsck", ray.disk_of("worker") / "shards/1").stdout
