"""Signs of life during long work, on a terminal only."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.control.mount_client import Control
from roamfs.ops.terminal.output import count, remark, visible
from roamfs.storage.sizes import show_size

if TYPE_CHECKING:
    from rich.text import Text


@contextlib.contextmanager
def watching(mounted: Mounted, describe: Callable[[dict[str, Any]], str]) -> Iterator[None]:
    """Keeps one line up to date from the mount's status."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.live import Live

    with Control(mounted) as control:

        def line() -> "Text":
            try:
                stats = control.ask("status")
            except OSError:
                return _text("")
            return _text(f"{stats['phase']}: {describe(stats)}")

        with Live(console=Console(stderr=True), get_renderable=line, transient=True, refresh_per_second=2):
            yield


def working(words: str) -> contextlib.AbstractContextManager[object]:
    if not sys.stderr.isatty():
        return contextlib.nullcontext()
    from rich.console import Console

    return Console(stderr=True).status(_text(words))


@contextlib.contextmanager
def bars(totals: Mapping[str, int]) -> Iterator[Callable[[str], None]]:
    """Gives what counts one more as done. Off a terminal, a line says when each is complete."""
    from rich import progress
    from rich.console import Console

    def advance(name: str) -> None:
        shown.advance(tasks[name])
        if shown.disable and shown.tasks[tasks[name]].finished:
            remark(f"{name}: {count(totals[name], 'trial')} done")

    label = progress.TextColumn("{task.description}", markup=False)
    columns = label, progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as shown:
        tasks = {name: shown.add_task(visible(name), total=total) for name, total in totals.items()}
        yield advance


class Counted:
    def __init__(self, words: str, status: Any) -> None:
        self.size_bytes = 0
        self._words = words
        self._status = status

    def add(self, size_bytes: int) -> None:
        self.size_bytes += size_bytes
        if self._status:
            self._status.update(_text(f"{self._words}: {show_size(self.size_bytes)}"))


@contextlib.contextmanager
def counting(words: str) -> Iterator[Counted]:
    with working(words) as status:
        yield Counted(words, status)


def _text(words: str) -> "Text":
    """Rich would read a string as markup."""
    from rich.text import Text

    return Text(visible(words))
