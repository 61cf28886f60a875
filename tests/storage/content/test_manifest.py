import msgspec
import pytest

from roamfs.storage import limits
from roamfs.storage.content import chunks, manifest
from roamfs.storage.errors import Damaged
from roamfs.storage.tree.model import Extent


def extents(count):
    return [Extent(chunks.identify(b"%d" % number), 1 + number % 100) for number in range(count)]


def unfold(folded, pages):
    for extent in folded:
        if manifest.is_page(extent):
            yield from unfold(manifest.read_page(extent.chunk, pages[extent.chunk]), pages)
        else:
            yield extent


@pytest.mark.parametrize("count", [0, 16, 17, 1000, 30_000])
def test_a_manifest_of_any_length_folds_small_and_unfolds_whole(count):
    folded, pages = manifest.fold(extents(count))
    assert len(folded) <= limits.INLINE_EXTENTS
    assert list(unfold(folded, pages)) == extents(count)


def test_an_insertion_changes_few_pages():
    before = extents(30_000)
    _, old = manifest.fold(before)
    _, new = manifest.fold([*before[:9000], Extent(b"", 7), *before[9000:]])
    assert len(new.keys() - old.keys()) <= 4 < len(old)


@pytest.mark.parametrize("children", [[], [Extent(chunks.identify(b"", 1), 1)], "junk"])
def test_a_page_that_is_empty_or_could_loop_is_damaged(children):
    data = msgspec.msgpack.encode(children)
    with pytest.raises(Damaged):
        manifest.read_page(chunks.identify(data, 1), data)
