"""Signs of life during long work, on a terminal only."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from roamfs.ops.terminal.output import count, remark, visible
from roamfs.storage.sizes import show_size

if TYPE_CHECKING:
    from rich.status import Status
    from rich.text import Text


def live_line(words: Callable[[], str]) -> contextlib.AbstractContextManager[object]:
    """For a terminal. `words` is called twice a second, from another thread."""
    from rich.console import Console
    from rich.live import Live

    console = Console(stderr=True)
    return Live(console=console, get_renderable=lambda: _text(words()), transient=True, refresh_per_second=2)


def working(words: str) -> "contextlib.AbstractContextManager[Status | None]":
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


@contextlib.contextmanager
def counting(words: str) -> Iterator[Callable[[int], None]]:
    """As `working`, with a running total. Gives what adds a number of bytes to that."""
    total_bytes = 0

    def add(size_bytes: int) -> None:
        nonlocal total_bytes
        total_bytes += size_bytes
        if status:
            status.update(_text(f"{words}: {show_size(total_bytes)}"))

    with working(words) as status:
        yield add


def _text(words: str) -> "Text":
    """Rich would read a string as markup."""
    from rich.text import Text

    return Text(visible(words))
