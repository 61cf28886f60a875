"""What the kernel and a mount agree on in the first request, INIT."""

import enum
import mmap
from typing import NamedTuple

from roamfs.fuse_frontend.kernel import layouts
from roamfs.storage.errors import RoamfsError
from roamfs.storage.limits import MIB

MOST_WRITE_BYTES = MIB
_OLDEST_MINOR = 31  # that of Linux 5.4
_MOST_BACKGROUND_SLOTS = 0xFFFF
SLOTS_FOR_READAHEAD = 1024  # enough for a few hundred programs that each wait for three reads


class Feature(enum.IntFlag):
    """All that a mount takes, if the kernel offers it."""

    ASYNC_READ = 1 << 0  # readahead goes on while the program runs
    POSIX_LOCKS = 1 << 1
    ATOMIC_O_TRUNC = 1 << 3  # so that an open which truncates fetches nothing
    BIG_WRITES = 1 << 5
    DONT_MASK = 1 << 6  # the umask is ours to apply, since a default ACL overrides it
    FLOCK_LOCKS = 1 << 10
    DO_READDIRPLUS = 1 << 13
    PARALLEL_DIROPS = 1 << 18  # a lookup that waits does not hold up others in its directory
    POSIX_ACL = 1 << 20
    MAX_PAGES = 1 << 22
    CACHE_SYMLINKS = 1 << 23
    HANDLE_KILLPRIV_V2 = 1 << 28  # from Linux 5.11. It saves a GETXATTR before each write.
    SETXATTR_EXT = 1 << 29  # from Linux 5.13


class Offer(NamedTuple):
    major: int
    minor: int
    max_readahead: int
    flags: int


def agree(offer: Offer, allowed_slots: int) -> tuple[Feature, bytes]:
    """The features, and the reply that asks for them.

    Readahead and the news of a last close share the kernel's background slots. A user gets `allowed_slots` of them.
    """
    if (offer.major, offer.minor) < (layouts.MAJOR, _OLDEST_MINOR) or not offer.flags & Feature.DO_READDIRPLUS:
        raise RoamfsError(
            f"this kernel's FUSE, version {offer.major}.{offer.minor}, is too old; use Linux 5.4 or later"
        )
    features = Feature(offer.flags & sum(Feature))
    if allowed_slots < SLOTS_FOR_READAHEAD:  # reads that wait for the link would take them all
        features &= ~Feature.ASYNC_READ
    time_granularity_ns = 1
    reply = layouts.INIT_OUT.pack(
        layouts.MAJOR,
        min(offer.minor, layouts.MINOR),
        offer.max_readahead,
        features,
        _MOST_BACKGROUND_SLOTS,
        _MOST_BACKGROUND_SLOTS,
        MOST_WRITE_BYTES,
        time_granularity_ns,
        MOST_WRITE_BYTES // mmap.PAGESIZE,
    )
    return features, reply
