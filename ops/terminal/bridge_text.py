"""A bridge's status, in words."""

from typing import Any

_PATHS_SHOWN = 10


def describe_bridge(stats: dict[str, Any]) -> list[str]:
    rows = [("files", f"{stats['files']:,}")]
    for side, done in stats["done"].items():
        rows.append((f"in the {side}", ", ".join(f"{number:,} {what}" for what, number in done.items()) or "no change"))
    if cause := stats.get("merged_afresh"):  # a bridge that has run since before an upgrade does not say
        rows.append(("merged afresh", f"{cause}; nothing was deleted, so look for files that have come back"))
    if stats["conflicts"]:
        rows.append(("conflicts", f"{stats['conflicts']:,}; `roamfs conflicts` on any mount lists them"))
    for kind in ("skipped", "waiting"):
        rows += [(kind, f"{one['path']}: {one['reason']}") for one in stats[kind][:_PATHS_SHOWN]]
        more = stats[f"{kind}_count"] - _PATHS_SHOWN
        if more > 0:
            rows.append((kind, f"and {more:,} more"))
    return [f"{name:<14} {value}" for name, value in rows]
