"""The rules for byte ranges, against a model that keeps each byte by itself."""

import errno
import itertools
import random

import pytest

from roamfs.actors.client.locks.ranges import LAST_BYTE, FileLock, LockRanges
from roamfs.storage import limits

CELLS = 12  # the last stands for all the bytes from there on


def cells_of(lock):
    return range(lock.first, min(lock.last, CELLS - 1) + 1)


def random_lock(rng):
    is_flock = rng.random() < 0.15
    first, last = (0, CELLS - 1) if is_flock else sorted(rng.choices(range(CELLS), k=2))
    return FileLock(
        handle=None,
        owner=rng.randrange(3),
        is_exclusive=rng.random() < 0.4,
        first=first,
        last=LAST_BYTE if last == CELLS - 1 else last,
        is_flock=is_flock,
    )


def bytes_held(locks):
    return sorted(((lock.is_flock, lock.owner, cell), lock.is_exclusive) for lock in locks for cell in cells_of(lock))


def test_ranges_agree_with_a_model_of_each_byte(seed):
    rng = random.Random(seed)
    ranges = LockRanges()
    model = {}  # whether it is exclusive, by kind, owner and cell
    for _ in range(600):
        lock = random_lock(rng)
        own = [(lock.is_flock, lock.owner, cell) for cell in cells_of(lock)]
        blocking = {
            ((is_flock, owner, cell), is_exclusive)
            for (is_flock, owner, cell), is_exclusive in model.items()
            if owner != lock.owner and (is_flock, lock.owner, cell) in own and (is_exclusive or lock.is_exclusive)
        }
        held = ranges.in_the_way(lock)
        assert blocking.intersection(bytes_held([held])) if blocking else held is None
        if rng.random() < 0.4:
            ranges.replace_all(ranges.without(lock))
            model = {key: is_exclusive for key, is_exclusive in model.items() if key not in own}
        elif not blocking:
            ranges.put(lock)
            model |= dict.fromkeys(own, lock.is_exclusive)
        assert bytes_held(ranges) == sorted(model.items())
        for one, other in itertools.permutations(ranges, 2):  # `F_GETLK` gives a whole run, as Linux does
            is_alike = (one.owner, one.is_flock, one.is_exclusive) == (other.owner, other.is_flock, other.is_exclusive)
            assert not (is_alike and one.last + 1 == other.first)


def test_a_lock_past_the_limit_is_refused_and_changes_nothing(monkeypatch):
    monkeypatch.setattr(limits, "LOCKS_PER_FILE", 2)
    ranges = LockRanges()
    whole = FileLock(handle=None, owner=1, is_exclusive=True)
    ranges.put(whole)
    with pytest.raises(OSError, match="No locks") as refusal:
        ranges.put(FileLock(handle=None, owner=1, is_exclusive=False, first=5, last=5))
    assert refusal.value.errno == errno.ENOLCK
    assert list(ranges) == [whole]
