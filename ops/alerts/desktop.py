"""Desktop notifications, by `notify-send`, or by GLib's `gdbus` where that is not installed."""

import html
import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from roamfs.actors.client import Notice
from roamfs.ops.alerts import programs
from roamfs.ops.terminal.output import command_line, count, visible
from roamfs.storage.errors import RoamfsError, describe
from roamfs.storage.io import files
from roamfs.storage.logs import get_logger

_TIMEOUT_S = 10
_SHOWN = 3
_LONGEST_LINE = 1000
_ICON = "dialog-warning"
_SERVICE = "org.freedesktop.Notifications"
_TITLES = {"refused": "A change was refused", "damaged": "A change was damaged", "lost": "Work was lost"}
log = get_logger()


async def notify(point: Path, notices: Sequence[Notice]) -> None:
    """One notification for all of them."""
    try:
        if _has_desktop():
            await programs.run(_command(_title(notices), _body(point, notices)), _TIMEOUT_S)
    except OSError as error:
        log.info("cannot show a desktop notification", cause=describe(error))


def _has_desktop() -> bool:
    if any(map(os.environ.get, ("DBUS_SESSION_BUS_ADDRESS", "WAYLAND_DISPLAY", "DISPLAY"))):
        return True
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    return bool(runtime and files.exists(Path(runtime, "bus")))


def _title(notices: Sequence[Notice]) -> str:
    if len(notices) > 1:
        return f"roamfs: {count(len(notices), 'thing')} need your attention"
    return f"roamfs: {_TITLES.get(notices[0].kind, 'A conflict')}"


def _body(point: Path, notices: Sequence[Notice]) -> str:
    """Desktops read the body as markup, and a colleague chooses the names in it."""
    lines = [notice.message[:_LONGEST_LINE] for notice in notices[:_SHOWN]]
    if len(notices) > _SHOWN:
        lines.append(f"and {len(notices) - _SHOWN:,} more")
    command = "conflicts" if all(notice.path for notice in notices) else "status"
    lines.append(f"See: {command_line(command, point)}")
    return "\n".join(html.escape(visible(line), quote=False) for line in lines)


def _command(title: str, body: str) -> list[str]:
    if program := shutil.which("notify-send"):
        escaped = body.replace("\\", "\\\\")  # it reads C escapes
        return [program, "--app-name=roamfs", f"--icon={_ICON}", "--", title, escaped]
    if program := shutil.which("gdbus"):
        # It parses each argument, and a JSON string is also a string in its syntax.
        name, icon, title, body = (json.dumps(text, ensure_ascii=False) for text in ("roamfs", _ICON, title, body))
        target = f"--dest={_SERVICE}", "--object-path=/org/freedesktop/Notifications", f"--method={_SERVICE}.Notify"
        arguments = name, "uint32 0", icon, title, body, "@as []", "@a{sv} {}", "int32 -1"
        return [program, "call", "--session", *target, *arguments]
    raise RoamfsError("neither notify-send nor gdbus is installed; install one, or mount with --no-notify")
