"""`roamfs salvage`: lists, recovers and clears what a laptop has set aside."""

import base64
import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.mount_table import Mounted
from roamfs.ops.control.mount_client import Control, is_in_use
from roamfs.ops.messages import requests
from roamfs.ops.states import state_choice
from roamfs.ops.terminal.output import command_line, count, json_result, remark, result, table
from roamfs.ops.terminal.progress import working
from roamfs.storage.cache import salvage_folder, state_folder
from roamfs.storage.errors import Invalid, RoamfsError, describe
from roamfs.storage.io import folders
from roamfs.storage.io.disk import Buffer, Disk
from roamfs.storage.salvage.data import Source
from roamfs.storage.salvage.destination import Destination
from roamfs.storage.salvage.names import CachedNames
from roamfs.storage.salvage.pack_search import PackSearch
from roamfs.storage.salvage.recovery import SalvageItem, files_of, loose_data_of
from roamfs.storage.salvage.salvage_set import SalvageSet, cached_packs
from roamfs.storage.sizes import show_size

_FETCH_TIMEOUT_S = 600  # for 4 MiB on a slow link
Report = dict[str, Any]


def salvage(path: Path | None, *, to: Path | None, only: Sequence[str], clear: bool, as_json: bool) -> None:
    state = _state_of(path)
    sets = _chosen(state, only)
    if to and to.is_relative_to(state):
        raise Invalid(f"{to} is inside the state folder; recover into a folder somewhere else")
    if clear and not to:
        _clear(state, sets)
        if as_json:
            json_result([])
        return
    with working("recovering" if to else "reading"):
        reports = _go_through(state, sets, to)
    if as_json:
        json_result(reports, 2)
    else:
        for report in reports:
            _show(report)
    if not sets:
        remark(f"Nothing is set aside in {state}.")
        return
    _expect_complete(reports, state, recovered=bool(to))
    command = command_line("salvage", path or state, *(word for name in only for word in ("--set", name)))
    if not to:
        remark(f"To recover the files: {command} --to FOLDER")
        return
    remark(f"Recovered {count(sum(len(report['files']) for report in reports), 'file')} into {to}.")
    if any(report["damaged_journal_bytes"] for report in reports):
        remark("Part of the journal is damaged, so a file may be absent, or older than you last saved it.")
    if any(report["changes"] for report in reports):
        remark("Changes other than content are only listed; make them again where they are missing.")
    if clear:
        _clear(state, sets)
    else:
        remark(f"Once you have what you need: {command} --clear")


def _state_of(path: Path | None) -> Path:
    mounted = mount_table.holding(path or mount_table.resolve(Path.cwd()))
    if mounted:
        return mounted.state
    if path is None:
        mounts = mount_table.mounts()
        if len(mounts) != 1:
            raise Invalid(f"there are {count(len(mounts), 'roamfs mount')}; name a mount, or a state folder")
        return mounts[0].state
    if folders.kind_of(path) != "laptop state":
        state = state_choice.last_at(path)
        if state:
            return state
    if not folders.has_format(path, "laptop state", state_folder.FORMAT):
        raise Invalid(f"{path} is not a roamfs mount, nor a state folder; check the path")
    return path


def _chosen(state: Path, only: Sequence[str]) -> list[Path]:
    sets = salvage_folder.sets_in(state)
    for name in only:
        if name not in (path.name for path in sets):
            raise Invalid(f"{state} has no set called {name!r}; `{command_line('salvage', state)}` lists them")
    return [path for path in sets if not only or path.name in only]


def _go_through(state: Path, sets: list[Path], to: Path | None) -> list[Report]:
    if not sets:
        return []
    laptop = [PackSearch(state / "journal"), *cached_packs(state / "cache")]
    destination = Destination(Disk(), to) if to else None
    reports = []
    with contextlib.ExitStack() as closing:
        names = closing.enter_context(contextlib.closing(CachedNames(state / "cache")))
        opened = [SalvageSet(path, names.find) for path in sets]
        elsewhere: list[Source] = [search.read for search in laptop]
        if to and is_in_use(state):  # a listing must not download anything
            point = next((mounted.point for mounted in mount_table.mounts() if mounted.state == state), state)
            elsewhere.append(_RunningMount(closing.enter_context(Control(Mounted(point, state)))).read)
        for kept in opened:
            sources = [kept.read, *(other.read for other in opened if other is not kept), *elsewhere]
            reports.append(_report(kept, sources, destination))
    if destination:
        destination.sync()
    return reports


