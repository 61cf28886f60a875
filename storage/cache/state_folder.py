"""A laptop's state folder. `journal/` and `local/` are precious; `cache/` can be deleted while unmounted."""

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import msgspec

from roamfs.storage import limits
from roamfs.storage.cache import salvage_folder
from roamfs.storage.conflicts.model import Conflict
from roamfs.storage.errors import Damaged, InUse, Invalid, RoamfsError, describe
from roamfs.storage.io import files, folders
from roamfs.storage.io.disk import Disk
from roamfs.storage.io.setting_aside import keep_once
from roamfs.storage.logs import get_logger
from roamfs.storage.tree.model import Cursor, Place

FORMAT = 1
HAS_LOCAL_WORK = "has-local-work"  # a file's name
CACHE_FORMAT = 1
_MOST_HABIT_BYTES = 32 << 20
_MISLAID = (errno.EISDIR, errno.ENOTDIR, errno.EEXIST)  # a file where a folder should be, or the reverse
Stored = TypeVar("Stored")
log = get_logger()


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
    turn: int = 0  # the number of the last that the server is known to have accepted
    tried_tokens: tuple[int, ...] = ()  # of turns since then, of which it may have accepted one


class Conflicts(msgspec.Struct, frozen=True):
    """The volume's, as last heard."""

    seq: int = 0
    count: int = 0
    items: list[Conflict] = []


class Loss(msgspec.Struct, frozen=True):
    """A version that this laptop knew of, and that a recovered server does not have."""

    path: bytes
    place: Place
    node: int
    version: int
    size_bytes: int
    mtime_ns: int


class Losses(msgspec.Struct, frozen=True):
    items: list[Loss] = []
    unlisted: int = 0  # beyond the most that are listed


class Pin(msgspec.Struct, frozen=True):
    path: bytes
    node: int = 0  # what was last found there, so that the pin follows a rename


class IgnoreText(msgspec.Struct, frozen=True):
    """A `.roamfsignore` file, as last read."""

    node: int
    version: int
    data: bytes


