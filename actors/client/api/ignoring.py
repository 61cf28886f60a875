"""The work of `roamfs ignore`, and what `status` says of local-only names."""

import errno
import itertools
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from msgspec import Struct

from roamfs.actors.client.files import paths
from roamfs.actors.client.files.local.crossing import TooMany
from roamfs.actors.client.files.local.log import LocalLog
from roamfs.actors.client.files.local.rules import IgnoreRules
from roamfs.actors.client.files.local.sides import Sides
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.storage import limits
from roamfs.storage.cache.view import View
from roamfs.storage.conflicts.names import has_backup_ending
from roamfs.storage.errors import Invalid, Refused
from roamfs.storage.ids import ROOT
from roamfs.storage.local import editing
from roamfs.storage.local.patterns import BYTECODE_FOLDER, IGNORE_FILE
from roamfs.storage.local.tree import is_stand_in
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.rules import path_of

Remark = Literal["unmatched", "hides", "stands in"]
_LOOKED_AT_BY_STATUS = 2000
_NOTICES: dict[Remark, str] = {
    "unmatched": "{} is local-only, though no pattern matches it now; "
    "share it with `roamfs ignore --undo`, or keep it so with `roamfs ignore`",
    "hides": "the local-only {} hides what another laptop has shared under that name; rename yours to see it",
    "stands in": "another laptop removed {}, which stays here for its local-only files; move those, or remove it",
}


class LocalName(Struct, frozen=True):
    """A local-only file or folder in a shared folder."""

    path: bytes
    files: int
    size_bytes: int
    remark: Remark | None


