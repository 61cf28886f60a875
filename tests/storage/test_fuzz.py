"""Whatever a file holds gives a value or one of our errors, beneath its checksum too."""

import contextlib
import random

import msgspec
import pytest
from blake3 import blake3
from msgspec.msgpack import encode

from rig.data import KIB, noise
from rig.fuzzing import BOTTOMLESS, TOO_DEEP, any_value, check_mutants, mutant
from roamfs.experiments.disks import SimulatedDisk
from roamfs.storage.access import traces
from roamfs.storage.cache.state_folder import Pin
from roamfs.storage.content import chunks, manifest
from roamfs.storage.content.packs import Packs
from roamfs.storage.devices import format as device_format
from roamfs.storage.devices.format import TABLE_LENGTH, DeviceCipher, Label, NameSnapshot
from roamfs.storage.devices.profiles import Profile
from roamfs.storage.errors import Damaged
from roamfs.storage.io import framing
from roamfs.storage.journal.items import Entry, Item, Synced, frame, unframe
from roamfs.storage.journal.journal import Journal
from roamfs.storage.tree.model import HOLE, Delta, Extent
from roamfs.storage.tree.records import SetXattr

KEY, PAGE = bytes(32), chunks.identify(b"", 1)
CHUNKS = {chunks.identify(data): data for data in (b"x", b"abc" * 500, noise(100))}
PROFILE = Profile(read_watts=1, write_watts=1, idle_watts=1)


def label(is_encrypted=False):
    return Label(5, device_format.volume_mark(KEY), 1000, 2, is_encrypted, PROFILE)


def entry(seq, size_bytes=1):
    return frame(Entry(seq, SetXattr(1, 1, b"user.a", noise(size_bytes)), Delta(), {}))


def recovered(folder, segment):
    """The entries' numbers, and whether the segment was set aside."""
    (folder / "journal").mkdir(parents=True)
    (folder / "journal" / f"{1:012x}.log").write_bytes(segment)
    with contextlib.closing(Journal(SimulatedDisk(), folder / "journal", folder / "salvage", KIB)) as journal:
        return list(journal.entries), [path.read_bytes() for path in folder.glob("salvage/*/*.log")] == [segment]


def test_manifest_pages(seed):
    extents = (*(Extent(chunk, len(data)) for chunk, data in CHUNKS.items()), Extent(HOLE, 7))
    assert manifest.read_page(PAGE, encode(extents)) == extents
    check_mutants(lambda data: manifest.read_page(PAGE, data), [encode(extents)], random.Random(seed))


@pytest.mark.parametrize("extent", [[HOLE, 1, 0, msgspec.Raw(TOO_DEEP)], [b"\0", 1]])
def test_a_page_that_is_nested_without_end_or_has_part_of_an_id_is_damaged(extent):
    with pytest.raises(Damaged, match="a manifest page"):
        manifest.read_page(PAGE, encode([extent]))


def test_a_damaged_pack_gives_only_true_chunks(tmp_path, seed):
    rng, packs = random.Random(seed), Packs(SimulatedDisk(), tmp_path, "pack", KIB)
    packs.append([(chunk, chunks.compress(data)) for chunk, data in CHUNKS.items()])
    packs.close()
    whole, found = packs.path(1).read_bytes(), []
    for pack in range(1, 150):
        found.append(chunks.sound(packs.read(dict(packs.contents(pack)))))
        packs.path(pack + 1).write_bytes(mutant(whole, rng))
    assert found[0] == CHUNKS
    # An id's first byte, the level, is not under the hash.
    assert all(CHUNKS[b"\0" + chunk[1:]] == data for some in found for chunk, data in some.items())
    assert {len(some) for some in found} == {0, 1, 2, 3}


def test_device_labels(seed):
    def decode_signed(body):
        return device_format.decode_label(body + blake3(body, key=KEY).hexdigest(16).encode(), KEY)

    def decode(data):
        assert device_format.decode_label(data, KEY) == label()

    rng, data = random.Random(seed), device_format.encode_label(label(), KEY)
    check_mutants(decode, [data], rng)
    check_mutants(decode_signed, [data[:-33]], rng)


@pytest.mark.parametrize("is_encrypted", [False, True])
def test_device_files(seed, is_encrypted):
    rng = random.Random(seed)
    seal = DeviceCipher(KEY, label(is_encrypted), rng)

    def sealed(name, data):
        return seal.encode(name, msgspec.Raw(data))

    def check_file(name, kind):
        value = any_value(kind, rng)

        def decode(data):
            assert seal.decode(name, data, kind) == value

        check_mutants(decode, [seal.encode(name, value)], rng, 50)
        check_mutants(lambda data: seal.decode(name, sealed(name, data), kind), [encode(value)], rng, 150)

    def read_table(data):
        table = sealed("table", data)
        return seal.contents(TABLE_LENGTH.pack(len(table)) + table)

    def read_pack(data):
        assert seal.contents(data) == {key: (offset, size_bytes)}

    check_file(device_format.NAMES, NameSnapshot)
    check_file(device_format.PINS, list[Pin])
    pack = seal.pack({(key := seal.key_of(PAGE)): b"blob"})
    offset, size_bytes = seal.contents(pack)[key]
    assert seal.blob(key, pack[offset : offset + size_bytes]) == b"blob"
    check_mutants(read_pack, [pack], rng, 100)
    check_mutants(read_table, [encode([(key, 4), (bytes(16), 9)])], rng, 100)


def test_traces(tmp_path, seed):
    def read(data):
        (tmp_path / "trace").unlink(missing_ok=True)
        (tmp_path / "trace").write_bytes(data)
        assert all(map(traces.can_hold, traces.read_trace(tmp_path / "trace")))

    text = "roamfs trace 1\n0 7 list - .\n0.25 8,7 read 5 caf%C3%A9/x\n1.5 7 rename - a b/c\n"
    check_mutants(read, [text.encode(), text.encode("utf-16")], random.Random(seed), 200)


def test_journal_items(seed):
    rng = random.Random(seed)
    for item in (any_value(Item, rng) for _ in range(300)):
        assert list(unframe(frame(item))) == [(item, len(frame(item)))]
        odd = framing.framed(mutant(encode(item), rng))
        assert len(list(unframe(odd + frame(item)))) in (0, 2)


def test_a_damaged_journal_gives_a_prefix_and_drops_no_whole_item_in_silence(tmp_path, logged, seed):
    logged.allow("the journal")
    rng, items = random.Random(seed), [entry(seq) for seq in (1, 2, 3)]
    for number in range(40):
        segment = mutant(b"".join(items), rng)
        seqs, is_kept = recovered(tmp_path / str(number), segment)
        assert seqs == [1, 2, 3][: len(seqs)]
        assert is_kept or not any(item in segment for item in items[len(seqs) :])


@pytest.mark.parametrize("size_bytes", [1, 5 * KIB, 64 * KIB])
def test_a_damaged_length_is_not_taken_for_a_torn_tail(tmp_path, logged, size_bytes):
    logged.allow("the journal")
    damaged = bytearray(entry(2, size_bytes))
    damaged[3] ^= 0x40
    assert recovered(tmp_path, entry(1) + damaged + entry(3)) == ([1], True)


@pytest.mark.parametrize(
    "body", [encode([99, 0]), encode([3, 1, msgspec.Raw(BOTTOMLESS)]), encode(Synced({1 << 48: 0}))], ids=len
)
def test_an_item_with_a_good_checksum_that_makes_no_sense_is_set_aside(tmp_path, logged, body):
    logged.allow("the journal")
    assert recovered(tmp_path, entry(1) + framing.framed(body)) == ([1], True)