class _RunningMount:
    """A source of chunks: the mount's devices, and its server."""

    def __init__(self, control: Control) -> None:
        self._control: Control | None = control

    def read(self, wanted: Sequence[bytes]) -> dict[bytes, Buffer]:
        if self._control is None:
            return {}
        try:
            answer = self._control.ask(requests.ReadChunks([chunk.hex() for chunk in wanted]), _FETCH_TIMEOUT_S)
        except OSError as error:
            self._control = None
            remark(f"Nothing more is asked of the server: {describe(error)}.")
            return {}
        return {bytes.fromhex(chunk): base64.b64decode(data) for chunk, data in answer.items()}


def _report(kept: SalvageSet, sources: list[Source], to: Destination | None) -> Report:
    return {
        "name": kept.path.name,
        "kind": "cache" if kept.is_cache else "journal",
        "files": list(map(_plain, files_of(kept, sources, to))),
        "unnamed_data": list(map(_plain, loose_data_of(kept, to))),
        "changes": [dataclasses.asdict(change) | {"path": os.fsdecode(change.path)} for change in kept.changes],
        "names_only": kept.names_only,
        "damaged_journal_bytes": kept.damaged_journal_bytes,
        "problems": kept.problems(),
    }


def _plain(finding: SalvageItem) -> Report:
    return dataclasses.asdict(finding) | {"recovered_to": finding.recovered_to and str(finding.recovered_to)}


def _show(report: Report) -> None:
    result(f"{report['name']}:")
    rows = [(f"  {file['state']}", _file_words(file)) for file in report["files"]]
    rows += [("  data", _file_words(file)) for file in report["unnamed_data"]]
    for change in report["changes"]:
        rows.append((f"  {change['action']}", " ".join(filter(None, (change["path"], change["detail"])))))
    if report["names_only"]:
        rows.append(("  uncached", f"{count(report['names_only'], 'file')} whose content was not on this laptop"))
    if report["damaged_journal_bytes"]:
        rows.append(("  damaged", f"{show_size(report['damaged_journal_bytes'])} of journal, with unknown changes"))
    rows += [("  unreadable", problem) for problem in report["problems"]]
    table(rows or [("  empty", "no unsent change is left in it")])


def _file_words(file: Report) -> str:
    if file["problem"]:
        amount = file["problem"]
    elif file["missing_bytes"]:
        amount = f"{show_size(file['missing_bytes'])} of {show_size(file['size_bytes'])} missing"
    elif file["state"] == "lost":
        amount = "nothing says what it held"
    else:
        amount = show_size(file["size_bytes"])
    where = f" -> {file['recovered_to']}" if file["recovered_to"] else ""
    return f"{file['path']} ({amount}){where}"


def _expect_complete(reports: list[Report], state: Path, *, recovered: bool) -> None:
    findings = [file for report in reports for file in (*report["files"], *report["unnamed_data"])]
    problems = [problem for report in reports for problem in report["problems"]]
    problems += [file["problem"] for file in findings if file["problem"]]
    if problems:
        raise RoamfsError(f"not all could be read or written ({problems[0]}); see to that, and run it again")
    incomplete = sum(file["state"] in ("partial", "lost") for file in findings)
    if incomplete and recovered:
        when = "if it was out of reach, run this again" if is_in_use(state) else "mount, and run this again"
        raise RoamfsError(
            f"{count(incomplete, 'file')} could not be recovered whole, and any part that was ends in .partial, "
            f"with zeros for what is missing; the server may have the rest, so {when}"
        )


def _clear(state: Path, sets: list[Path]) -> None:
    salvage_folder.clear(Disk(), state, sets)
    remark(f"Deleted {count(len(sets), 'set')} from {state / 'salvage'}.")
