import random

from roamfs.storage.content.packs import Location
from roamfs.storage.journal.chunk_index import ChunkIndex


def test_it_agrees_with_a_dictionary_even_where_one_id_lies_across_two_rows(seed):
    rng, index, expected = random.Random(seed), ChunkIndex(), {}
    ids = [bytes(3) + bytes(rng.choices(b"\0\0\0\0\0\0\0\1", k=30)) for _ in range(60)] + [bytes(33)]
    for _ in range(1000):
        chunk = rng.choice(ids)
        if rng.random() < 0.6:
            expected[chunk] = Location(rng.randrange(2), rng.randrange(2), rng.randrange(2))
            index.put(chunk, expected[chunk])
        else:
            expected.pop(chunk, None)
            index.remove(chunk)
        chunk = rng.choice(ids)
        assert index.get(chunk) == expected.get(chunk)
    assert index.get(b"") is None
