"""With no server, shows the last whole version that this laptop holds of each file whose latest it lacks.

The file then has that version's id too. So a change to it names that version as its base, and the server treats it as
it would from a laptop that had never heard of the later one.
"""

import asyncio
from collections.abc import Iterable
from typing import NoReturn

from roamfs.actors.client.connection.server_device import Reach
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.offline.holdings import Holdings
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.runtime.actor import ActorRef
from roamfs.storage.cache.view import Changed
from roamfs.storage.tree.model import Node

_FILES_A_TURN = 256


class Fallback:
    def __init__(
        self, change_log: ChangeLog, files: OpenFiles, holdings: Holdings, link: LinkState, server: ActorRef
    ) -> None:
        self._view = change_log.view
        self._kept = change_log.view.kept
        self._report_external = change_log.report_external
        self._files = files
        self._holdings = holdings
        self._link = link
        self._server = server
        self._away_at = -1  # the generation in which the server was found to be out of reach
        link.changed.listen(self._hide_if_connected)

    def may_apply(self, node_id: int) -> bool:
        return node_id in self._kept and not self._link.connected

    async def before_open(self, node_id: int) -> None:
        if self.may_apply(node_id) and await self._is_away():
            await self._choose([node_id], is_opening=True)

    async def show_all(self) -> None:
        """Also before a mount serves anything, since an editor may be about to save what it read from the last."""
        await self._choose(self._kept.files(), is_opening=False)

    async def run(self) -> NoReturn:
        link = self._link
        while True:
            await link.changed.until(lambda: link.connected)
            await link.changed.until(lambda: not link.connected)
            if self._kept and await self._is_away():
                await self.show_all()

    async def _is_away(self) -> bool:
        """A server that is only restarting is waited for, as by any read."""
        if self._away_at != self._link.generation:
            try:
                await self._server.ask(Reach())
            except OSError:
                self._away_at = self._link.generation
        return not self._link.connected

    async def _choose(self, node_ids: Iterable[int], *, is_opening: bool) -> None:
        view = self._view
        for count, node_id in enumerate(node_ids, 1):
            latest = view.base.node(node_id)
            if latest and latest.links and not view.has_unsent(node_id):
                older = await self._substitute_for(latest)
                if self._link.connected:
                    return
                if view.base.node(node_id) == latest and older != view.substitutes.get(node_id):
                    self._show(latest, older, is_opening=is_opening)
            if not count % _FILES_A_TURN:
                await asyncio.sleep(0)

    async def _substitute_for(self, latest: Node) -> Node | None:
        if not await self._holdings.is_whole(latest):
            for older in self._kept.of(latest):
                if await self._holdings.is_whole(older):
                    return older
        return None

    def _show(self, latest: Node, older: Node | None, *, is_opening: bool) -> None:
        if file := self._files.current.get(latest.id):
            if file.writers or file.unpublished or not is_opening:
                return
            file.has_diverged = True  # its readers keep their version, and a log never shrinks under them
        if older:
            self._view.substitutes[latest.id] = older
        else:
            del self._view.substitutes[latest.id]
        self._report([latest])

    def _hide_if_connected(self) -> None:
        substitutes = self._view.substitutes
        if substitutes and self._link.connected:
            shown = list(filter(None, map(self._view.base.node, substitutes)))
            substitutes.clear()
            self._report(shown)

    def _report(self, files: list[Node]) -> None:
        # A file with no content is not listed, so its names come and go with the substitute.
        places = {place for node in files if node.content is None for place in node.links}
        self._report_external(Changed({node.id for node in files}, places))
