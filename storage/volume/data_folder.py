"""The folders that hold volumes: a server's, a further shard's, and a backup."""

import re
from pathlib import Path

import msgspec

from roamfs.storage.errors import Damaged, Invalid
from roamfs.storage.io import files, folders
from roamfs.storage.io.disk import Disk
from roamfs.storage.volume.cluster_map import ClusterMap

FORMAT = 1
FIRST_VOLUME = "main"
SERVER_MAP = "server-placement.json"  # in a backup, whose own map has every volume on one shard
SERVER = "server data"
SHARD = "shard data"
BACKUP = "backup"
RECOVERY = "unfinished recovery"
_VOLUME_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")


def check_volume_name(name: str) -> None:
    if not _VOLUME_NAME.fullmatch(name):
        raise Invalid(f"{name!r} cannot name a volume; use up to 64 letters, digits, - and _, starting with no sign")


class DataFolder:
    def __init__(self, path: Path, kind: str = SERVER) -> None:
        self.path = path
        self.kind = kind
        self.volumes = path / "volumes"
        self.certificate = path / "server.pem"
        self.invite_key = path / "invite.key"
        self.operator_secret = path / "operator.secret"
        self.address = path / "address"
        self.map = path / "placement.json"

    @staticmethod
    def of_any_kind(path: Path) -> "DataFolder":
        kind = folders.kind_of(path)
        folder = DataFolder(path, kind if kind in (SHARD, BACKUP) else SERVER)
        folder.expect_ready()
        return folder

    def of_shard(self, number: int) -> "DataFolder":
        """It has this path on whichever machine the shard is tied to."""
        return DataFolder(self.path / "shards" / str(number), SHARD) if number else self

    def claim(self, disk: Disk) -> None:
        folders.claim(disk, self.path, self.kind, FORMAT)

    def is_claimed(self) -> bool:
        return folders.has_format(self.path, self.kind, FORMAT)

    def expect_ready(self) -> None:
        if self.kind == SERVER and folders.kind_of(self.path) == RECOVERY:
            raise Invalid(f"the recovery into {self.path} was cut short; run `roamfs recover` again")
        if not self.is_claimed() or not files.exists(self.certificate):
            if self.is_claimed() and files.exists(self.map):
                raise Damaged(f"{self.certificate} is missing; bring it back from a backup")
            if self.kind == BACKUP:
                raise Invalid(f"{self.path} is not a roamfs backup; name a folder that `roamfs backup` wrote")
            raise Invalid(f"{self.path} is not a roamfs data folder; name the folder that was given to `roamfs serve`")

    def lock(self) -> folders.FolderLock:
        return folders.FolderLock(self.path, "server" if self.kind == SERVER else "command")

    def lock_as_shard(self) -> folders.FolderLock:
        return folders.FolderLock(self.path, "shard", folders.SHARD_LOCK_FILE)

    def read_map(self) -> ClusterMap:
        try:
            found = msgspec.json.decode(self.map.read_bytes(), type=ClusterMap)
            for name, home in found.volumes.items():
                check_volume_name(name)
                if max(home.shard, home.left_on or 0) >= len(found.seats):
                    raise Invalid(f"volume {name} is on a shard that it does not list")
        except (FileNotFoundError, msgspec.DecodeError, UnicodeDecodeError, RecursionError, Invalid) as error:
            cause = "missing" if isinstance(error, FileNotFoundError) else f"damaged ({error})"
            raise Damaged(f"{self.map} is {cause}; put a copy of a backup's {SERVER_MAP} in its place") from None
        return found

    def save_map(self, disk: Disk, changed: ClusterMap) -> None:
        disk.replace_file(self.map, msgspec.json.format(msgspec.json.encode(changed, order="deterministic")), "map")

    def volume_names(self) -> list[str]:
        return [name for name in files.names_in(self.volumes) if _VOLUME_NAME.fullmatch(name)]

    # A copy of a volume gathers as incoming, is marked complete by number, and is put in place once the map names it.

    def incoming(self, name: str) -> Path:
        return self.volumes / f".{name}.incoming"

    def mark_complete(self, disk: Disk, name: str, copy: int) -> None:
        disk.rename(self.incoming(name), self._complete(name, copy), "volume")
        disk.sync(self.volumes, "volume")

    def is_complete(self, name: str, copy: int) -> bool:
        return files.exists(self._complete(name, copy))

    def folder_of(self, name: str, copy: int) -> Path:
        """Where the copy that the map names is, even if its shard has not put it in place yet."""
        return self._complete(name, copy) if self.is_complete(name, copy) else self.volumes / name

    def put_in_place(self, disk: Disk, name: str, copy: int) -> None:
        """What was there may hold something that no other copy has, so it is set aside."""
        if files.exists(self.volumes / name):
            disk.rename(self.volumes / name, self.volumes / f"{name}.replaced-{copy:x}", "volume")
        disk.rename(self._complete(name, copy), self.volumes / name, "volume")
        disk.sync(self.volumes, "volume")
        for other in disk.names_in(self.volumes):
            if other.startswith(f".{name}.sealed-"):  # abandoned, and its source was kept
                files.remove_tree(self.volumes / other)

    def remove_volume(self, disk: Disk, name: str) -> None:
        going = self.volumes / f".{name}.going"
        files.remove_tree(going)
        if files.exists(self.volumes / name):
            disk.rename(self.volumes / name, going, "volume")
            disk.sync(self.volumes, "volume")
            files.remove_tree(going)

    def _complete(self, name: str, copy: int) -> Path:
        return self.volumes / f".{name}.sealed-{copy:x}"
