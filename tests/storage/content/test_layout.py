from hypothesis import given
from hypothesis import strategies as st

from roamfs.storage.content.layout import Layout
from roamfs.storage.tree.model import Extent

CHUNK = bytes(range(100, 200))
offsets = st.integers(0, 250)


def as_bytes(piece):
    if isinstance(piece, bytes):
        return piece
    return CHUNK[piece.offset : piece.offset + piece.length] if piece.chunk else bytes(piece.length)


@given(st.lists(st.tuples(offsets, st.none() | st.binary(min_size=1, max_size=60))), offsets, offsets)
def test_a_layout_behaves_as_a_row_of_bytes(changes, start, end):
    layout, expected = Layout([Extent(bytes(33), 100)]), bytearray(CHUNK)
    for at, data in changes:
        expected += bytes(max(at - len(expected), 0))
        if data is None:
            layout.truncate(at)
            del expected[at:]
        else:
            layout.replace(at, [data])
            expected[at : at + len(data)] = data
    assert layout.size == len(expected)
    assert b"".join(map(as_bytes, layout.slice(start, end))) == expected[start:end]
