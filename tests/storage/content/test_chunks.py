import pytest
import zstandard

from rig.data import MIB, noise
from roamfs.storage import limits
from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged


def test_an_insertion_changes_only_the_chunks_near_it():
    data = noise(4 * MIB)
    before, after = ({chunks.identify(cut) for cut in chunks.cut(d)} for d in (data, data[:MIB] + b"x" + data[MIB:]))
    assert 1 <= len(after - before) <= 2
    assert b"".join(chunks.cut(data)) == data
    assert max(map(len, chunks.cut(bytes(MIB)))) == limits.CHUNK_BYTES


@pytest.mark.parametrize(("data", "shrinks"), [(noise(50_000), False), (b"text " * 10_000, True), (b"x", False)])
def test_a_blob_is_compressed_only_where_that_pays(data, shrinks):
    blob = chunks.compress(data)
    assert (len(blob) < len(data)) == shrinks
    assert chunks.verified(chunks.identify(data), blob) == data


@pytest.mark.parametrize("blob", [b"", b"\0other", b"\1junk", b"\7x", b"\1" + zstandard.compress(bytes(MIB))])
def test_a_wrong_or_oversized_blob_is_damaged(blob):
    with pytest.raises(Damaged):
        chunks.verified(chunks.identify(bytes(MIB)), blob)
