"""The files of which another laptop holds a newer version, and that version's size and time."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from roamfs.storage.cache.view import Changed, View
from roamfs.storage.tree.model import Preview


class Announcements:
    """A file has a preview only while an open would wait for that version, so that `stat` and a read agree."""

    def __init__(self, view: View, report: Callable[[Changed], None], *, opens_wait: bool) -> None:
        self.previews: dict[int, Preview] = {}
        self._view = view
        self._report = report
        self._opens_wait = opens_wait
        self._nodes: dict[int, bool] = {}  # whether an open has given up on it

    def __contains__(self, node: int) -> bool:
        return node in self._nodes

    def __bool__(self) -> bool:
        return bool(self._nodes)

    def __iter__(self) -> Iterator[int]:
        return iter(self._nodes)

    def is_given_up(self, node: int) -> bool:
        return self._nodes.get(node, False)

    def add(self, nodes: Iterable[int], previews: Mapping[int, Preview]) -> None:
        changed = Changed()
        for node in nodes:
            self._nodes[node] = not self._opens_wait
            self._preview(node, previews.get(node) if self._opens_wait else None, changed)
        self._tell(changed)

    def remove(self, nodes: Iterable[int]) -> None:
        changed = Changed()
        for node in list(nodes):
            self._nodes.pop(node, None)
            self._preview(node, None, changed)
        self._tell(changed)

    def give_up(self, node: int) -> None:
        """An open has gone ahead with the last whole version."""
        if node in self._nodes:
            changed = Changed()
            self._nodes[node] = True
            self._preview(node, None, changed)
            self._tell(changed)

    def _preview(self, node_id: int, preview: Preview | None, changed: Changed) -> None:
        if self.previews.get(node_id) == preview:
            return
        if preview:
            self.previews[node_id] = preview
        else:
            del self.previews[node_id]
        if node := self._view.peek(node_id):
            changed.previewed.add(node_id)
            if node.content is None:  # its names are shown only with a preview
                changed.places.update(node.links)

    def _tell(self, changed: Changed) -> None:
        if changed.previewed:
            self._report(changed)
