"""What must hold once everything has been healed."""

import asyncio
import random
import stat
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from roamfs.actors.client import ROOT, Client
from roamfs.actors.server.placement.commands import Survey
from roamfs.experiments.simulator.oracle import Violation
from roamfs.experiments.world import Laptop, Server
from roamfs.storage.conflicts.model import ConflictRow
from roamfs.storage.errors import Damaged
from roamfs.storage.tree.records import Dismiss

_EXPECTED_WARNINGS = ("the journal is cut short", "a device has gone", "part of a device", "cannot write to the cache")
_EXPECTED_OF_FAILING_DISKS = (
    "stored data is damaged",
    "a shard is not serving",
    "cannot check a volume's data",
    "cannot send changes",
    "cannot update the state folder",
    "refused a connection",
    "what was written to an open file",
)
_EXPECTED_OF_COPIES = ("this state folder is a copy",)
_CACHED_AFTER_S = 3
_ROT = ("its content is damaged", "an earlier version is damaged", "damaged or missing chunks")


class Facts(NamedTuple):
    node: int
    mode: int
    links: int
    xattrs: dict[bytes, bytes]
    size: int
    content: bytes | None
    is_damaged: bool


Snapshot = dict[bytes, Facts]


async def snapshot(client: Client, directory: int = ROOT, prefix: bytes = b"") -> Snapshot:
    found: Snapshot = {}
    for name in await client.tree.list(directory):
        entry = await client.tree.lookup(directory, name)
        if entry is None:
            raise Violation(f"{prefix + name!r} is listed and cannot be found")
        content = None
        is_damaged = False
        try:
            content = await client.read_file(prefix + name) if entry.is_file else None
        except Damaged:
            is_damaged = True
        except OSError as error:
            raise Violation(f"{prefix + name!r} cannot be read: {error}") from None
        xattrs = await client.tree.xattrs(entry.node)
        found[prefix + name] = Facts(
            node=entry.node,
            mode=entry.mode,
            links=entry.nlink,
            xattrs=xattrs,
            size=entry.size,
            content=content,
            is_damaged=is_damaged,
        )
        if stat.S_ISDIR(entry.mode):
            found |= await snapshot(client, entry.node, prefix + name + b"/")
    return found


async def check_no_name_is_hidden(client: Client, found: Snapshot) -> None:
    """Not after a rollback, which may take with it the content of a new file whose name has been sent."""
    directories = {path + b"/": facts.node for path, facts in found.items() if stat.S_ISDIR(facts.mode)}
    for prefix, directory in {b"": ROOT, **directories}.items():
        for name in await client.tree.names(directory):
            if prefix + name not in found:
                raise Violation(f"{prefix + name!r} has a name and no content")


async def check_damage_is_reported(server: Server, found: Snapshot, *, has_rotted: bool) -> None:
    """Each file that cannot be read must be one that the operator is shown, under one of its names."""
    damaged = {path: facts.node for path, facts in found.items() if facts.is_damaged}
    if damaged and not has_rotted:
        raise Violation(f"{min(damaged)!r} cannot be read, though nothing has rotted")
    if damaged:
        figures = (await server.ask(Survey())).volumes[0].stats
        assert figures
        named = {found[path].node for path in figures.damaged_paths}
        is_cut_short = (figures.damaged_files or 0) > len(figures.damaged_paths)
        if not is_cut_short and (unnamed := [path for path, node in damaged.items() if node not in named]):
            raise Violation(f"{unnamed[0]!r} cannot be read, and is not reported as damaged")


async def check_agreement(laptop: Laptop, newcomer: Laptop, expected: Snapshot) -> None:
    status = laptop.client.status()
    if status.pending_ops or status.phase != "connected":
        raise Violation(f"{laptop.name} is {status.phase} with {status.pending_ops} changes pending after a sync")
    found = await snapshot(laptop.client)
    if differing := sorted(path for path in found.keys() | expected.keys() if found.get(path) != expected.get(path)):
        raise Violation(f"{laptop.name} and a new laptop disagree about {differing}")
    if _conflict_rows(laptop) != _conflict_rows(newcomer):
        raise Violation(f"{laptop.name} and a new laptop disagree about the conflicts")


