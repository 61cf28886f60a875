"""What Tab offers for each kind of value.

A shell that lists a stuck mount hangs for good. So paths are left to the shell only where every mount answers.
"""

import os
import shlex
from collections.abc import Callable

from click.shell_completion import CompletionItem

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.cli.values import parse_path
from roamfs.ops.control.mount_client import Control
from roamfs.ops.messages.requests import Ping

Offer = Callable[[str], list[CompletionItem]]  # for what has been typed of a word
_TIMEOUT_S = 0.5


def words(*choices: str) -> Offer:
    return lambda typed: [CompletionItem(choice) for choice in choices if choice.startswith(typed)]


def paths(typed: str) -> list[CompletionItem]:
    return _in_folder(typed, "file")


def folders(typed: str) -> list[CompletionItem]:
    return _in_folder(typed, "dir")


def profiles(typed: str) -> list[CompletionItem]:
    from roamfs.storage.devices.profiles import SHIPPED

    return words(*SHIPPED)(typed) or paths(typed)


def experiments(typed: str) -> list[CompletionItem]:
    if "/" in typed or "." in typed:  # spares the import
        return paths(typed)
    from roamfs.experiments.catalogue import EXPERIMENTS

    return words("all", *EXPERIMENTS)(typed) or paths(typed)


def _in_folder(typed: str, kind: str) -> list[CompletionItem]:
    head, start = os.path.split(os.path.expanduser(typed))  # noqa: PTH111 - Path's drops a last slash
    try:
        folder = parse_path(head or ".")
        around = mount_table.holding(folder)
        if around and not _answers(around):
            return []
        if all(_answers(mounted) for mounted in mount_table.mounts() if mounted.point.parent == folder):
            return [CompletionItem(typed, kind)]
        names = sorted(path.name for path in folder.iterdir())  # which looks at none of them
    except OSError:
        return []
    found = (os.path.join(head, name) for name in names if name.startswith(start))  # noqa: PTH118 - as it was typed
    return [CompletionItem(path) for path in found if shlex.quote(path) == path]  # bash would not quote the others


def _answers(mounted: Mounted) -> bool:
    try:
        with Control(mounted) as control:
            control.ask(Ping(), _TIMEOUT_S)
    except OSError:
        return False
    return True
