"""Which of a volume's files its damaged chunks belong to. Finding out reads the whole tree, so it is done in steps."""

import itertools

from roamfs.actors.server.volume.damage import Damage
from roamfs.storage.io.disk import Disk
from roamfs.storage.logs import get_logger
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Manifest, Node
from roamfs.storage.volume.volume import Volume

PATHS_SHOWN = 20
_NODES_A_STEP = 1000

log = get_logger()


class DamagedFiles:
    def __init__(self, name: str, volume: Volume, damage: Damage, disk: Disk) -> None:
        self._name = name
        self._volume = volume
        self._damage = damage
        self._disk = disk
        self._count = 0
        self._shown: dict[int, Manifest | None] = {}  # the first few, each with the content that was damaged
        self._as_of = 0, 0  # the damage's two counts

    @property
    def is_current(self) -> bool:
        """False once the damage has changed, or one of the files that are shown has been saved over or removed."""
        if not self._damage.count:
            return True
        with self._volume.reading() as tables:
            now = {node.id: node.content for node in map(tables.node, self._shown) if node}
        return now == self._shown and self._as_of == (self._damage.count, self._damage.found_count)

    def count(self) -> int | None:
        """None while they are being counted."""
        if not self._damage.count:
            return 0
        return self._count if self.is_current else None

    def paths(self) -> list[bytes]:
        with self._volume.reading() as tables:
            nodes = filter(None, map(tables.node, self._shown if self._damage.count else ()))
            return sorted(tree_rules.path_of(tables.node, node.links[0]) for node in nodes)

    async def find(self) -> None:
        as_of = self._damage.count, self._damage.found_count
        shown: list[Node] = []
        count = 0
        after = 0
        while nodes := self._nodes_after(after):
            damaged = await self._disk.run(self._damaged_among, nodes)
            shown += damaged[: PATHS_SHOWN - len(shown)]
            count += len(damaged)
            after = nodes[-1].id
        is_news = any(node.id not in self._shown for node in shown)
        self._count = count
        self._shown = {node.id: node.content for node in shown}
        self._as_of = as_of
        if is_news and self._damage.count:
            log.warning("stored data is damaged in these files", volume=self._name, files=count, paths=self._texts())

    def _texts(self) -> list[str]:
        return [path.decode(errors="backslashreplace") for path in self.paths()]

    def _nodes_after(self, after: int) -> list[Node]:
        with self._volume.reading() as tables:
            return list(itertools.islice(tables.all_nodes(after), _NODES_A_STEP))

    def _damaged_among(self, nodes: list[Node]) -> list[Node]:
        holdings = self._volume.holdings()
        return [node for node in nodes if node.content and not holdings.holds(node.content)]
