import contextlib
import re
from pathlib import Path

from rig.data import MIB, noise
from rig.real.lab import needs
from roamfs.storage.io import database


def resident_kib(path):
    return int(re.search(rf"(?s){re.escape(str(path))}\n.*?Rss: +(\d+)", Path("/proc/self/smaps").read_text())[1])


@needs("lmdb")
def test_pages_that_were_read_stop_counting_as_memory_and_can_be_read_again(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_LOOK_EVERY_S", 0)
    with contextlib.closing(database.Database(tmp_path / "big.lmdb", ["values"])) as big:
        table, value = big.tables["values"], noise(8 * MIB)
        big.write(lambda txn: txn.put(b"key", value, db=table))
        assert big.get(table, b"key") == value
        assert resident_kib(big.path) >= 8000
        monkeypatch.setattr(database, "RELEASE_FROM_BYTES", MIB)
        with big.reading() as txn:
            assert resident_kib(big.path) < 8000
            assert txn.get(b"key", db=table) == value