@dataclass(frozen=True, kw_only=True, slots=True)
class Ignoring:
    view: View
    feed: ChangeFeed
    namespace: Namespace
    files: OpenFiles
    local_log: LocalLog
    rules: IgnoreRules
    sides: Sides

    async def add(self, names: Sequence[bytes], *, removes_from_server: bool) -> bool:
        """Whether it is on the server all the same."""
        directories = await self._directories_above(names)
        found = await paths.find(self.namespace, names)
        directory = directories[-1]
        rest = names[len(directories) - 1 :]
        if len(rest) > 1 or not await self._matches((directory, names[-1]), all):
            await self._edit(directory, lambda data: editing.with_lines(_without(data, "!", rest), [_pattern(rest)]))
        if found and removes_from_server:
            with self.local_log.as_external():
                await self._make_local((directory, names[-1]))
        return bool(found) and not self.view.is_local(self.view.entry((directory, names[-1])))

    async def add_common(self) -> None:
        await self._edit(ROOT, lambda data: editing.with_lines(data, editing.COMMON))

    async def undo(self, names: Sequence[bytes]) -> int:
        """Returns how many files it has shared."""
        directories = await self._directories_above(names)
        place = directories[-1], names[-1]
        has_parent = len(directories) == len(names)
        if (await self.rules.of(place[0])).is_matched:
            raise Invalid(f"{paths.show(names)} is in a local-only folder; move it out, or undo that folder")
        for depth, directory in enumerate(directories):
            await self._edit(directory, lambda data: _without(data, "", names[depth:]))  # noqa: B023 - used at once
        if not has_parent:
            return 0
        if await self._matches(place, any):
            await self._edit(place[0], lambda data: editing.with_lines(data, ["!" + _pattern(names[-1:])]))
        before = self.view.local.files
        with self.local_log.as_external():
            await self._share(await self.sides.in_shared_directory(place))
        return before - self.view.local.files

    def listing(self) -> list[LocalName]:
        found = []
        for place, node in self._tops():
            files = [one for one in self.view.local.family(node) if not one.is_dir]
            path = path_of(self.view.peek, place)
            found.append(LocalName(path, len(files), sum(one.size for one in files), self._remark(place, node)))
        return sorted(found, key=lambda one: one.path)

    def notices(self) -> list[str]:
        """The first of each kind."""
        found: dict[Remark, str] = {}
        for place, node in itertools.islice(self._tops(), _LOOKED_AT_BY_STATUS):
            remark = None if place[1] == BYTECODE_FOLDER else self._remark(place, node)
            if remark and remark not in found:
                found[remark] = _NOTICES[remark].format(os.fsdecode(path_of(self.view.peek, place)))
        return [*found.values(), *filter(None, [self.rules.notice()])]

    def _tops(self) -> Iterator[tuple[Place, Node]]:
        tree = self.view.local
        for parent in tree.parents():
            for name, child in tree.children[parent].items():
                yield (parent, name), tree.nodes[child]

    def _remark(self, place: Place, node: Node) -> Remark | None:
        if self.view.covered(place):
            return "hides"
        if is_stand_in(node):
            return "stands in"
        if self.rules.as_last_read(place[0]).matches(place[1], is_dir=node.is_dir):
            return None
        is_editors = node.is_file and has_backup_ending(place[1])
        return None if is_editors or self.sides.goes_with_local(place) else "unmatched"

    async def _directories_above(self, names: Sequence[bytes]) -> list[int]:
        """From the root down, as far as they exist."""
        if not names or names[-1] == IGNORE_FILE:
            raise Invalid(f"{paths.show(names)} is always shared; name another file or folder, or use --common")
        directories = [ROOT]
        for name in names[:-1]:
            found = await self.namespace.lookup(directories[-1], name)
            if not (found and found.is_dir):
                break
            directories.append(found.node)
        return directories

    async def _matches(self, place: Place, of_kinds: Callable[[Iterator[bool]], bool]) -> bool:
        """If nothing has the name, it may become either kind."""
        found = await self.namespace.lookup(*place)
        rules = await self.rules.of(place[0])
        return of_kinds(rules.matches(place[1], is_dir=kind) for kind in ([found.is_dir] if found else [True, False]))

    async def _edit(self, directory: int, edit: Callable[[bytes], bytes]) -> None:
        found = await self.namespace.lookup(directory, IGNORE_FILE)
        before = b""
        if found and not found.is_file:
            path = os.fsdecode(path_of(self.view.peek, (directory, IGNORE_FILE)))
            raise Refused(f"{path} is not a regular file; remove it", errno.EINVAL)
        if found:
            async with await self.namespace.open(found.node) as handle:
                await self.files.publish(handle.file)
                before = await handle.read(0, limits.IGNORE_FILE_BYTES + 1)
        after = edit(before)
        if after != before:
            with self.local_log.as_external():
                found = found or await self.namespace.make(directory, IGNORE_FILE, stat.S_IFREG | 0o644)
                await self.files.overwrite(self.view.known(found.node), after)

    async def _share(self, top: Place) -> None:
        """All that no pattern matches, from the top down."""
        view = self.view
        waiting = [top]
        while waiting:
            place = waiting.pop()
            node = await self._node_at(place)
            if node is None or await self.sides.is_local(place, is_dir=node.is_dir):
                continue
            directory = node.id
            if view.is_local(node.id):
                try:
                    await self.sides.crossing.in_place(place, is_deep=True)
                    continue
                except TooMany:
                    directory = await self.sides.crossing.in_place(place, is_deep=False)
            if node.is_dir:
                # It is taken first, so that its patterns count for the rest.
                names = sorted(await self.namespace.names(directory), key=lambda name: name == IGNORE_FILE)
                waiting += ((directory, name) for name in names)

    async def _make_local(self, top: Place) -> None:
        """From the bottom up, since nothing shared can lie in a local-only directory."""
        waiting = [(top, True)]
        while waiting:
            place, is_deep = waiting.pop()
            node = await self._node_at(place)
            if node and not self.view.is_local(node.id):
                try:
                    await self.sides.crossing.in_place(place, is_deep=is_deep)
                except TooMany:
                    waiting.append((place, False))
                    waiting += (((node.id, name), True) for name in await self.namespace.names(node.id))

    async def _node_at(self, place: Place) -> Node | None:
        view = self.view
        return await self.feed.retry_on_miss(lambda: view.known(child) if (child := view.entry(place)) else None)


def _pattern(names: Sequence[bytes]) -> str:
    return "".join(map(editing.pattern_for, names))


def _without(data: bytes, sign: str, names: Sequence[bytes]) -> bytes:
    line = sign + _pattern(names)
    return editing.without_lines(data, [line, line + "/"])
