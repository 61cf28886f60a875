"""The names that a device carries: taking them down, and having the server validate them on another laptop."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence

from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.wire.messages import MOST_NODES, VOUCHED_NAMES, Attach, CheckDirectories
from roamfs.storage import limits
from roamfs.storage.cache.name_cache import Listing, NameCache
from roamfs.storage.devices.format import Directory, NameSnapshot
from roamfs.storage.tree import digests
from roamfs.storage.tree.model import Delta

_MOST_NAMES = 200_000
_NAMES_A_TURN = 2000


async def take_down(names: NameCache, pins: Pins, most_bytes: int) -> NameSnapshot | None:
    """What is pinned, then whatever else this laptop has listed. Unsent changes are not in it."""
    cursor = names.cursor
    found = list[Directory]()
    count = 0
    turn_at = _NAMES_A_TURN
    pinned = dict.fromkeys(pins.directories())
    held = pins.whole_files()
    whole = list[int]()
    for directory in {**pinned, **dict.fromkeys(names.listed_directories())}:
        is_full = count > _MOST_NAMES or len(found) == limits.DEVICE_DIRECTORIES
        if is_full or (directory not in pinned and 100 * count > most_bytes):
            break
        node = names.node(directory)
        if node and node.links and names.listing(directory) is Listing.ALL:
            children = [(name, names.node(child)) for name, child in sorted(names.children(directory).items()) if child]
            if all(child for _, child in children):
                found.append(Directory(node, [(name, child) for name, child in children if child]))
                whole += (
                    child.id for _, child in found[-1].children if child.id in held and held[child.id] == child.content
                )
                count += 1 + len(children)
        if count >= turn_at:
            turn_at = count + _NAMES_A_TURN
            await asyncio.sleep(0)
    return NameSnapshot(cursor, found, tuple(whole)) if cursor else None


async def list_pinned(feed: ChangeFeed, names: NameCache, pins: Pins) -> None:
    """A pin only looks its way up, which lists none of a large directory, and a device carries only whole ones."""
    for directory in _pinned(names, pins):
        if names.listing(directory) is not Listing.ALL:
            await feed.list_ahead(directory)


def covers_pins(carried: NameSnapshot, names: NameCache, pins: Pins) -> bool:
    """Whether another laptop could reach all that is pinned by these names."""
    return {directory.node.id for directory in carried.directories}.issuperset(_pinned(names, pins))


def _pinned(names: NameCache, pins: Pins) -> list[int]:
    nodes = map(names.node, pins.directories())
    return [node.id for node in nodes if node and node.is_dir and node.links]


async def take_in(feed: ChangeFeed, device: int, carried: NameSnapshot, clean_digest: bytes | None) -> None:
    """A directory that has changed is left out, and is listed again when it is wanted."""
    if clean_digest and await feed.adopt(Attach(device, clean_digest), _listings(carried.directories)):
        return
    for batch in _batches(carried.directories):
        request = CheckDirectories([(one.node.id, digests.digest(one.node, one.children)) for one in batch])
        await feed.adopt(request, _listings(batch))


def _listings(directories: Sequence[Directory]) -> dict[int, Delta]:
    return {
        one.node.id: Delta(
            (one.node, *(child for _, child in one.children)),
            tuple((one.node.id, name, child.id) for name, child in one.children),
        )
        for one in directories
    }


def _batches(directories: Iterable[Directory]) -> Iterator[list[Directory]]:
    batch = list[Directory]()
    count = 0
    for directory in (one for one in directories if len(one.children) <= VOUCHED_NAMES // 2):
        if count + len(directory.children) > VOUCHED_NAMES // 2 or len(batch) == MOST_NODES:
            yield batch
            batch = []
            count = 0
        batch.append(directory)
        count += len(directory.children)
    if batch:
        yield batch
