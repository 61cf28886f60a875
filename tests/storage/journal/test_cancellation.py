"""The trimmed log, sent in any order that its dependencies allow, gives the same tree as the whole log."""

import contextlib
import random
import stat

from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from rig.trees import DIRECTORY, FILE, MemoryTree, create, new_id, store
from roamfs.actors.client.writeback.backlog import Backlog, Stage
from roamfs.storage.errors import Refused
from roamfs.storage.journal.items import Entry
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Extent
from roamfs.storage.tree.records import Exchange, Link, Remove, Rename, SetAttr, SetXattr, Store


def random_record(local, rng):
    def place():
        return rng.choice([n.id for n in local.nodes.values() if n.is_dir]), rng.choice([b"a", b"b", b"c"])

    here, there = place(), place()
    node, other = local.node(local.entry(here)), local.node(local.entry(there))
    if node is None:
        return create(here[1], DIRECTORY if rng.random() < 0.15 else FILE, here[0])
    content = (Extent(b"\0" + rng.randbytes(32), 5),)
    new_version = Store(1, node.id, node.version, new_id(), content, rng.randrange(99), here, FILE, 0, 0)
    displaced = (other.id, other.version) if other else (0, 0)
    return rng.choice(
        [
            *4 * [new_version],
            *2 * [Remove(1, node.id, here, node.version), Rename(1, node.id, here, there, *displaced)],
            Rename(1, node.id, here, there, *displaced, node.is_file),
            Link(1, node.id, there),
            Exchange(1, node.id, here, displaced[0], there),
            SetAttr(1, node.id, mode=rng.choice([0o600, 0o755 | stat.S_ISGID])),
            SetAttr(1, node.id, gid=rng.randrange(3), mtime_ns=rng.choice([None, 7])),
            SetXattr(1, node.id, b"user.x", rng.choice([None, b"1", b"2"])),
        ]
    )


def comparable(memory):
    """A directory's modification time is that of the last change to reach it, which cancelling may alter."""
    nodes = (
        replace(n, links=tuple(sorted(n.links)), ctime_ns=0, mtime_ns=n.is_dir or n.mtime_ns)
        for n in memory.nodes.values()
    )
    return {node.id: node for node in nodes}, memory.entries


def send_some(backlog, server, rng, odds):
    for lane in backlog.upload_classes():
        if rng.random() < odds:
            backlog.take_data(lane, rng.choice([1, 99]), lambda _: True)
    for change in backlog.changes.values():
        if change.stage is Stage.UPLOADING and rng.random() < odds:
            backlog.uploaded(change)
    if rng.random() < 2 * odds:
        for change in backlog.take_records(rng.randint(1, 9), 99, lambda _: rng.random() < odds, lambda _: True):
            server.apply(change.entry.record)
            backlog.finish(change)


def submit(backlog, local, record, seq):
    delta = tree_rules.apply(local, record)
    local.apply(record)
    if delta.nodes:
        backlog.add(backlog.trim(Entry(seq, record, delta, {}, 5)), 0)


@settings(max_examples=500)
@given(st.integers(0, 1 << 32), st.sampled_from([0, 0.05, 0.3]))
def test_trimming_and_overtaking_change_nothing(number, odds):
    rng, local, server, backlog = random.Random(number), MemoryTree(), MemoryTree(), Backlog()
    for seq in range(1, 80):
        with contextlib.suppress(Refused):
            submit(backlog, local, random_record(local, rng), seq)
        send_some(backlog, server, rng, odds)
    for _ in range(100):
        send_some(backlog, server, rng, 1)
    assert not backlog
    assert comparable(server) == comparable(local)


def test_what_is_left_of_typical_work():
    local, backlog, kept, passing = MemoryTree(), Backlog(), create(b"kept"), create(b"passing")
    first, brief = store(kept), store(passing)
    second = store(kept, first.version)
    records = [kept, first, passing, SetAttr(1, kept.node, mode=1), brief, second, SetAttr(1, kept.node, mode=2)]
    for seq, record in enumerate([*records, Remove(1, passing.node, passing.place, brief.version)], 1):
        submit(backlog, local, record, seq)
    assert [change.entry.record for change in backlog.changes.values()] == [kept, replace(second, base=0), records[-1]]
