"""Compares a volume's packs with what its index says of them."""

import itertools
from collections.abc import Container, Iterable, Iterator, Sequence

from roamfs.storage.content import chunks
from roamfs.storage.content.packs import Location, file_name
from roamfs.storage.errors import Damaged
from roamfs.storage.io import files
from roamfs.storage.io.database import Transaction
from roamfs.storage.io.disk import Buffer
from roamfs.storage.volume.tables import Tables
from roamfs.storage.volume.volume import Finding, Volume, Work

EXAMINED_AT_ONCE = 128
_ROWS_A_STEP = 20_000
_NAMES_SHOWN = 3
_ADVICE = "put the packs back, recover the volume from a backup, or give them up with `roamfs fsck --repair`"


def lacks_bytes(volume: Volume) -> bool:
    """Whether any pack is absent, or shorter than it must be. A collection may be running."""
    with volume.reading() as tables:
        ends = tables.packs.ends()
    short = [pack for pack, end in ends.items() if volume.packs.size_on_disk(pack) < end]
    with volume.reading() as tables:
        return any(map(tables.packs.is_required, short))


def expect_packs(volume: Volume) -> None:
    """Before a volume is served. What a pack that is cut short has lost is marked as damaged."""
    with volume.reading() as tables:
        required = tables.packs.ends().keys()
    absent = volume.packs.absent(required)
    if absent and any(_chunks_in(volume, set(absent))):
        names = ", ".join(map(file_name, absent[:_NAMES_SHOWN])) + (", ..." if len(absent) > _NAMES_SHOWN else "")
        raise Damaged(f"{volume.packs.folder} lacks {names}; {_ADVICE}")
    if not files.is_folder(volume.packs.folder):
        raise Damaged(f"{volume.packs.folder} is missing; {_ADVICE}")
    give_up_lost_bytes(volume)


def give_up_lost_bytes(volume: Volume) -> None:
    """Mark every chunk that lies beyond the end of its pack, or in one that is absent. Nothing else may write."""

    def mark(txn: Transaction) -> None:
        tables = Tables(volume.database, txn)
        for chunk_id in lost:
            tables.packs.mark(chunk_id)

    def lower_ends(txn: Transaction) -> None:
        tables = Tables(volume.database, txn)
        for pack in short:
            tables.packs.set_end(pack, sizes.get(pack, 0))

    volume.packs.folder.mkdir(mode=0o700, exist_ok=True)
    sizes = volume.packs.sizes
    with volume.reading() as tables:
        short = {pack for pack, end in tables.packs.ends().items() if sizes.get(pack, 0) < end}
    if short:
        beyond = (chunk_id for chunk_id, at in _chunks_in(volume, short) if at.end > sizes.get(at.pack, 0))
        while lost := list(itertools.islice(beyond, _ROWS_A_STEP)):
            volume.database.write(mark)
        volume.database.write(lower_ends)


def examine(volume: Volume, chunk_ids: Iterable[bytes]) -> tuple[dict[bytes, Buffer], list[Finding]]:
    """Read and verify chunks. Returns the sound blobs, and the findings that the volume's marks do not show yet."""
    with volume.reading() as tables:
        located = {chunk_id: location for chunk_id in chunk_ids if (location := tables.locate(chunk_id))}
        marked = set(filter(tables.packs.is_damaged, located))
    blobs = volume.packs.read_readable(located)
    sound = {chunk_id: blobs[chunk_id] for chunk_id in chunks.sound(blobs)}
    news = [chunk_id for chunk_id in located if (chunk_id in sound) == (chunk_id in marked)]
    # A pack that has gone may only be on a disk that is not mounted, and the volume is closed for that instead.
    absent = volume.packs.absent({located[chunk_id].pack for chunk_id in news}) if news else []
    return sound, [Finding(c, located[c], c in sound) for c in news if located[c].pack not in absent]


def mark_now(volume: Volume, chunk_ids: Sequence[bytes]) -> None:
    """Bring their marks into line with the disk, in a volume that is not being served."""
    for start in range(0, len(chunk_ids), EXAMINED_AT_ONCE):
        _, findings = examine(volume, chunk_ids[start : start + EXAMINED_AT_ONCE])
        volume.commit([Work(findings=findings)], stamp=0, now_ns=0)  # it logs nothing


def _chunks_in(volume: Volume, packs: Container[int]) -> Iterator[tuple[bytes, Location]]:
    """No transaction is open while the caller runs."""
    after = b""
    while True:
        with volume.reading() as tables:
            rows = list(itertools.islice(tables.all_chunks(after), _ROWS_A_STEP))
        if not rows:
            return
        yield from (row for row in rows if row[1].pack in packs)
        after = rows[-1][0]
