"""Works out what must be there before a trace starts, from what its steps take for granted."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from roamfs.storage.access.traces import Step
from roamfs.storage.limits import MIB

LARGEST_FILE_BYTES = 256 * MIB
Snapshot = dict[bytes, int | None]  # sizes by path, None for a directory, parents first


@dataclass(slots=True)
class _Node:
    origin: bytes | None  # where it was at the start; None if the trace made it
    is_directory: bool
    is_sized: bool = False  # by a read, which knows better than a rename
    children: dict[bytes, "_Node | None"] = field(default_factory=dict)  # None once removed


def prepare(steps: Iterable[Step], snapshot: Snapshot) -> list[Step]:
    """Adds to the snapshot. Returns the steps, with more for things that were made out of the trace's sight."""
    tree = _Tree(snapshot)
    return [needed for step in steps for needed in tree.take(step)]


class _Tree:
    def __init__(self, snapshot: Snapshot) -> None:
        self._root = _Node(b"", is_directory=True)
        self._snapshot = snapshot

    def take(self, step: Step) -> Iterator[Step]:
        if step.size_bytes and step.size_bytes > LARGEST_FILE_BYTES:
            step = step._replace(size_bytes=LARGEST_FILE_BYTES)
        made: list[Step] = []
        if not step.path:
            yield step
            return
        parent, name = self._place(step.path, made)
        if step.call in ("write", "mkdir"):
            if parent.children.get(name) and step.call == "mkdir":
                step = step._replace(call="stat")
            written = parent.children.get(name) or _Node(None, step.call == "mkdir")
            parent.children[name] = written
            written.is_sized = True
        else:
            node = self._child(parent, step.path, step.size_bytes, made)
            if step.call == "read" and not (node.is_sized or node.is_directory or node.origin is None):
                node.is_sized = True
                self._snapshot[node.origin] = step.size_bytes
            if step.call in ("remove", "rename"):
                parent.children[name] = None
            if step.call == "rename":
                new_parent, new_name = self._place(step.to, made)
                new_parent.children[new_name] = node
        yield from made
        yield step

    def _place(self, path: bytes, made: list[Step]) -> tuple[_Node, bytes]:
        node = self._root
        names = path.split(b"/")
        for depth in range(1, len(names)):
            node = self._child(node, b"/".join(names[:depth]), None, made)
        return node, names[-1]

    def _child(self, parent: _Node, path: bytes, size_bytes: int | None, made: list[Step]) -> _Node:
        name = path.rpartition(b"/")[2]
        child = parent.children.get(name)
        if child is None:
            if name in parent.children or parent.origin is None:
                made.append(Step("mkdir" if size_bytes is None else "write", path, size_bytes))
                child = _Node(None, size_bytes is None)
            else:
                origin = b"/".join(filter(None, [parent.origin, name]))
                child = _Node(origin, size_bytes is None)
                self._snapshot.setdefault(origin, size_bytes)
            parent.children[name] = child
        if size_bytes is None and not child.is_directory and child.origin is not None:  # its kind was a guess
            child.is_directory = True
            self._snapshot[child.origin] = None
        return child
