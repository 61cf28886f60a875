"""A server's data folder: its secrets, its last address and its volumes."""

import re
from pathlib import Path

from roamfs.storage import folders
from roamfs.storage.disk import Disk
from roamfs.storage.errors import Invalid

FORMAT = 1
FIRST_VOLUME = "main"
_KIND = "server data"
_VOLUME_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.volumes = path / "volumes"
        self.certificate = path / "server.pem"
        self.invite_key = path / "invite.key"
        self.address = path / "address"

    def claim(self, disk: Disk) -> None:
        folders.claim(disk, self.path, _KIND, FORMAT)

    def expect_ready(self) -> None:
        if not folders.has_format(self.path, _KIND, FORMAT) or not self.volumes.is_dir():
            raise Invalid(f"{self.path} is not a roamfs data folder; `roamfs serve {self.path}` makes one")

    def lock(self) -> folders.FolderLock:
        return folders.FolderLock(self.path, "server")

    def volume_names(self) -> list[str]:
        return sorted(path.name for path in self.volumes.glob("*") if _VOLUME_NAME.fullmatch(path.name))
