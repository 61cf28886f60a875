"""Fills in what a volume lacks if an earlier release wrote it: the rows of its packs, and receipts for its log.

It goes in steps, each durable, so that a big volume is served meanwhile. Nothing that was there is changed.
"""

import itertools

from roamfs.storage.content.packs import Location
from roamfs.storage.io.database import Transaction
from roamfs.storage.volume.tables import Tables, Upgrade
from roamfs.storage.volume.volume import Volume

# Ids are hashes, so the first step alone meets every pack but the smallest of a huge volume.
_CHUNKS_A_STEP = 200_000
_RECORDS_A_STEP = 5000


def is_due(volume: Volume) -> bool:
    with volume.reading() as tables:
        return not tables.upgrade().is_done


def step(volume: Volume) -> None:
    """No commit may be in progress."""

    def change(txn: Transaction) -> None:
        tables = Tables(volume.database, txn)
        before = tables.upgrade()
        last_chunk = None if before.last_chunk is None else _require_packs(tables, before.last_chunk)
        tables.set_upgrade(Upgrade(last_chunk, _keep_receipts(tables, before), before.end_seq))

    volume.database.write(change)
    volume.find_required_packs()


def _require_packs(tables: Tables, after: bytes) -> bytes | None:
    """Returns the last chunk that it saw, or None if that was the last of all."""
    rows = list(itertools.islice(tables.all_chunks(after), _CHUNKS_A_STEP))
    furthest: dict[int, Location] = {}
    for _, location in rows:
        furthest[location.pack] = max(location, furthest.get(location.pack, location))
    for location in furthest.values():
        tables.packs.require(location)
    return rows[-1][0] if len(rows) == _CHUNKS_A_STEP else None


def _keep_receipts(tables: Tables, before: Upgrade) -> int:
    """Returns the log number that it reached."""
    earlier = itertools.takewhile(lambda logged: logged[0] <= before.end_seq, tables.log_after(before.last_seq))
    entries = list(itertools.islice(earlier, _RECORDS_A_STEP))
    for _, entry, _ in entries:
        if entry.record:
            tables.receipts.keep(entry.record, now_ns=entry.time_ns)
    return entries[-1][0] if len(entries) == _RECORDS_A_STEP else before.end_seq
