"""What ties a backup to its server: the two have the same keys, and neither folder is inside the other."""

from pathlib import Path

from roamfs.actors.server.auth.identity import read_identity
from roamfs.storage.errors import Invalid
from roamfs.storage.io import files
from roamfs.storage.io.disk import Disk
from roamfs.storage.volume.data_folder import DataFolder


def copy_identity(disk: Disk, source: DataFolder, target: DataFolder) -> None:
    """The certificate comes last, since a folder counts as ready once it has one."""
    for path in (source.invite_key, source.operator_secret, source.address, source.certificate):
        if files.exists(path):
            disk.replace_file(target.path / path.name, path.read_bytes(), "identity")


def expect_apart(data: Path, backup: Path) -> None:
    if backup.is_relative_to(data) or data.is_relative_to(backup):
        raise Invalid(
            f"one of {data} and {backup} is inside the other; keep the backup elsewhere, best on another disk"
        )


def expect_same_server(backup: DataFolder, data: DataFolder, advice: str) -> None:
    if backup.certificate.read_bytes() != read_identity(data).certificate:
        raise Invalid(f"{backup.path} is the backup of another server; {advice}")
