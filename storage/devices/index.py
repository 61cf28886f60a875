"""Where a device holds each chunk. It is kept on the laptop, so asking never wakes the device or waits for it."""

import struct
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from roamfs.storage.devices.format import KEY_BYTES
from roamfs.storage.io.database import Database, Transaction, scan

_SPAN = struct.Struct("<QI")


class Where(NamedTuple):
    pack: str
    offset: int
    length: int


class DeviceIndex:
    """One thread at a time may change it. A chunk may be in several packs."""

    def __init__(self, folder: Path) -> None:
        self._database = Database(folder / "index.lmdb", ["chunks", "packs"])
        self._chunks = self._database.tables["chunks"]
        self._packs = self._database.tables["packs"]

    def packs(self) -> set[str]:
        with self._database.reading() as txn:
            return {name.decode() for name in txn.cursor(self._packs).iternext(values=False)}

    def keys_in(self, pack: str) -> list[bytes]:
        keys = self._database.get(self._packs, pack.encode()) or b""
        return [keys[at : at + KEY_BYTES] for at in range(0, len(keys), KEY_BYTES)]

    def end_of(self, pack: str) -> int:
        """How long it has to be."""
        last = (self._database.get(self._packs, pack.encode()) or b"")[-KEY_BYTES:]
        span = self._database.get(self._chunks, last + pack.encode())
        return sum(_SPAN.unpack(span)) if span else 0

    def locate(self, keys: Iterable[bytes], among: Container[str]) -> dict[bytes, Where]:
        """In the latest of those packs that has it."""
        with self._database.reading() as txn:
            return {
                key: Where(pack.decode(), *_SPAN.unpack(span))
                for key in keys
                for pack, span in scan(txn, self._chunks, key)
                if pack.decode() in among
            }

    def add(self, packs: Mapping[str, Mapping[bytes, tuple[int, int]]]) -> None:
        def add(txn: Transaction) -> None:
            for pack, contents in packs.items():
                txn.put(pack.encode(), b"".join(contents), db=self._packs)
                txn.cursor(self._chunks).putmulti([(k + pack.encode(), _SPAN.pack(*at)) for k, at in contents.items()])

        self._database.write(add)

    def remove(self, packs: Iterable[str]) -> None:
        keys = {pack: self.keys_in(pack) for pack in packs}

        def remove(txn: Transaction) -> None:
            for pack, its_keys in keys.items():
                txn.delete(pack.encode(), db=self._packs)
                for key in its_keys:
                    txn.delete(key + pack.encode(), db=self._chunks)

        if keys:
            self._database.write(remove)

    def forget(self, damaged: Mapping[bytes, Where]) -> None:
        self._database.write(
            lambda txn: [txn.delete(k + at.pack.encode(), db=self._chunks) for k, at in damaged.items()]
        )

    def close(self) -> None:
        self._database.close()
