from roamfs.storage.lru import Lru


def test_only_a_put_or_a_touch_keeps_an_item_longer():
    lru = Lru(3)
    for key in "abc":
        lru.put(key, key.upper())
    lru.touch("a")
    assert (lru.get("b"), lru["b"], "b" in lru) == ("B", "B", True)
    lru.put("c", "again")
    lru.put("d", "D")
    assert list(lru.items()) == [("a", "A"), ("c", "again"), ("d", "D")]


def test_the_weight_follows_every_change_and_only_evictions_are_reported():
    evicted = []
    lru = Lru(10, weigh=len, on_evict=lambda key, _value: evicted.append(key))
    lru.put("a", b"1234")
    lru.put("b", b"1234")
    lru.put("b", b"12")
    assert (lru.weight, evicted) == (6, [])
    lru.put("c", b"12345")
    assert (lru.weight, evicted) == (7, ["a"])
    assert (lru.pop("b"), lru.pop("b"), lru.weight) == (b"12", None, 5)
    lru.put("huge", bytes(11))
    assert (len(lru), lru.weight, evicted) == (0, 0, ["a", "c", "huge"])
