"""A mount's status, in words."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from roamfs.ops.terminal.output import count
from roamfs.storage.sizes import show_size

_BAR_WIDTH = 20
_NAMES_SHOWN = 5


def describe_status(stats: dict[str, Any], state: Path) -> list[str]:
    if "path" in stats:
        return _lines(_path_rows(stats))
    access = ", read-only" if stats["read_only"] else ""
    has_devices = any(device["name"].startswith("/") for device in stats["devices"])
    rows = [
        ("phase", stats["phase"]),
        ("volume", f"{stats['volume']} on {stats['server']}, as {stats['name']}{access}"),
        ("link", _link(stats)),
        ("pending", describe_pending(stats) if stats["pending_ops"] else "nothing"),
        *(
            ("queue", f"{name:<10}  {count(n['ops'], 'change')} ({show_size(n['bytes'])})")
            for name, n in stats["queue"].items()
        ),
        *(("sending", _transfer(transfer)) for transfer in stats["transfers"]),
        ("writing", stats["files_being_written"] and count(stats["files_being_written"], "open file")),
        ("conflicts", str(stats["conflicts"])),
        ("cache", f"{show_size(stats['cache_bytes'])} of {show_size(stats['cache_limit_bytes'])}"),
        ("pinned", stats["pinned_bytes"] and _pinned(stats)),
        *(("reads", _reads(device)) for device in stats["devices"] if device["reads"] or has_devices),
        ("prefetch", _prefetch(stats["prefetch"])),
        ("policy", ", ".join(f"{name} {value}" for name, value in stats["policy"].items())),
        ("state", state),
        *_trouble_rows(stats),
    ]
    return _lines(rows)


def warnings_in(stats: dict[str, Any]) -> list[str]:
    """The problem and the notices, each once. A mount of an earlier release has no notices."""
    return list(dict.fromkeys(filter(None, [stats["problem"], *stats.get("notices", ())])))


def describe_unused(sentences: Sequence[str]) -> list[str]:
    return _lines([("elsewhere", sentence) for sentence in sentences])


def some_names(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")


def _trouble_rows(stats: dict[str, Any]) -> list[tuple[str, object]]:
    return [("problem" if words == stats["problem"] else "notice", words) for words in warnings_in(stats)]


def _lines(rows: Sequence[tuple[str, object]]) -> list[str]:
    return [f"{name:<10} {value}" for name, value in rows if value]


def _path_rows(stats: dict[str, Any]) -> list[tuple[str, object]]:
    here = f" ({stats['files_offline']:,} of the {count(stats['files'], 'file')} known here are)"
    return [
        ("path", stats["path"]),
        (
            "offline",
            "available" if stats["available_offline"] else "not available" + here * bool(stats["files_offline"]),
        ),
        ("server", "has it" if stats["on_server"] else "does not have its latest changes yet"),
        ("pinned", "yes" if stats["pinned"] else "no"),
        ("phase", stats["phase"]),
        *_trouble_rows(stats),
    ]


def _pinned(stats: dict[str, Any]) -> str:
    missing_bytes = stats["pinned_missing_bytes"]
    return show_size(stats["pinned_bytes"]) + (f", {show_size(missing_bytes)} to fetch" if missing_bytes else "")


def _reads(device: dict[str, Any]) -> str:
    energy = "" if device["modelled_joules"] is None else f", {device['modelled_joules']:,.1f} J (modelled)"
    state = "" if device["state"] == "ready" else f"; {device['state']}"
    problem = f": {device['problem']}" if device["problem"] else ""
    return f"{device['name']}: {device['reads']:,} ({show_size(device['read_bytes'])}){energy}{state}{problem}"


def _prefetch(stats: dict[str, Any]) -> str:
    if not any(stats[name] for name in ("hits", "waiting_bytes", "wasted_bytes")):
        return ""
    used, waiting, wasted = (show_size(stats[f"{name}_bytes"]) for name in ("used", "waiting", "wasted"))
    backed_off = ", ".join(name for name, source in stats["sources"].items() if source["backed_off"])
    return (
        f"{count(stats['hits'], 'hit')}, {count(stats['misses'], 'miss', 'misses')}, "
        f"about {stats['saved_s']:.1f} s saved; {used} used, {waiting} not yet, {wasted} wasted"
    ) + (backed_off and f"; backed off from {backed_off}")


def describe_pending(stats: dict[str, Any]) -> str:
    return f"{count(stats['pending_ops'], 'change')} ({show_size(stats['pending_bytes'])})"


def _link(stats: dict[str, Any]) -> str:
    parts = [] if stats["round_trip_s"] is None else [f"{1000 * stats['round_trip_s']:.0f} ms round trip"]
    for way in ("up", "down"):
        if rate := stats[f"{way}load_bytes_per_s"]:
            parts.append(f"{show_size(rate)}/s {way}")
    return ", ".join(parts)


def _transfer(transfer: dict[str, Any]) -> str:
    share = transfer["done_bytes"] / max(transfer["size_bytes"], 1)
    bar = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-")
    left_s = transfer["left_s"]
    left = "" if left_s is None else f", {int(left_s) // 60}:{int(left_s) % 60:02} left"
    return f"[{bar}] {share:4.0%} of {show_size(transfer['size_bytes'])}{left}  {transfer['path']}"
