"""A folder that is brought up to date with a volume's snapshot, for a move or a backup.

It goes on holding its earlier copy, whole, until the new tree is renamed over the old. Before that, every chunk that
the earlier copy does not cover is verified, and one that came damaged is taken from the earlier copy if it can be.
So the marks in a replica's tree are exactly the chunks that it lacks.
"""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from roamfs.storage.content import chunks, packs
from roamfs.storage.content.packs import Location
from roamfs.storage.errors import Damaged, RoamfsError
from roamfs.storage.io import files
from roamfs.storage.io.database import Database, Transaction
from roamfs.storage.io.disk import Buffer, Disk
from roamfs.storage.io.setting_aside import keep_once
from roamfs.storage.maintenance import fsck
from roamfs.storage.maintenance.snapshot import SPARE_BYTES, digest, pack_name
from roamfs.storage.sizes import show_size
from roamfs.storage.tree.model import MALFORMED, Cursor
from roamfs.storage.volume.tables import TABLES, Tables
from roamfs.storage.volume.volume import DATABASE_FILE, LOCKED_FILE


@dataclass
class Copied:
    """The chunks that did not arrive sound, or that the source has marked as damaged."""

    lacking: list[bytes] = field(default_factory=list)  # here too
    kept: dict[bytes, Location] = field(default_factory=dict)  # sound here
    earlier: Path | None = None  # where the earlier copy is kept, if it is
    sent_back: int = 0  # of those that are kept, how many the source has been given

    @property
    def damaged_at_source(self) -> list[bytes]:
        return [*self.lacking, *self.kept]


def head_of(folder: Path) -> Cursor | None:
    """How far the copy in a folder goes. None if there is none, or it is too damaged to say."""
    with contextlib.suppress(Damaged, *MALFORMED), _tree_in(folder / DATABASE_FILE) as tables:
        return tables.head() if tables else None
    return None


