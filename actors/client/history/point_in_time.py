"""`restore --at`: puts paths back as the server had them at a time.

All that it overwrites or removes is on the server first. So it can be undone in the same way, and one that was cut
short is finished by running it again.
"""

import asyncio
import errno
import itertools
import stat
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import Struct

from roamfs.actors.client.connection.past_dialler import expect_past_served
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files import paths
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.history.past_reader import PastReader, find_moment, walk
from roamfs.actors.client.history.rebuilder import Rebuilder, being_written, damaged_version
from roamfs.actors.client.history.restore_plan import Action, Names, Objects, Plan, Step, leave_out, plan
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.view_events import Watchers
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.runtime.actor import ActorRef
from roamfs.storage.errors import InUse, Invalid, Refused, RoamfsError, describe
from roamfs.storage.ids import ROOT
from roamfs.storage.times import show_time
from roamfs.storage.tree.model import Node

_MICROSECOND_NS = 1000
_CLOCK_MOVES_S = 0.002


class RestoredPath(Struct, frozen=True):
    path: bytes
    action: Action


class Restored(Struct, frozen=True, kw_only=True):
    changes: list[RestoredPath]
    undo_ns: int | None = None  # restoring the same paths at this time undoes it
    late_paths: int = 0  # with a change that had been made by then, but that the server did not have yet
    late_ns: int | None = None  # when it had them all


