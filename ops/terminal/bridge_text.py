"""A bridge's status, in words."""

from roamfs.ops.messages.replies import BridgeStats, Unbridged

_PATHS_SHOWN = 10


def describe_bridge(stats: BridgeStats) -> list[str]:
    rows = [("files", f"{stats.files:,}")]
    for side, done in stats.done.items():
        changes = ", ".join(f"{number:,} {what}" for what, number in done.items())
        rows.append((f"in the {side}", changes or "no change"))
    if stats.merged_afresh:
        advice = "nothing was deleted, so look for files that have come back"
        rows.append(("merged afresh", f"{stats.merged_afresh}; {advice}"))
    if stats.conflicts:
        rows.append(("conflicts", f"{stats.conflicts:,}; `roamfs conflicts` on any mount lists them"))
    rows += _path_rows("skipped", stats.skipped, stats.skipped_count)
    rows += _path_rows("waiting", stats.waiting, stats.waiting_count)
    return [f"{label:<14} {text}" for label, text in rows]


def _path_rows(label: str, paths: list[Unbridged], total: int) -> list[tuple[str, str]]:
    rows = [(label, f"{one.path}: {one.reason}") for one in paths[:_PATHS_SHOWN]]
    if total > _PATHS_SHOWN:
        rows.append((label, f"and {total - _PATHS_SHOWN:,} more"))
    return rows
