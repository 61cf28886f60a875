"""The steps that turn what some paths hold now into what they held at a time. Pure."""

import stat
from collections import Counter
from collections.abc import Mapping, Set
from typing import Literal, NamedTuple

from roamfs.storage.tree.model import Node

Names = tuple[bytes, ...]  # a path from the volume's root
Objects = dict[Names, Node]
Action = Literal["created", "written", "changed", "deleted"]  # "changed" is for attributes alone


class Step(NamedTuple):
    names: Names
    action: Action
    node: Node  # as it was then, or as it is now if it is to be deleted


class Plan(NamedTuple):
    steps: list[Step]  # deletions from the bottom up, and then the rest from the top down
    kept: dict[int, Node]  # by the id of an object as it was, the one that is to stand for it


def plan(then: Objects, now: Objects, elsewhere: Mapping[int, Node]) -> Plan:
    """`elsewhere` has those of the objects with hard links outside the paths that are still there, as they are now."""
    kept = _choose_kept(then, now, elsewhere)

    def stays(names: Names) -> bool:
        keeper = kept.get(then[names].id) if names in then else None
        return keeper is not None and names in now and now[names].id == keeper.id

    steps = [Step(names, "deleted", now[names]) for names in sorted(now, reverse=True) if not stays(names)]
    compared = set[int]()
    for names in sorted(then):
        old = then[names]
        if not stays(names):
            steps.append(Step(names, "created", old))
        elif old.id not in compared:
            compared.add(old.id)
            if now[names].content != old.content:
                steps.append(Step(names, "written", old))
            elif not is_unchanged(now[names], old):
                steps.append(Step(names, "changed", old))
    return Plan(steps, kept)


def leave_out(spared: Set[Names], then: Objects, now: Objects) -> None:
    """Take those paths out of both, so that no step touches what they hold now, or removes a directory above it."""
    above = {names[:depth] for names in spared if names in now for depth in range(len(names))}
    for names in above & now.keys():
        if names not in then or not then[names].is_dir:
            del now[names]
    for objects in (then, now) if spared else ():
        for names in list(objects):
            if any(names[:depth] in spared for depth in range(len(names) + 1)):
                del objects[names]


def is_unchanged(present: Node, old: Node) -> bool:
    """A directory's time only follows from its names."""
    if (present.content, present.mode, present.uid, present.gid) != (old.content, old.mode, old.uid, old.gid):
        return False
    return dict(present.xattrs) == dict(old.xattrs) and (old.is_dir or present.mtime_ns == old.mtime_ns)


def _choose_kept(then: Objects, now: Objects, elsewhere: Mapping[int, Node]) -> dict[int, Node]:
    """An object that is kept keeps its inode number, its open handles and its place in history."""
    names_inside = Counter(node.id for node in now.values())
    kept: dict[int, Node] = {}
    for old in then.values():
        linked = elsewhere.get(old.id)
        if linked and len(linked.links) > names_inside[old.id] and is_unchanged(linked, old):
            kept[old.id] = linked
    taken = set(kept)
    pairs = [(old, now[names]) for names, old in sorted(then.items()) if names in now]
    for old, present in sorted(pairs, key=lambda pair: pair[0].id != pair[1].id):
        if old.id not in kept and present.id not in taken and _can_become(present, old, names_inside[present.id]):
            kept[old.id] = present
            taken.add(present.id)
    return kept


def _can_become(present: Node, old: Node, names_inside: int) -> bool:
    if (stat.S_IFMT(present.mode), present.target, present.rdev) != (stat.S_IFMT(old.mode), old.target, old.rdev):
        return False
    if len(present.links) == names_inside:
        return True
    # It would change under its names outside the paths too. That is right only if it had those names then.
    return present.id == old.id and (is_unchanged(present, old) or set(present.links) <= set(old.links))
