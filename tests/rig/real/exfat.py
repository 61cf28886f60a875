"""A real exFAT file system, on a loop device."""

import subprocess

from rig.data import MIB
from rig.real.lab import wait_until


class ExfatStick:
    def __init__(self, root):
        self.point, self._image = root / "stick", root / "stick.img"
        self.point.mkdir()
        with self._image.open("wb") as image:
            image.truncate(64 * MIB)
        subprocess.run(["mkfs.exfat", self._image], check=True, capture_output=True)
        self._loops = []

    def plug(self):
        """On a new loop device: another test's mount namespace may still hold the old one's dead mount."""
        self._loops.append(subprocess.check_output(["losetup", "--find", "--show", self._image], text=True).strip())
        words = ["mount.exfat-fuse", "-d", self._loops[-1], self.point]  # -d keeps it in the foreground
        self.driver = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_until(self.point.is_mount, "the stick")

    def pull(self):
        self.driver.kill()
        self.driver.wait()
        subprocess.run(["umount", "--lazy", self.point], check=False, capture_output=True)

    def close(self):
        self.pull()
        subprocess.run(["losetup", "--detach", *self._loops], check=True)
