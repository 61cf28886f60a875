"""Real mounts, with a rate cap as the weak link."""

import subprocess

from rig.data import KIB, MIB, noise
from rig.real.lab import ROAMFS, wait_until


def test_saves_reach_a_colleague_while_an_upload_crawls(lab):
    lab.serve()
    ann, bob = lab.mount("ann", "--max-upload", "200K"), lab.mount("bob")
    for name in ("note", "report"):
        (ann.point / name).write_bytes(b"old")
    lab.run("unshare", ann.point / "report")
    lab.settle(ann, bob)
    assert [(bob.point / name).read_bytes() for name in ("note", "report")] == [b"old", b"old"]
    for number in range(4):
        (ann.point / f"video{number}").write_bytes(noise(20 * MIB, number))
    (ann.point / "report.tmp").write_bytes(noise(300 * KIB))
    (ann.point / "report.tmp").rename(ann.point / "report")
    (ann.point / "note").write_bytes(b"new")
    wait_until(lambda: (bob.point / "note").read_bytes() == b"new")
    assert (bob.point / "video0").stat().st_size == 20 * MIB  # as announced
    assert (bob.point / "report").read_bytes() == noise(300 * KIB)  # it was closed before the note

    lab.run("share", ann.point / "video3")
    assert ann.status()["queue"].keys() >= {"STORE_FAST", "STORE_DATA"}
    wait_until(lambda: ann.status()["upload_bytes_per_s"])
    with subprocess.Popen(
        [ROAMFS, "status", ann.point, "--watch", "-v"], stdout=subprocess.PIPE, text=True
    ) as watching:
        shown = "".join(watching.stdout.readline() for _ in range(20))
        watching.terminate()
    assert all(words in shown for words in ("round trip", "/s up", "STORE_FAST", "left  video3"))
    lab.refuses("share", ann.point, saying="only a regular file")
    for number in range(4):
        (ann.point / f"video{number}").unlink()
    ann.sync()
    assert ann.status()["sent_bytes"] < 20 * MIB


def test_synchronous_writeback_reaches_another_kernel_before_close_returns(lab):
    lab.serve()
    ann, bob = lab.mount("ann", "--writeback", "sync"), lab.mount("bob")
    for number in range(30):
        name, data = f"f{number % 3}", noise(number * 10 * KIB + 1, number)
        assert (bob.point / name).exists() == (number >= 3)
        (ann.point / (name if number % 2 else "tmp")).write_bytes(data)
        if not number % 2:
            (ann.point / "tmp").rename(ann.point / name)
        assert (bob.point / name).stat().st_size == len(data)
        assert (bob.point / name).read_bytes() == data


def test_an_announced_file_is_pulled_even_if_its_old_version_is_open_here(lab):
    lab.serve()
    ann, bob = lab.mount("ann", "--max-upload", "200K"), lab.mount("bob")
    (ann.point / "doc").write_bytes(b"old")
    lab.settle(ann, bob)
    with (bob.point / "doc").open("rb") as held:
        (ann.point / "doc").write_bytes(noise(500 * KIB))
        (ann.point / "later").mkdir()
        wait_until((bob.point / "later").exists)
        assert ((bob.point / "doc").read_bytes(), held.read()) == (noise(500 * KIB), b"old")