def _conflict_rows(laptop: Laptop) -> set[ConflictRow]:
    """Without the first laptop, which a list lacks if it was fetched before that one's content had come."""
    return {replace(conflict.conflict_row, first=0) for conflict in laptop.client.conflicts()}


def check_conflicts(newcomer: Laptop, expected: Snapshot, *, is_alone: bool) -> None:
    for conflict in newcomer.client.conflicts():
        if conflict.copy and conflict.copy not in expected:
            raise Violation(f"the conflict copy {conflict.copy!r} is listed and is not there")
        if is_alone and conflict.kind not in ("damaged", "incomplete"):
            raise Violation(f"a laptop that worked alone has a conflict on {conflict.path!r}: {conflict.reason}")


async def check_pins(laptop: Laptop, expected: Snapshot) -> None:
    """With the link cut."""
    for pin in laptop.client.pins():
        for path, facts in expected.items():
            if facts.content is not None and (not pin.path or (path + b"/").startswith(pin.path + b"/")):
                try:
                    await laptop.client.read_file(path)
                except OSError as error:
                    raise Violation(
                        f"{path!r} is pinned on {laptop.name} and cannot be read offline: {error}"
                    ) from None


async def check_held_files(laptop: Laptop, writer: Laptop, held: Snapshot, rng: random.Random) -> None:
    """The laptop has just read all of these. Some get new versions, and it loses the link soon after."""
    files = {path: facts.content for path, facts in held.items() if facts.content and facts.links == 1}
    # A few may have come from memory, after a stick or a failing disk had kept them from the cache.
    paths = [path for path in files if (await laptop.client.path_status(path)).available_offline]
    later = {path: rng.randbytes(rng.choice([10, 100_000])) for path in rng.sample(paths, min(len(paths), 3))}
    for path, data in later.items():
        if rng.random() < 0.5:
            await writer.client.write_file(path, data)
        else:
            directory = (await writer.client.stat(path.rpartition(b"/")[0])).node
            await writer.client.write_file(b"saving", data)
            await writer.client.tree.rename((ROOT, b"saving"), (directory, path.rpartition(b"/")[2]))
    await writer.client.sync()
    await asyncio.sleep(rng.choice([0.5, 3, 5.1, 8]))
    laptop.link.cut()
    if rng.random() < 0.5:
        await asyncio.sleep(_CACHED_AFTER_S)
        await laptop.crash()
        await laptop.start()
    for path in paths:
        try:
            data = await laptop.client.read_file(path)
        except OSError as error:
            raise Violation(f"{laptop.name} has held {path!r}, and cannot read it offline: {error}") from None
        if data not in (files[path], later.get(path)):
            raise Violation(f"{laptop.name} reads an older version of {path!r} offline than it has held")


def check_server(server: Server, *, has_rotted: bool) -> None:
    """While it is stopped."""
    if problems := [problem for problem in server.problems() if not (has_rotted and problem[1].startswith(_ROT))]:
        raise Violation(f"fsck finds {problems[:3]}")
    # A copy of a laptop has another id. Only a dismissal can rightly come from two laptops, the same to the letter.
    applied = Counter((isinstance(record, Dismiss) and laptop, record) for laptop, record in server.records())
    if repeated := [record for (_, record), count in applied.items() if count > 1]:
        raise Violation(f"applied twice: {repeated[0]}")


def check_log(warnings: Sequence[str], *, disks_failed: bool, was_copied: bool) -> None:
    expected = _EXPECTED_WARNINGS + _EXPECTED_OF_FAILING_DISKS * disks_failed + _EXPECTED_OF_COPIES * was_copied
    if unexpected := [warning for warning in warnings if not warning.startswith(expected)]:
        raise Violation(f"logged: {unexpected[0]}")
