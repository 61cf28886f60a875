"""Decides whether a name is to be shared or local-only. That is done once, when it is given."""

from dataclasses import dataclass

from roamfs.actors.client.files.local.crossing import Crossing
from roamfs.actors.client.files.local.rules import IgnoreRules
from roamfs.storage.cache.view import View
from roamfs.storage.conflicts.names import is_backup_name, split_companion
from roamfs.storage.local.tree import is_stand_in
from roamfs.storage.tree.model import Node, Place


@dataclass(frozen=True, slots=True)
class Sides:
    view: View
    rules: IgnoreRules
    crossing: Crossing

    async def is_local(self, place: Place, *, is_dir: bool) -> bool:
        """For something new."""
        directory, name = place
        if (await self.rules.of(directory)).matches(name, is_dir=is_dir):
            return True
        return directory in self.view.local.children and self.goes_with_local(place)

    def goes_with_local(self, place: Place) -> bool:
        """Whether it is named as the journal of a local-only database, and so holds that one's data."""
        stem, ending = split_companion(place[1])
        return bool(ending) and stem in self.view.local.children.get(place[0], ())

    async def is_local_after_rename(self, moved: Node, source: Place, target: Place, displaced: int) -> bool:
        view = self.view
        was_local = view.is_local(moved.id)
        parent = view.local.nodes.get(target[0])
        if parent and not is_stand_in(parent):
            return True
        if displaced:  # a save, which leaves the file on its side
            return view.is_local(displaced)
        is_backup = source[0] == target[0] and is_backup_name(target[1], source[1])
        if is_backup or (was_local and is_stand_in(moved)):
            return was_local
        if not await self.is_local(target, is_dir=moved.is_dir):
            return False
        return was_local or not await self.is_local(source, is_dir=moved.is_dir)  # else it is older than its pattern

    async def in_shared_directory(self, place: Place) -> Place:
        """For a shared name. Stand-ins on the way to it become shared directories again, with new ids."""
        nodes = self.view.local.nodes
        directory, name = place
        stand_ins = []
        while directory in nodes:
            stand_ins.append(directory)
            directory = nodes[directory].links[0][0]
        for stand_in in reversed(stand_ins):
            if stand_in in nodes:
                directory = await self.crossing.in_place(nodes[stand_in].links[0], is_deep=False)
        return directory, name
