"""Versions that this laptop knew of and that a recovered server lacks. They are listed until the user clears them."""

import datetime
from collections.abc import Iterable

from roamfs.storage.cache.name_cache import NameCache
from roamfs.storage.cache.state_folder import Loss, Losses, StateFolder
from roamfs.storage.conflicts.model import WORDS, Cause, Conflict, ConflictRow
from roamfs.storage.sizes import show_size
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.model import Node

_MOST_LISTED = 100_000


class LostVersions:
    def __init__(self, state: StateFolder, names: NameCache) -> None:
        self._state = state
        self._names = names
        self._losses = state.losses()
        self._checked_at = names.cursor

    @property
    def losses(self) -> Losses:
        return self._losses

    @property
    def count(self) -> int:
        return len(self._losses.items) + self._losses.unlisted

    def notice(self) -> str | None:
        if not self.count:
            return None
        files = "1 file has lost its" if self.count == 1 else f"{self.count:,} files have lost their"
        return f"{files} latest version, since the server went back to a backup; `roamfs conflicts` lists them"

    def as_conflicts(self, laptop: int, name: str) -> list[Conflict]:
        return [_as_conflict(loss, laptop, name) for loss in self._losses.items]

    def add(self, nodes: Iterable[Node]) -> None:
        """Durably, since the names that tell of them are about to be forgotten."""
        by_version = {(loss.node, loss.version): loss for loss in self._losses.items}
        for node in nodes:
            path = tree_rules.path_of(self._names.node, node.links[0])
            by_version[node.id, node.version] = Loss(
                path=path,
                place=node.links[0],
                node=node.id,
                version=node.version,
                size_bytes=node.size,
                mtime_ns=node.mtime_ns,
            )
        items = sorted(by_version.values(), key=lambda loss: loss.path)
        self._save(Losses(items[:_MOST_LISTED], max(self._losses.unlisted, len(items) - _MOST_LISTED)))

    def dismiss(self, conflict_rows: Iterable[ConflictRow]) -> None:
        gone = {(conflict_row.place, conflict_row.time_ns) for conflict_row in conflict_rows}
        self._keep([loss for loss in self._losses.items if (loss.place, loss.mtime_ns) not in gone])

    def forget_those_that_are_back(self) -> None:
        """Another laptop may have held one. Only for when the names are the recovered server's."""
        if self._losses.items and self._checked_at != self._names.cursor:
            self._keep([loss for loss in self._losses.items if not self._is_back(loss)])
            self._checked_at = self._names.cursor

    def _is_back(self, loss: Loss) -> bool:
        """In its file, or in a conflict copy, whose id is the version's."""
        holders = filter(None, map(self._names.node, (loss.node, loss.version)))
        return any(node.links and node.version == loss.version and not node.inherits for node in holders)

    def _keep(self, items: list[Loss]) -> None:
        self._save(Losses(items, self._losses.unlisted if items else 0))

    def _save(self, losses: Losses) -> None:
        if losses != self._losses:
            self._state.save_losses(losses)
            self._losses = losses


def _as_conflict(loss: Loss, laptop: int, name: str) -> Conflict:
    kind, reason = WORDS[Cause.LOST]
    saved = datetime.datetime.fromtimestamp(loss.mtime_ns // 10**9, datetime.UTC)
    version = f"its version of {saved:%Y-%m-%d %H:%M} UTC ({show_size(loss.size_bytes)})"
    conflict_row = ConflictRow(
        cause=Cause.LOST, place=loss.place, wanted=None, is_copy=False, laptop=laptop, time_ns=loss.mtime_ns
    )
    return Conflict(
        kind=kind, path=loss.path, copy=None, reason=reason.format(version), laptop=name, conflict_row=conflict_row
    )