@dataclass(frozen=True, kw_only=True, slots=True)
class PointInTimeRestorer:
    tree: Namespace
    change_log: ChangeLog
    feed: ChangeFeed
    link: LinkState
    server: ActorRef
    watchers: Watchers
    rebuilder: Rebuilder

    async def restore(self, sources: Sequence[Names], time_ns: int, to: Names | None, *, dry_run: bool) -> Restored:
        targets = _targets(sources, to)
        if not dry_run:
            self.change_log.expect_writable()
        await self.watchers.pass_on_closes()
        await self.rebuilder.send_recent_changes()
        await self.feed.catch_up()
        expect_past_served(self.link.welcome)
        reader = PastReader(self.server, await find_moment(self.server, time_ns))
        then, parents = await self._read_then(reader, targets, is_copy=to is not None)
        now = await self._read_now(list(targets.values()), is_copy=to is not None)
        damaged = await self._damaged(then, now)
        leave_out({*damaged, *(names for names, node in now.items() if self._is_only_here(node))}, then, now)
        failures: list[OSError] = [damaged_version(paths.show(names)) for names in damaged]
        planned = plan(then, now, {} if to is not None else await self._linked_elsewhere(then))
        undo_ns = None
        if planned.steps and not dry_run:
            undo_ns = await self._put_in_history(planned)
            failures += await self._carry_out(planned, then, parents)
            await self.change_log.make_durable()
        if failures:
            outcome = "can be restored" if dry_run else "is restored"
            left = "one path" if len(failures) == 1 else f"{len(failures):,} paths"
            raise RoamfsError(f"all but {left} {outcome}: {failures[0]}", failures[0].errno)
        late = [arrived_ns for names, arrived_ns in reader.late.items() if _is_under_any(names, sources)]
        return Restored(
            changes=_changes(planned.steps),
            undo_ns=undo_ns if to is None else None,
            late_paths=len(late),
            late_ns=max(late, default=None),
        )

    async def _read_then(
        self, reader: PastReader, targets: dict[Names, Names], *, is_copy: bool
    ) -> tuple[Objects, Objects]:
        """By the paths that they are to have. Also returns the directories that led to them."""
        then: Objects = {}
        parents: Objects = {}
        for source, target in targets.items():
            nodes, was_removed = await reader.lineage(source)
            if len(nodes) > len(source):
                found = await walk({source: nodes[-1]}, reader.children)
                then |= {(*target, *names[len(source) :]): node for names, node in found.items()}
                parents |= {source[:depth]: node for depth, node in enumerate(nodes[:-1])}
            # A wrong time or name must not remove anything. But undoing a restore may have to.
            elif is_copy or not was_removed or not await paths.find(self.tree, source):
                when = show_time(reader.moment.time_ns)
                raise Refused(
                    f"the server had no {paths.show(source)} at {when}; check the time, and the name that it had then",
                    errno.ENOENT,
                )
        return then, parents

    async def _read_now(self, targets: list[Names], *, is_copy: bool) -> Objects:
        tops: Objects = {}
        for target in targets:
            for depth in range(1, len(target)):
                parent = await paths.find(self.tree, target[:depth])
                if parent and not parent.is_dir:
                    raise Refused(f"{paths.show(target[:depth])} is not a folder; move it first", errno.ENOTDIR)
            found = await paths.find(self.tree, target)
            if found and is_copy and (not found.is_dir or await self.tree.names(found.node)):
                raise Refused(f"{paths.show(target)} is in the way; move it, or name another place", errno.EEXIST)
            if found and (node := self.change_log.view.peek(found.node)):
                tops[target] = node
        return await walk(tops, self._children_now)

    async def _children_now(self, _: Names, directory: Node) -> dict[bytes, Node]:
        children = {}
        for name in [] if self._is_only_here(directory) else await self.tree.names(directory.id):
            found = await self.tree.lookup(directory.id, name)
            if found and (node := self.change_log.view.peek(found.node)):
                children[name] = node
        await asyncio.sleep(0)  # cached names never wait, and programs must not have to
        return children

    def _is_only_here(self, node: Node) -> bool:
        """The server has no copy and will get none, so replacing it could not be undone."""
        view = self.change_log.view
        return view.base.node(node.id) is None and not view.has_unsent(node.id)

    async def _damaged(self, then: Objects, now: Objects) -> list[Names]:
        contents_now = {names: node.content for names, node in now.items()}
        wanted = sorted(names for names, old in then.items() if old.content and old.content != contents_now.get(names))
        return list(itertools.compress(wanted, await self.rebuilder.are_damaged([then[names] for names in wanted])))

    async def _linked_elsewhere(self, then: Objects) -> dict[int, Node]:
        names_inside = Counter(old.id for old in then.values())
        ids = sorted({old.id for old in then.values() if len(old.links) > names_inside[old.id]})
        return {node_id: node for node_id in ids if (node := await self.rebuilder.find(node_id))}

    async def _put_in_history(self, planned: Plan) -> int:
        """Returns a time at which the server had all that the plan is about to change."""
        for names, action, node in planned.steps:
            if action != "created" and not node.is_dir:
                present = node if action == "deleted" else planned.kept[node.id]
                await self.rebuilder.put_in_history(present.id, paths.show(names))
        await self.rebuilder.send_recent_changes()
        undo_ns = ((await find_moment(self.server, None)).time_ns // _MICROSECOND_NS + 1) * _MICROSECOND_NS
        await asyncio.sleep(_CLOCK_MOVES_S)
        return undo_ns

    async def _carry_out(self, planned: Plan, then: Objects, parents: Objects) -> list[OSError]:
        """A step fails if a program or a colleague has just changed that path. The others go on."""
        ids = {old_id: node.id for old_id, node in planned.kept.items()}
        failures: list[OSError] = []
        for step in planned.steps:
            try:
                await self._take(step, planned, ids, parents)
            except InUse as error:
                failures.append(error)
            except Refused as error:
                cause = f"{paths.show(step.names)} ({describe(error)}); see to that, and run the command again"
                failures.append(Refused(cause, error.errno))
            await asyncio.sleep(0)
        for old in then.values() if not failures else ():  # the steps have changed their times
            if old.is_dir:
                await self.rebuilder.put_attributes(ids[old.id], old)
        return failures

    async def _take(self, step: Step, planned: Plan, ids: dict[int, int], parents: Objects) -> None:
        """`ids` has, for each object as it was, the one that stands for it so far."""
        names, action, node = step
        if action == "deleted":
            await self._expect_as_planned(names, node)
            directory = await paths.expect(self.tree, names[:-1])
            await self.tree.remove(directory.node, names[-1], is_directory=node.is_dir)
        elif action != "created":
            present = await self._expect_as_planned(names, planned.kept[node.id])
            if action == "written":
                await self.rebuilder.overwrite(present, node)
            await self.rebuilder.put_attributes(present.id, node)
        elif node.id in ids:
            await self.tree.link(ids[node.id], await self._directory(names[:-1], parents), names[-1])
        else:
            ids[node.id] = await self.rebuilder.make((await self._directory(names[:-1], parents), names[-1]), node)

    async def _expect_as_planned(self, names: Names, planned: Node) -> Node:
        """What has been written since the plan was made may not be in history."""
        present = self.change_log.view.peek((await paths.expect(self.tree, names)).node)
        is_same = present and (present.id, present.version) == (planned.id, planned.version)
        if not (present and is_same) or self.rebuilder.is_being_written(present.id):
            raise being_written(paths.show(names))
        return present

    async def _directory(self, names: Names, parents: Objects) -> int:
        """Made if need be, as it was then."""
        directory = ROOT
        for depth, name in enumerate(names, 1):
            found = await self.tree.lookup(directory, name)
            if found:
                directory = found.node
            elif names[:depth] in parents:
                directory = await self.rebuilder.make((directory, name), parents[names[:depth]])
            else:
                directory = (await self.tree.make(directory, name, stat.S_IFDIR | 0o755)).node
        return directory


def _targets(sources: Sequence[Names], to: Names | None) -> dict[Names, Names]:
    """Where each goes. One that is inside another comes back with that."""
    if not sources:
        raise Invalid("there is nothing to restore; name a file or a folder")
    named = set(sources)
    tops = sorted(names for names in named if not any(names[:depth] in named for depth in range(len(names))))
    if to is None:
        return {names: names for names in tops}
    if len(sources) == 1:
        return {tops[0]: to}
    targets = {names: (*to, *names[-1:]) for names in tops}
    if len(set(targets.values())) < len(targets):
        raise Invalid("two of the paths end in the same name; restore them to different places")
    return targets


def _is_under_any(names: Names, tops: Sequence[Names]) -> bool:
    return any(names[: len(top)] == top for top in tops)


def _changes(steps: list[Step]) -> list[RestoredPath]:
    """One for each path. A name that is deleted and made again has been written."""
    actions: dict[Names, Action] = {}
    for step in steps:
        actions[step.names] = "written" if step.names in actions else step.action
    return [RestoredPath(b"/".join(names), action) for names, action in sorted(actions.items())]
