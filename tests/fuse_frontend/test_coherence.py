"""What one laptop's kernel shows while another laptop changes things."""

import json
import mmap
import os
import subprocess
import threading

from rig.data import KIB, MIB, noise
from rig.real.lab import ROAMFS, wait_until


def test_watch_prints_a_colleagues_change_once_the_mount_shows_it_and_log_agrees(shared_lab, pair):
    lab, _, _ = shared_lab
    ann, bob, settle = pair
    name = "two\nlines"
    (ann / name).write_text("old")
    settle()
    assert (bob / name).read_text() == "old"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([ROAMFS, "watch", bob, "--json"], env=lab.env, text=True, **pipes) as watch:
        try:
            assert watch.stderr.readline() == f"Watching {bob}.\n"
            (ann / name).write_text("newer")
            change = json.loads(watch.stdout.readline())
            assert (bob / name).read_text() == "newer"
        finally:
            watch.terminate()
    assert watch.returncode == 0
    assert (change["path"], change["action"], change["laptop"]) == (f"{bob.name}/{name}", "written", "ann")
    assert json.loads(lab.run("log", bob, "--json", "--since", "1h").stdout)[0] == change


def test_warm_kernel_caches_follow_changes_without_a_sync(pair):
    ann, bob, settle = pair
    (ann / "kept").write_bytes(b"old")
    (ann / "removed").touch()
    os.utime(ann / "kept", (1, 1))
    settle()
    assert ((bob / "kept").read_bytes(), (bob / "removed").exists(), (bob / "new").exists()) == (b"old", True, False)
    number = (bob / "kept").stat().st_ino
    (ann / "kept").write_bytes(b"new")
    os.utime(ann / "kept", (1, 1))  # the same size and time, so only the callback can tell
    (ann / "removed").unlink()
    (ann / "new").mkdir()
    wait_until(lambda: (bob / "kept").read_bytes() == b"new" and (bob / "new").exists())
    wait_until(lambda: not (bob / "removed").exists())
    assert (bob / "kept").stat().st_ino == number


def test_an_open_handle_and_a_mapping_keep_their_version(pair):
    ann, bob, settle = pair
    old, new = noise(2 * MIB, 1), noise(3 * MIB, 2)
    (ann / "f").write_bytes(old)
    settle()
    with (bob / "f").open("rb") as held, mmap.mmap(held.fileno(), 0, prot=mmap.PROT_READ) as mapped:
        first = held.read(10)
        number = os.fstat(held.fileno()).st_ino
        (ann / "f").write_bytes(new)
        settle()
        assert (bob / "f").read_bytes() == new
        assert first + held.read() == old == mapped[:]
        assert os.fstat(held.fileno()).st_size == len(old)
        assert os.fstat(held.fileno()).st_ino != (bob / "f").stat().st_ino == number
    assert (bob / "f").read_bytes() == new


def test_a_file_being_rewritten_shows_its_old_content_until_its_last_close(pair):
    ann, bob, settle = pair
    (ann / "f").write_bytes(b"old")
    settle()
    with (ann / "f").open("wb", buffering=0) as file:
        os.close(os.dup(file.fileno()))  # as a shell does for a redirection
        file.write(b"half")
        settle()
        assert (bob / "f").read_bytes() == b"old"
        os.fsync(file.fileno())
        settle()
        assert (bob / "f").read_bytes() == b"half"


def test_renaming_a_still_open_file_over_the_original_never_shows_it_missing_or_empty(pair):
    ann, bob, settle = pair
    (ann / "doc").write_bytes(b"old")
    settle()
    with (ann / "doc.tmp").open("wb", buffering=0) as file:
        file.write(b"new, ")
        (ann / "doc.tmp").rename(ann / "doc")
        settle()
        assert ((ann / "doc").read_bytes(), (bob / "doc").read_bytes()) == (b"new, ", b"old")
        file.write(b"whole")
    settle()
    assert (bob / "doc").read_bytes() == b"new, whole"


def test_readers_racing_a_writer_see_only_whole_versions(pair):
    ann, bob, settle = pair
    versions = [bytes([number]) * (1 + number * 7919 % (300 * KIB)) for number in range(150)]
    (ann / "f").write_bytes(versions[0])
    settle()
    seen, done = [], threading.Event()

    def read():
        while not done.is_set():
            try:
                data = (bob / "f").read_bytes()
                seen.append(data[0] if data and data == versions[data[0]] else f"a mix of {len(data)} bytes")
            except OSError as error:
                seen.append(repr(error))

    readers = [threading.Thread(target=read) for _ in range(2)]
    for reader in readers:
        reader.start()
    try:
        for number, version in enumerate(versions[1:], 1):
            (ann / ("f" if number % 3 else "tmp")).write_bytes(version)
            if not number % 3:
                (ann / "tmp").rename(ann / "f")
            wait_until(lambda: number in seen[-50:])  # noqa: B023
    finally:
        done.set()
        for reader in readers:
            reader.join()
    assert set(seen) - {0} == set(range(1, 150))


def test_appending_after_another_laptop_lands_at_the_new_end(pair):
    ann, bob, _ = pair
    for turn in range(40):
        path = (ann, bob)[turn % 2] / "log"
        wait_until(lambda: turn == 0 or (path.exists() and path.stat().st_size == turn))  # noqa: B023
        with path.open("ab") as log:
            log.write(bytes([turn]))
    assert path.read_bytes() == bytes(range(40))


def test_a_shell_keeps_its_directory_while_another_laptop_changes_it(pair):
    ann, bob, settle = pair
    with subprocess.Popen(["sh", "-c", "read _; /bin/pwd; ls"], cwd=bob, stdin=-1, stdout=-1, text=True) as shell:
        (ann / "new").touch()
        ann.chmod(0o700)
        settle()
        assert shell.communicate("\n", timeout=60)[0].split() == [str(bob), "new"]


def test_a_listing_that_the_kernel_has_cached_follows_changes_from_both_laptops(pair):
    ann, bob, settle = pair
    (ann / "one").touch()
    settle()
    held = os.open(bob, os.O_RDONLY)
    assert os.listdir(held) == os.listdir(bob) == ["one"]  # noqa: PTH208
    (bob / "mine").touch()  # until it is confirmed, it hides what else happens to the directory itself
    (ann / "one").rename(ann / "two")
    wait_until(lambda: os.listdir(bob) == ["mine", "two"])  # noqa: PTH208
    (ann / "three").touch()
    settle()
    assert os.listdir(held) == ["mine", "three", "two"]  # noqa: PTH208
    os.close(held)


def test_a_listing_goes_on_from_the_right_place_when_the_kernel_loses_its_copy(pair):
    folder = pair[0]
    names = [f"{number:0200}" for number in range(600)]
    for name in names:
        (folder / name).symlink_to("x")
    assert len(list(folder.iterdir())) == len(names)
    with os.scandir(folder) as entries:
        first = [next(entries).name for _ in range(100)]
        for name in first:
            (folder / name).unlink()
        assert len(list(folder.iterdir())) == len(names) - 100  # this replaces the kernel's copy
        assert first + [entry.name for entry in entries] == names
