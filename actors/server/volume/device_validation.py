"""Tells a laptop which of the directories on a portable device are still as they were, and promises word of them.

After a clean detach the device's record says what it holds, and the log says what has changed since. Otherwise, and
so for anything that someone else has put there, the laptop sends a digest of each directory.
"""

import hmac
import itertools

from roamfs.actors.wire.messages import VOUCHED_NAMES, Attach, CheckDirectories, Found
from roamfs.storage.tree import digests
from roamfs.storage.tree.interest import Interest, directories_of
from roamfs.storage.volume.tables import Tables

_MOST_RECORDS = 50_000  # past this, comparing costs less


def attach(tables: Tables, interest: Interest, request: Attach, seq: int) -> Found:
    record = tables.device(request.device)
    if not (record and record.digest and hmac.compare_digest(record.digest, request.digest)):
        return Found(seq)
    since = record.cursor.seq
    if not (tables.knows(record.cursor) and tables.has_log_after(since)) or seq - since > _MOST_RECORDS:
        return Found(seq)
    touched: set[int] = set()
    for _, entry, _ in tables.log_after(since):
        touched.update(directories_of(entry.delta), (node.id for node in entry.delta.nodes))
    for directory in record.directories:
        interest.add(directory)
    return Found(seq, complete=True, changed=sorted(touched.intersection(record.directories)))


def check_directories(tables: Tables, interest: Interest, request: CheckDirectories, seq: int) -> Found:
    changed = []
    left = VOUCHED_NAMES
    for directory, digest in request.directories:
        children = list(itertools.islice(tables.children(directory), max(left, 0) + 1))
        left -= len(children)
        nodes = ((name, tables.node(child)) for name, child in children)
        if left >= 0 and (node := tables.node(directory)) and digests.digest(node, nodes) == digest:
            interest.add(directory)
        else:
            changed.append(directory)
    return Found(seq, complete=True, changed=changed)
