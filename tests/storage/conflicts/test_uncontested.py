"""The short cut decides just as the full rules do."""

import contextlib
import random
from collections import Counter

from msgspec.structs import replace

from rig.trees import DIRECTORY, FILE, HOLE, new_id
from roamfs.experiments.disks import SimulatedDisk
from roamfs.storage.conflicts import rules, uncontested
from roamfs.storage.ids import ROOT
from roamfs.storage.maintenance import fsck
from roamfs.storage.tree.records import Create, Dismiss, Remove, Rename, SetAttr, Store
from roamfs.storage.volume.batches import Batch
from roamfs.storage.volume.tables import LaptopRecord
from roamfs.storage.volume.volume import Volume, Work, create_volume

LAPTOPS = [LaptopRecord(1, "ann", False, b"", 0), LaptopRecord(2, "bob", False, b"", 0)]


def any_record(rng, seen, time_ns):
    """About an object as it is now, or as it once was."""
    node = rng.choice(seen[-rng.choice((2, 20)) :])
    place = rng.choice([one.id for one in seen[-20:] if one.is_dir] + [ROOT]), b"%d" % rng.randrange(12)
    at = rng.choice((*node.links * 4, place))
    store = Store(time_ns, node.id, node.version, new_id(), HOLE, time_ns, at, FILE, 0, 0)
    return rng.choice(
        [
            Create(time_ns, new_id(), place, FILE, 0, 0),
            Create(time_ns, rng.choice((new_id(), node.id)), place, FILE, 0, 0, version=new_id()),
            Create(time_ns, new_id(), place, DIRECTORY, 0, 0),
            store,
            store,
            replace(store, incomplete=True),
            SetAttr(time_ns, node.id, 0o700, version=rng.choice((0, node.version))),
            Remove(time_ns, node.id, at, node.version, last_name=True),
            Rename(time_ns, node.id, at, place),
        ]
    )


def test_whatever_it_decides_the_full_rules_decide_too(tmp_path, monkeypatch, seed):
    def compared(context, record, *more, **named):
        full = decide(context, record, *more, **named)
        short = short_cut(context, record)
        assert short in (None, full)
        counts[type(record), short is not None] += 1
        return full

    rng, counts, decide, short_cut = random.Random(seed), Counter(), rules.decide, uncontested.decide
    monkeypatch.setattr(uncontested, "decide", lambda *_: None)
    monkeypatch.setattr(rules, "decide", compared)
    create_volume(SimulatedDisk(), tmp_path / "v", 1, 0)
    with contextlib.closing(Volume(SimulatedDisk(), tmp_path / "v")) as volume:
        with volume.reading() as tables:
            seen = [tables.node(ROOT)]
        for number in range(1, 200):
            with volume.reading() as tables:
                records = [Dismiss(number, 0, row.place, row.time_ns) for row in tables.history.conflict_rows()]
            records = records * (number % 2) + [any_record(rng, seen, 10 * number + step) for step in range(4)]
            done = volume.commit([Work(batch=Batch(rng.choice(LAPTOPS), number, 1, 0, records))], number, number)
            seen += (node for _, entry, _ in done.logged for node in reversed(entry.delta.nodes) if node.links)
        assert fsck.check(volume).problems == []
    assert all(counts[kind, is_short] for kind in (Create, Store, SetAttr) for is_short in (True, False))