class StateFolder:
    def __init__(self, disk: Disk, path: Path) -> None:
        self.path = path
        self.journal = path / "journal"
        self.local = path / "local"
        self.salvage = path / "salvage"
        self.baseline = path / "bridge"
        self._gone_back = path / "bridge.gone-back"
        self._disk = disk
        self._membership = path / "membership.json"
        self._pins = path / "pins.json"
        self._habits = path / "habits"
        self._devices = path / "devices.json"
        self._losses = path / "lost.json"
        self._told = path / "told.json"
        self._ignore_files = path / "ignore-files.json"
        self._conflicts = path / "cache" / "conflicts.json"
        self._recent_files = path / "cache" / "recent"

    def claim(self) -> folders.FolderLock:
        folders.claim(self._disk, self.path, "laptop state", FORMAT)
        return folders.FolderLock(self.path, "bridge" if files.exists(self.baseline) else "mount")

    @contextlib.contextmanager
    def view_folder(self) -> Iterator["StateFolder"]:
        """An empty one inside this, for a view of the past. Only its log is left afterwards."""
        for number in range(limits.VIEWS):
            view = StateFolder(self._disk, self.path / "views" / str(number))
            try:
                lock = view.claim()
            except InUse:
                continue
            with contextlib.closing(lock):
                view._empty()
                try:
                    yield view
                finally:
                    view._empty()
            return
        raise InUse(f"{self.path} has {limits.VIEWS} mounts of the past already; unmount one")

    def _empty(self) -> None:
        files.remove_tree(self.path / "cache")
        files.remove_tree(self.journal)
        files.remove_tree(self.salvage)
        for path in (self._pins, self._habits, self._devices, self._losses):
            path.unlink(missing_ok=True)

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

    def losses(self) -> Losses:
        return self._load(self._losses, Losses) or Losses()

    def save_losses(self, losses: Losses) -> None:
        self._disk.replace_file(self._losses, msgspec.json.encode(losses), "losses")

    def told(self) -> frozenset[str]:
        """The keys of the notices that have been given."""
        with contextlib.suppress(OSError):  # they are then given again
            return self._load(self._told, frozenset[str]) or frozenset()
        return frozenset()

    def save_told(self, keys: frozenset[str]) -> None:
        self._disk.replace_file(self._told, msgspec.json.encode(sorted(keys)), "told")

    def pins(self) -> list[Pin]:
        return self._load(self._pins, list[Pin]) or []

    def save_pins(self, pins: list[Pin]) -> None:
        self._disk.replace_file(self._pins, msgspec.json.encode(pins), "pins")

    def ignore_files(self) -> dict[int, IgnoreText]:
        """By directory."""
        with contextlib.suppress(Damaged):  # the server has them
            return self._load(self._ignore_files, dict[int, IgnoreText]) or {}
        return {}

    def save_ignore_files(self, texts: dict[int, IgnoreText]) -> None:
        self._disk.replace_file(self._ignore_files, msgspec.json.encode(texts), "ignore files")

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

    def recent_files(self) -> bytes | None:
        with contextlib.suppress(OSError), self._recent_files.open("rb") as file:  # they are learnt again
            return file.read(_MOST_HABIT_BYTES)
        return None

    def save_recent_files(self, data: bytes) -> None:
        self._disk.replace_file(self._recent_files, data, "recent files")

    def has_gone_back(self) -> bool:
        return files.exists(self._gone_back)

    def note_gone_back(self, *, has: bool = True) -> None:
        """Whether the server has, since a bridge's baseline was made."""
        if not has:
            self._disk.remove(self._gone_back, "baseline")
        elif files.exists(self.baseline):
            self._disk.replace_file(self._gone_back, b"", "baseline")

    def note_local_work(self, *, has: bool) -> None:
        """Whether anything but bytecode is local-only, for commands that look at a folder which no mount uses."""
        if not has:
            self._disk.remove(self.local / HAS_LOCAL_WORK, "local work")
        elif not files.exists(self.local / HAS_LOCAL_WORK):
            self._disk.replace_file(self.local / HAS_LOCAL_WORK, b"", "local work")

    def salvage_notice(self) -> str | None:
        try:
            sets = salvage_folder.sets_in(self.path)
        except OSError as error:
            return f"cannot tell whether any changes were set aside ({describe(error)}); see to that"
        if sets:
            return (
                "some recent changes were lost to power failure, damage or a restored server; "
                f"`roamfs salvage` lists and recovers what is left of them, in {self.salvage}"
            )
        return None

    def set_cache_aside(self, as_of: Cursor) -> None:
        """When a server has gone back in time, the cache may hold the only copy of what it lost."""
        parts = ["journal", *(f"cache/{name}" for name in self._disk.names_in(self.path / "cache"))]
        sources = {
            part: [self.path / part / name for name in self._disk.names_in(self.path / part) if name[-5:] != "-lock"]
            for part in parts
            if files.is_folder(self.path / part)
        }
        keep_once(self._disk, self.salvage, f"cache-{as_of.seq}-{as_of.stamp:x}", sources)

    def open_cache(self, name: str, opener: Callable[[Path], Stored]) -> Stored:
        """Open one part of the cache, starting it afresh if it is damaged. A failure to read it is not damage."""

        def open_once() -> Stored:
            folders.claim(self._disk, folder, "cache", CACHE_FORMAT)
            opened = opener(folder)
            with contextlib.suppress(OSError):  # LMDB syncs its file, but not the file's name
                self._disk.sync(folder, "cache")
            return opened

        folder = self.path / "cache" / name
        try:
            return open_once()
        except (OSError, msgspec.DecodeError) as error:
            if isinstance(error, OSError) and not isinstance(error, Damaged | Invalid) and error.errno not in _MISLAID:
                advice = f"try again, or if that goes on delete {folder}, which the server can fill again"
                raise RoamfsError(f"cannot open the cache ({describe(error)}); {advice}", error.errno) from None
            log.warning("starting a damaged cache afresh", folder=str(folder), cause=str(error))
        files.remove_tree(folder)
        return open_once()

    def _load(self, path: Path, kind: type[Stored]) -> Stored | None:
        try:
            return msgspec.json.decode(self._disk.read_file(path), type=kind)
        except FileNotFoundError:
            return None
        except msgspec.DecodeError as error:
            raise Damaged(f"{path} is damaged ({error}); bring it back from a backup") from None
