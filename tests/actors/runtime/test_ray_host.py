import os
import signal
from pathlib import Path

from rig.real.lab import needs, wait_until


@needs("ray")
def test_the_shard_is_a_ray_actor_that_comes_back_when_killed_and_ends_with_the_server(lab):
    lab.allowed = [""]  # Ray itself reports the death
    lab.serve("--ray", "local")
    (pid,) = (event["pid"] for event in lab.log("server") if event["event"] == "serving")
    assert Path(f"/proc/{pid}/cmdline").read_bytes().startswith(b"ray::")
    ann = lab.mount("ann")
    (ann.point / "before").write_text("1")
    ann.sync()
    os.kill(pid, signal.SIGKILL)
    (ann.point / "after").write_text("2")
    ann.sync()
    assert {path.name: path.read_text() for path in lab.mount("bob").point.iterdir()} == {"before": "1", "after": "2"}
    assert "/ray/" not in Path(f"/proc/{ann.process.pid}/maps").read_text()
    lab.server.terminate()
    assert lab.server.wait(60) == 0
    wait_until(lambda: ann.status()["phase"] == "disconnected")
