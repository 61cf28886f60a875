"""LMDB's files, read and written in plain Python, for a Python that the `lmdb` package has no wheel for.

It has those calls of that package that roamfs makes, under the same names, and either opens what the other wrote.
The format is that of LMDB 0.9 on a 64-bit machine, with named tables and no duplicate keys.
"""

from roamfs.storage.io.plain_lmdb.environment import Environment
from roamfs.storage.io.plain_lmdb.errors import (
    CorruptedError,
    DiskError,
    Error,
    InvalidError,
    MapFullError,
    NotFoundError,
    PageNotFoundError,
)
from roamfs.storage.io.plain_lmdb.transaction import Table, Transaction

__all__ = [
    "CorruptedError",
    "DiskError",
    "Environment",
    "Error",
    "InvalidError",
    "MapFullError",
    "NotFoundError",
    "PageNotFoundError",
    "Table",
    "Transaction",
]
