"""The papers' alternatives, one small object each. The first of each kind is the default."""

from dataclasses import dataclass

from roamfs.actors.runtime.priority import Priority


@dataclass(frozen=True)
class Writeback:
    delay_s: float = 0  # before a change may be sent, in case a later one cancels it
    caller_waits: bool = False


@dataclass(frozen=True)
class Invalidation:
    announces: bool = True
    is_inline_with_update: bool = True  # if the update can start at once
    caller_waits: bool = False


WRITEBACK = {"async": Writeback(), "sync": Writeback(caller_waits=True), "logged": Writeback(delay_s=10)}

INVALIDATION = {
    "selective": Invalidation(),
    "compulsory": Invalidation(is_inline_with_update=False),
    "sync": Invalidation(is_inline_with_update=False, caller_waits=True),
    "none": Invalidation(announces=False),
}

# The rank on the link of VALIDATE, FETCH, STORE_ATTR, STORE_FAST, STORE_DATA and PREFETCH.
PRIORITIES = {
    name: tuple(map(Priority, ranks))
    for name, ranks in {"mfs": (0, 1, 2, 3, 4, 5), "mafs": (0, 1, 3, 4, 4, 2), "uniform": (1, 1, 1, 1, 1, 1)}.items()
}
