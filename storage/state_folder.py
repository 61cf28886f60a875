"""A laptop's state folder. `journal/` is precious; `cache/` can be deleted while unmounted."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import msgspec
import structlog

from roamfs.storage import folders
from roamfs.storage.conflicts.model import Conflict
from roamfs.storage.disk import Disk
from roamfs.storage.errors import Damaged

FORMAT = CACHE_FORMAT = 1
_MOST_HABIT_BYTES = 32 << 20
Stored = TypeVar("Stored")
log = structlog.get_logger()


class Membership(msgspec.Struct, frozen=True):
    """Which volume this laptop belongs to, and its proof."""

    host: str
    port: int
    fingerprint: bytes
    volume: str
    laptop: int
    name: str
    read_only: bool
    credential: bytes
    enrolled: bool = False
    shard: tuple[str, int] = ("", 0)  # where the volume last was; blanks stand for the host and port above
    voucher: bytes = b""
    device_key: bytes = b""


class Conflicts(msgspec.Struct, frozen=True):
    """The volume's, as last heard."""

    seq: int = 0
    count: int = 0
    items: list[Conflict] = []


class Pin(msgspec.Struct, frozen=True):
    path: bytes
    node: int = 0  # what was last found there, so that the pin follows a rename


class StateFolder:
    def __init__(self, disk: Disk, path: Path) -> None:
        self.path = path
        self.journal, self.salvage, self.baseline = path / "journal", path / "salvage", path / "bridge"
        self._gone_back = path / "bridge.gone-back"
        self._disk = disk
        self._membership, self._pins = path / "membership.json", path / "pins.json"
        self._habits, self._devices = path / "habits", path / "devices.json"
        self._conflicts = path / "cache" / "conflicts.json"

    def claim(self) -> folders.FolderLock:
        folders.claim(self._disk, self.path, "laptop state", FORMAT)
        return folders.FolderLock(self.path, "bridge" if self.baseline.exists() else "mount")

    def membership(self) -> Membership | None:
        return self._load(self._membership, Membership)

    def save_membership(self, membership: Membership) -> None:
        self._disk.replace_file(self._membership, msgspec.json.encode(membership), "membership")

    def conflicts(self) -> Conflicts:
        with contextlib.suppress(Damaged):  # the server has the list
            return self._load(self._conflicts, Conflicts) or Conflicts()
        return Conflicts()

    def save_conflicts(self, conflicts: Conflicts) -> None:
        self._disk.replace_file(self._conflicts, msgspec.json.encode(conflicts), "conflicts")

    def pins(self) -> list[Pin]:
        return self._load(self._pins, list[Pin]) or []

    def save_pins(self, pins: list[Pin]) -> None:
        self._disk.replace_file(self._pins, msgspec.json.encode(pins), "pins")

    def devices(self) -> list[str]:
        return list(map(os.fsdecode, self._load(self._devices, list[bytes]) or []))

    def save_devices(self, paths: list[str]) -> None:
        self._disk.replace_file(self._devices, msgspec.json.encode(list(map(os.fsencode, paths))), "devices")

    def habits(self) -> bytes | None:
        with contextlib.suppress(FileNotFoundError), self._habits.open("rb") as file:
            return file.read(_MOST_HABIT_BYTES)
        return None

    def save_habits(self, data: bytes) -> None:
        self._disk.replace_file(self._habits, data, "habits")

    def has_gone_back(self) -> bool:
        return self._gone_back.exists()

    def note_gone_back(self, *, has: bool = True) -> None:
        """Whether the server has, since a bridge's baseline was made."""
        if not has:
            self._disk.remove(self._gone_back, "baseline")
        elif self.baseline.exists():
            self._disk.replace_file(self._gone_back, b"", "baseline")

    def salvage_notice(self) -> str | None:
        if self.salvage.is_dir() and any(self.salvage.iterdir()):
            return (
                "some recent changes were lost to power failure, damage or a restored server; check your files, "
                f"then delete {self.salvage}, which holds what was left of them"
            )
        return None

    def set_cache_aside(self) -> None:
        """When a server has gone back in time, the cache may hold the only copy of what it lost."""
        self.salvage.mkdir(mode=0o700, exist_ok=True)
        for older in self.salvage.glob("cache-*"):
            shutil.rmtree(older)
        kept = Path(tempfile.mkdtemp(prefix="cache-", dir=self.salvage))
        for folder in (self.path / "cache", self.journal):
            shutil.copytree(
                folder, kept / folder.name, copy_function=_link_or_copy, ignore=shutil.ignore_patterns("*-lock")
            )

    def open_cache(self, name: str, opener: Callable[[Path], Stored]) -> Stored:
        """Open one part of the cache, starting it afresh if it is damaged."""
        folder = self.path / "cache" / name
        for last_try in (False, True):
            try:
                folders.claim(self._disk, folder, "cache", CACHE_FORMAT)
                return opener(folder)
            except (OSError, msgspec.DecodeError) as error:
                if last_try:
                    raise
                log.warning("starting a damaged cache afresh", folder=str(folder), cause=str(error))
                shutil.rmtree(folder, ignore_errors=True)
        raise AssertionError

    @staticmethod
    def _load(path: Path, kind: type[Stored]) -> Stored | None:
        try:
            return msgspec.json.decode(path.read_bytes(), type=kind)
        except FileNotFoundError:
            return None
        except msgspec.DecodeError as error:
            raise Damaged(f"{path} is damaged ({error}); bring it back from a backup") from None


def _link_or_copy(source: str, target: str) -> None:
    """A pack only ever grows, so a link is as good as a copy."""
    (os.link if source.endswith(".pack") else shutil.copy)(source, target)
