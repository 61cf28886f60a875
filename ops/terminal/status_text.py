"""A mount's status, in words."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from roamfs.ops.terminal.output import count
from roamfs.storage.sizes import show_size

_BAR_WIDTH = 20
_NAMES_SHOWN = 5


def describe_status(figures: dict[str, Any], state: Path) -> list[str]:
    if "path" in figures:
        return _lines(_path_rows(figures))
    access = ", read-only" if figures["read_only"] else ""
    has_devices = any(device["name"].startswith("/") for device in figures["devices"])
    rows = [
        ("phase", figures["phase"]),
        ("volume", f"{figures['volume']} on {figures['server']}, as {figures['name']}{access}"),
        ("link", _link(figures)),
        ("pending", describe_pending(figures) if figures["pending_ops"] else "nothing"),
        *(
            ("queue", f"{name:<10}  {count(n['ops'], 'change')} ({show_size(n['bytes'])})")
            for name, n in figures["queue"].items()
        ),
        *(("sending", _transfer(transfer)) for transfer in figures["transfers"]),
        ("writing", figures["files_being_written"] and count(figures["files_being_written"], "open file")),
        ("conflicts", str(figures["conflicts"])),
        ("cache", f"{show_size(figures['cache_bytes'])} of {show_size(figures['cache_limit_bytes'])}"),
        ("pinned", figures["pinned_bytes"] and _pinned(figures)),
        *(("reads", _reads(device)) for device in figures["devices"] if device["reads"] or has_devices),
        ("prefetch", _prefetch(figures["prefetch"])),
        ("policy", ", ".join(f"{name} {value}" for name, value in figures["policy"].items())),
        ("state", state),
        *_trouble_rows(figures),
    ]
    return _lines(rows)


def warnings_in(figures: dict[str, Any]) -> list[str]:
    """The problem and the notices, each once. A mount of an earlier release has no notices."""
    return list(dict.fromkeys(filter(None, [figures["problem"], *figures.get("notices", ())])))


def describe_unused(sentences: Sequence[str]) -> list[str]:
    return _lines([("elsewhere", sentence) for sentence in sentences])


def some_names(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")


def _trouble_rows(figures: dict[str, Any]) -> list[tuple[str, object]]:
    return [("problem" if words == figures["problem"] else "notice", words) for words in warnings_in(figures)]


def _lines(rows: Sequence[tuple[str, object]]) -> list[str]:
    return [f"{name:<10} {value}" for name, value in rows if value]


def _path_rows(figures: dict[str, Any]) -> list[tuple[str, object]]:
    here = f" ({figures['files_offline']:,} of the {count(figures['files'], 'file')} known here are)"
    return [
        ("path", figures["path"]),
        (
            "offline",
            "available" if figures["available_offline"] else "not available" + here * bool(figures["files_offline"]),
        ),
        ("server", "has it" if figures["on_server"] else "does not have its latest changes yet"),
        ("pinned", "yes" if figures["pinned"] else "no"),
        ("phase", figures["phase"]),
        *_trouble_rows(figures),
    ]


def _pinned(figures: dict[str, Any]) -> str:
    missing_bytes = figures["pinned_missing_bytes"]
    return show_size(figures["pinned_bytes"]) + (f", {show_size(missing_bytes)} to fetch" if missing_bytes else "")


def _reads(device: dict[str, Any]) -> str:
    energy = "" if device["modelled_joules"] is None else f", {device['modelled_joules']:,.1f} J (modelled)"
    state = "" if device["state"] == "ready" else f"; {device['state']}"
    problem = f": {device['problem']}" if device["problem"] else ""
    return f"{device['name']}: {device['reads']:,} ({show_size(device['read_bytes'])}){energy}{state}{problem}"


def _prefetch(figures: dict[str, Any]) -> str:
    if not any(figures[name] for name in ("hits", "waiting_bytes", "wasted_bytes")):
        return ""
    used, waiting, wasted = (show_size(figures[f"{name}_bytes"]) for name in ("used", "waiting", "wasted"))
    backed_off = ", ".join(name for name, source in figures["sources"].items() if source["backed_off"])
    return (
        f"{count(figures['hits'], 'hit')}, {count(figures['misses'], 'miss', 'misses')}, "
        f"about {figures['saved_s']:.1f} s saved; {used} used, {waiting} not yet, {wasted} wasted"
    ) + (backed_off and f"; backed off from {backed_off}")


def describe_pending(figures: dict[str, Any]) -> str:
    return f"{count(figures['pending_ops'], 'change')} ({show_size(figures['pending_bytes'])})"


def _link(figures: dict[str, Any]) -> str:
    parts = [] if figures["round_trip_s"] is None else [f"{1000 * figures['round_trip_s']:.0f} ms round trip"]
    for way in ("up", "down"):
        if rate := figures[f"{way}load_bytes_per_s"]:
            parts.append(f"{show_size(rate)}/s {way}")
    return ", ".join(parts)


def _transfer(transfer: dict[str, Any]) -> str:
    share = transfer["done_bytes"] / max(transfer["size_bytes"], 1)
    bar, left_s = ("#" * round(share * _BAR_WIDTH)).ljust(_BAR_WIDTH, "-"), transfer["left_s"]
    left = "" if left_s is None else f", {int(left_s) // 60}:{int(left_s) % 60:02} left"
    return f"[{bar}] {share:4.0%} of {show_size(transfer['size_bytes'])}{left}  {transfer['path']}"
