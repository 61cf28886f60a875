"""Shows how a mount is getting on while a command waits for it."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.control.mount_client import Control
from roamfs.ops.messages.replies import MountStatus
from roamfs.ops.messages.requests import GetStatus
from roamfs.ops.terminal.progress import live_line


@contextlib.contextmanager
def watching(mounted: Mounted, describe: Callable[[MountStatus], str]) -> Iterator[None]:
    """Keeps one line up to date from the mount's status, on a terminal only."""

    def line() -> str:
        try:
            stats = control.ask(GetStatus())
        except OSError:
            return ""
        return f"{stats.phase}: {describe(stats)}"

    if not sys.stderr.isatty():
        yield
        return
    with Control(mounted) as control, live_line(line):
        yield