class Replica:
    def __init__(self, disk: Disk, folder: Path, sizes: Mapping[str, int]) -> None:
        if DATABASE_FILE not in sizes or not all(map(_is_file_of_a_volume, sizes)):
            raise Damaged("the list of the volume's files makes no sense")
        self._disk = disk
        self._folder = folder
        self._sizes = sizes
        self._staged: set[str] = set()  # beside the earlier version, as NAME.new
        self._changed_from: dict[str, int] = {}
        self._verified_ends: dict[int, int] = {}  # by pack, as the earlier copy has them
        self.with_damage: set[str] = set()  # packs in which the earlier copy lacks a chunk

    def prepare(self) -> None:
        (self._folder / "packs").mkdir(mode=0o700, parents=True, exist_ok=True)
        for folder in (self._folder, self._folder / "packs"):
            for name in self._disk.names_in(folder):
                if name.endswith(".new"):
                    (folder / name).unlink()
        self._read_earlier_tree()
        wanted_bytes = sum(size for name, size in self._sizes.items() if size != self.held_bytes(name))
        free_bytes = self._disk.space(self._folder)[0]
        if free_bytes < wanted_bytes + SPARE_BYTES:
            sizes = f"needs {show_size(wanted_bytes + SPARE_BYTES)} and has {show_size(free_bytes)}"
            raise RoamfsError(f"the disk to copy to {sizes}; free some space there", errno.ENOSPC)

    def held_bytes(self, name: str) -> int:
        return self._disk.size_of(self._folder / name) or 0

    def digests(self, name: str, spans: Iterable[tuple[int, int]]) -> list[bytes]:
        """Of what is here already. Empty for what is not."""
        held_bytes = self.held_bytes(name)
        path = str(self._folder / name)
        return [digest(self._disk.read(path, [span])[0]) if sum(span) <= held_bytes else b"" for span in spans]

    def begin(self, name: str) -> int:
        """A descriptor on the next version, which starts out as the last. A pack that the source has cut stays long."""
        fresh = self._fresh(name)
        fd = self._disk.create(fresh, "copy")
        try:
            held_bytes = self.held_bytes(name)
            if held_bytes:
                shutil.copyfile(self._folder / name, fresh)
            size_bytes = self._sizes.get(name, 0)
            os.ftruncate(fd, max(size_bytes, held_bytes) if is_pack(name) else size_bytes)
        except BaseException:
            os.close(fd)
            raise
        return fd

    def write(self, name: str, fd: int, blocks: Iterable[tuple[int, bytes]]) -> None:
        for offset, block in blocks:
            self._changed_from.setdefault(name, offset)
            self._disk.write(fd, [block], offset, "copy")

    def end(self, name: str) -> None:
        """A new pack is put in place at once, so a copy that is cut short goes on from there."""
        self._disk.sync(self._fresh(name), "copy")
        if name == DATABASE_FILE or self._disk.size_of(self._folder / name) is not None:
            self._staged.add(name)
        else:
            self._disk.rename(self._fresh(name), self._folder / name, "copy")

    def finish(self, *, verifies_all: bool, is_backup: bool, goes_on_from_earlier: bool) -> Copied:
        """Verify what has come, and make it the copy. A backup keeps the earlier one if that may be the better."""
        disk = self._disk
        with _tree_in(self._fresh(DATABASE_FILE)) as new:
            assert new
            if is_backup and (problems := fsck.check_tree(new).problems):
                raise Damaged(f"the server's tree is damaged ({problems[0][1]}); run `roamfs fsck` on it")
            copied, needed = self._verify(new, {} if verifies_all else self._verified_before())
        if copied.damaged_at_source:
            self._mark_only(copied)
        if is_backup and (not goes_on_from_earlier or (copied.lacking and not self.with_damage)):
            copied.earlier = self._keep_earlier()
        for name in sorted(self._staged - {DATABASE_FILE}):
            disk.rename(self._fresh(name), self._folder / name, "copy")
        disk.sync(self._folder / "packs", "copy")
        disk.rename(self._fresh(DATABASE_FILE), self._folder / DATABASE_FILE, "copy")
        for parent in (self._folder, self._folder.parent, self._folder.parent.parent):
            disk.sync(parent, "copy")
        held = [LOCKED_FILE, *map(pack_name, packs.numbers_in(disk, self._folder / "packs"))]
        for name in held:
            if name not in self._sizes and name not in needed:
                disk.remove(self._folder / name, "copy")
        return copied

    def blob(self, location: Location) -> bytes:
        """Once it has finished."""
        return self._disk.read(str(self._folder / pack_name(location.pack)), [(location.offset, location.length)])[0]

    def _keep_earlier(self) -> Path | None:
        folder = self._folder
        head = head_of(folder)
        if head is None:
            return None
        held = {*self._verified_ends, *packs.numbers_in(self._disk, folder / "packs")}
        paths = [folder / pack_name(pack) for pack in sorted(held) if self.held_bytes(pack_name(pack))]
        sources = {"": [folder / DATABASE_FILE], "packs": paths}
        return keep_once(self._disk, folder.parent, f"{folder.name}.replaced-{head.stamp:x}", sources)

    def _read_earlier_tree(self) -> None:
        """If it is damaged, nothing counts as verified."""
        with contextlib.suppress(Damaged, *MALFORMED), _tree_in(self._folder / DATABASE_FILE) as old:
            if old:
                lacking = filter(None, map(old.locate, old.packs.damaged()))
                self.with_damage = {pack_name(location.pack) for location in lacking}
                self._verified_ends = old.packs.ends()

    def _verified_before(self) -> dict[int, int]:
        """By pack, the length up to which the earlier copy was verified and has not changed."""
        whole = {pack: end for pack, end in self._verified_ends.items() if pack_name(pack) not in self.with_damage}
        return {pack: min(end, self._changed_from.get(pack_name(pack), end)) for pack, end in whole.items()}

    def _verify(self, new: Tables, verified_before: Mapping[int, int]) -> tuple[Copied, set[str]]:
        """Also returns the packs that the new tree names."""
        copied = Copied()
        ends: dict[int, int] = {}
        unsound: dict[bytes, Location] = {}
        marked = set(new.packs.damaged())
        for chunk_id, location in new.all_chunks():
            name = pack_name(location.pack)
            ends[location.pack] = max(ends.get(location.pack, 0), location.end)
            is_at_source = location.end <= self._sizes.get(name, 0) and chunk_id not in marked
            if is_at_source and location.end <= verified_before.get(location.pack, 0):
                continue
            if self._sound_blob(self._latest(name), chunk_id, location) is None:
                unsound[chunk_id] = location
            elif not is_at_source:
                copied.kept[chunk_id] = location
        for chunk_id, earlier in self._earlier_locations(unsound).items():
            blob = self._sound_blob(self._folder / pack_name(earlier.pack), chunk_id, earlier)
            if blob is None:
                copied.lacking.append(chunk_id)
            else:
                copied.kept[chunk_id] = self._put_back(chunk_id, blob, unsound[chunk_id], ends)
        return copied, set(map(pack_name, ends))

    def _earlier_locations(self, unsound: dict[bytes, Location]) -> dict[bytes, Location]:
        """A collection may have moved them since. If the earlier tree cannot say, the same places are tried."""
        with contextlib.suppress(Damaged, *MALFORMED), _tree_in(self._folder / DATABASE_FILE) as old:
            return {chunk_id: (old and old.locate(chunk_id)) or at for chunk_id, at in unsound.items()}
        return unsound

    def _sound_blob(self, path: Path, chunk_id: bytes, location: Location) -> Buffer | None:
        with contextlib.suppress(FileNotFoundError):
            (blob,) = self._disk.read(str(path), [(location.offset, min(location.length, chunks.BLOB_BYTES))])
            return blob if chunks.sound({chunk_id: blob}) else None
        return None

    def _put_back(self, chunk_id: bytes, blob: Buffer, location: Location, ends: Mapping[int, int]) -> Location:
        """In the next version of its pack: where it belongs, or at the end if it was stored at another length."""
        name = pack_name(location.pack)
        fd = self._disk.open(self._fresh(name), "copy") if name in self._staged else self.begin(name)
        self._staged.add(name)
        try:
            header = packs.HEADER.pack(chunk_id, len(blob))
            if len(blob) != location.length:
                start = max(os.fstat(fd).st_size, ends[location.pack])
                location = Location(location.pack, start + len(header), len(blob))
            self._disk.write(fd, [packs.MAGIC], 0, "copy")
            self._disk.write(fd, [header, blob], location.offset - len(header), "copy")
        finally:
            os.close(fd)
        self._disk.sync(self._fresh(name), "copy")
        return location

    def _mark_only(self, copied: Copied) -> None:
        def change(txn: Transaction) -> None:
            tables = Tables(database, txn)
            for chunk_id in list(tables.packs.damaged()):
                tables.packs.unmark(chunk_id)
            for chunk_id in copied.lacking:
                tables.packs.mark(chunk_id)
            for chunk_id, location in copied.kept.items():
                tables.relocate(chunk_id, location)

        with _opened(self._fresh(DATABASE_FILE), readonly=False) as database:
            database.write(change)
        self._disk.sync(self._fresh(DATABASE_FILE), "copy")

    def _latest(self, name: str) -> Path:
        return self._fresh(name) if name in self._staged else self._folder / name

    def _fresh(self, name: str) -> Path:
        return self._folder / f"{name}.new"


def is_pack(name: str) -> bool:
    folder, _, pack = name.partition("/")
    return folder == "packs" and packs.number_of(pack) is not None


def _is_file_of_a_volume(name: str) -> bool:
    return name in (DATABASE_FILE, LOCKED_FILE) or is_pack(name)


@contextlib.contextmanager
def _opened(path: Path, *, readonly: bool) -> Iterator[Database]:
    try:
        with contextlib.closing(Database(path, TABLES, readonly=readonly)) as database:
            yield database
    finally:
        if path.suffix == ".new":
            Path(f"{path}-lock").unlink(missing_ok=True)


@contextlib.contextmanager
def _tree_in(path: Path) -> Iterator[Tables | None]:
    status = files.status_of(path)
    if not (status and status.st_size):
        yield None
        return
    with _opened(path, readonly=True) as database, database.reading() as txn:
        yield Tables(database, txn)
