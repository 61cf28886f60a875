"""Turns the output of `strace -f` into a trace, by following each process's descriptors and working directory."""

import os
import posixpath
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from roamfs.experiments.workloads.strace_lines import QUOTED, SHOWN, SystemCall, read_log
from roamfs.storage.access.traces import MOST_STEPS, Call, Step, can_hold
from roamfs.storage.errors import Invalid
from roamfs.storage.limits import FILE_BYTES, NAME_BYTES

_USUAL_BYTES = 4096
_ANCESTORS = 5
_LOOK_BACK = 100
_PATH_BYTES = 4096
_NOT_FILES = b"/proc/", b"/sys/", b"/dev/"
_FORKS = {"clone", "clone3", "fork", "vfork"}
_OPENS = {"open", "openat", "openat2", "creat"}
_READS = {"read", "readv", "pread64", "preadv"}
_WRITES = {"write", "writev", "pwrite64", "pwritev", "ftruncate", "fallocate"}
_COPIES = {"copy_file_range": 1, "sendfile": 0, "sendfile64": 0}  # with which of its descriptors is written
_STATS = {"stat", "lstat", "fstat", "stat64", "lstat64", "fstat64", "newfstatat", "fstatat64", "statx"}
_NAMING: dict[str, Call] = {"execve": "read", "mkdir": "mkdir", "mkdirat": "mkdir"}
_NAMING |= {"unlink": "remove", "unlinkat": "remove", "rmdir": "remove"}
_NAMING |= {"rename": "rename", "renameat": "rename", "renameat2": "rename"}
_OTHERS = {"link", "linkat", "lseek", "close", "dup", "dup2", "dup3", "fcntl", "chdir", "fchdir"}
_PATH = re.compile(rf"(?:(AT_FDCWD|[0-9]{{1,9}}){SHOWN}, )?{QUOTED}")
_DESCRIPTOR = re.compile(rf"(?:^|, )([0-9]{{1,9}}){SHOWN}(?=,|$)")
_ESCAPES = re.compile(rb'(?:\\(?:x[0-9a-f]{2}|[0-3][0-7]{2}|[0-7]{1,2}(?![0-7])|[\\"fnrtv]))+')
_SIZE = re.compile(r"\bstx?_size=([0-9]{1,16})")
_KIND = re.compile(r"\bstx?_mode=S_IF([A-Z]+)")


@dataclass(slots=True)
class _Use:
    """It becomes a step once the whole trace has had its say about the size."""

    call: Call
    path: bytes
    time_s: float
    program: tuple[int, ...]
    kind: str | None = None  # as in S_IFREG
    to: bytes = b""
    flags: str = ""
    stated_bytes: int | None = None
    read_bytes: int = 0
    written_bytes: int | None = None  # how far
    position: int = 0
    source: bytes = b""  # of a link

    def note_write(self, call: SystemCall) -> None:
        numbers = [int(word) for word in call.arguments.split(", ")[1:] if word.isdecimal() and len(word) < 17] or [0]
        if call.name == "ftruncate":
            self.written_bytes = numbers[-1]
            self.flags = "O_TRUNC"
            return
        if call.name == "fallocate":
            end = sum(numbers[-2:])
        elif call.name.startswith("pwrite"):
            end = numbers[-1] + call.result
        else:
            end = self.position + call.result
            self.position = end
        self.written_bytes = max(self.written_bytes or 0, end)


@dataclass
class _Process:
    program: tuple[int, ...]
    folder: list[bytes]  # the working directory, in a box that threads share
    descriptors: dict[int, _Use] = field(default_factory=dict)


def read_strace(path: Path, under: Path, start: Path) -> tuple[list[Step], list[str]]:
    """What was done under a folder, by a command that began in `start`; and what the user should be warned of."""
    moving = _READS | _WRITES
    log = read_log(path, _FORKS | _OPENS | moving | _STATS | _OTHERS | _NAMING.keys() | _COPIES.keys(), moving)
    if any(call.name == "openat" and call.arguments.startswith("-100") for call in log.calls):
        raise Invalid(f"{path} has numbers for flags; run strace again without -X")
    follower = _Follower(log.calls, os.fsencode(start))
    for call in log.calls:
        follower.take(call)
    shows_writes = any(call.name in _WRITES or call.name in _COPIES for call in log.calls)
    prefix = os.fsencode(under).rstrip(b"/") + b"/"
    steps = list(filter(can_hold, _steps(follower.uses, prefix, shows_writes=shows_writes)))
    if not any(step.path for step in steps):
        raise Invalid(f"{path} shows no use of a file under {under}; name the right folder with --under")
    if len(steps) > MOST_STEPS:
        raise Invalid(f"{path} makes over {MOST_STEPS:,} steps; cut it short, or name a smaller folder with --under")
    warnings = []
    if log.skipped:
        warnings += [
            f"Skipped lines that strace did not write whole: {len(log.skipped):,}, from line {log.skipped[0]}."
        ]
    if follower.orphans > 1 and not any(call.result_path for call in log.calls):
        warnings += ["The log does not show who started some processes, so their paths may be wrong; give strace -y."]
    return steps, warnings


class _Follower:
    def __init__(self, calls: list[SystemCall], start: bytes) -> None:
        self.uses: list[_Use] = []
        self.orphans = 0  # processes with no known parent, of which the first is one
        # A child's first calls can come before its parent's fork has returned.
        self._forks = {call.result: call for call in calls if call.name in _FORKS and call.result}
        self._start = start
        self._processes = dict[int, _Process]()
        self._last_calls = {call.pid: call for call in calls}

    def take(self, call: SystemCall) -> None:
        process = self._process(call.pid)
        name = call.name
        used = [process.descriptors.get(int(fd)) for fd, _ in _DESCRIPTOR.findall(call.arguments)[:2]] + [None] * 2
        if name in _FORKS:
            if call.result in self._last_calls:
                self._process(call.result)
        elif name in _OPENS:
            self._open(process, call)
        elif name in _READS and used[0]:
            used[0].read_bytes += call.result
            used[0].position += call.result * (not name.startswith("p") and "O_APPEND" not in used[0].flags)
        elif (name in _WRITES or name in _COPIES) and (use := used[_COPIES.get(name, 0)]):
            use.note_write(call)
        elif name == "lseek" and used[0] and "O_APPEND" not in used[0].flags:
            used[0].position = call.result
        elif name in ("link", "linkat") and len(paths := self._paths(process, call)) == 2:
            self.uses.append(_Use("write", paths[1], call.time_s, process.program, source=paths[0]))
        elif name in _STATS:
            self._stat(process, call, used[0])
        elif name in _NAMING and (paths := self._paths(process, call)):
            kind = "DIR" if name in ("mkdir", "mkdirat", "rmdir") or "AT_REMOVEDIR" in call.arguments else None
            to = paths[-1] if _NAMING[name] == "rename" else b""
            use = _Use(call=_NAMING[name], path=paths[0], time_s=call.time_s, program=process.program, kind=kind, to=to)
            if link := use.call == "remove" and self._link_from(use.path):  # git's way to rename
                link.to = link.path
                link.call = "rename"
                link.path = use.path
                link.source = b""
            else:
                self.uses.append(use)
        elif name == "close" and (closed := _DESCRIPTOR.match(call.arguments)):
            process.descriptors.pop(int(closed[1]), None)
        elif name.startswith("dup") or "F_DUPFD" in call.arguments:
            process.descriptors.pop(call.result, None)
            process.descriptors |= {call.result: used[0]} if used[0] else {}
        elif name in ("chdir", "fchdir"):
            process.folder[:] = self._paths(process, call)[:1] or [used[0].path if used[0] else process.folder[0]]
        if call.pid and call is self._last_calls[call.pid]:  # a big build would keep a table for every process
            self._processes[call.pid] = replace(process, descriptors={})

    def _link_from(self, path: bytes) -> _Use | None:
        last = next((use for use in reversed(self.uses[-_LOOK_BACK:]) if path in (use.path, use.source)), None)
        return last if last and last.source == path else None

    def _process(self, pid: int) -> _Process:
        line = [pid]
        seen = {pid}
        while line[-1] not in self._processes and line[-1] in self._forks and self._forks[line[-1]].pid not in seen:
            line.append(self._forks[line[-1]].pid)
            seen.add(line[-1])
        if line[-1] not in self._processes:
            first = self._processes.get(0) if 0 in self._last_calls else None
            self.orphans += not first
            self._processes[line[-1]] = first or _Process((line[-1],), [self._start])
        for child in reversed(line[:-1]):
            parent = self._processes[self._forks[child].pid]
            flags = self._forks[child].arguments
            self._processes[child] = _Process(
                parent.program if "CLONE_THREAD" in flags else (child, *parent.program[:_ANCESTORS]),
                parent.folder if "CLONE_FS" in flags else list(parent.folder),
                parent.descriptors if "CLONE_FILES" in flags else dict(parent.descriptors),
            )
        return self._processes[pid]

    def _open(self, process: _Process, call: SystemCall) -> None:
        paths = [_unescaped(call.result_path)] if call.result_path else self._paths(process, call)
        flags = "O_WRONLY|O_CREAT|O_TRUNC" if call.name == "creat" else call.arguments.rpartition('"')[2]
        process.descriptors.pop(call.result, None)
        if paths and "O_TMPFILE" not in flags:
            kind = "DIR" if "O_DIRECTORY" in flags else None
            use = _Use(call="read", path=paths[0], time_s=call.time_s, program=process.program, kind=kind, flags=flags)
            process.descriptors[call.result] = use
            self.uses += [] if "O_PATH" in flags else [use]

    def _stat(self, process: _Process, call: SystemCall, use: _Use | None) -> None:
        named = _PATH.search(call.arguments)
        if named and named[3]:
            paths = self._paths(process, call)
            if not paths:
                return
            use = _Use("stat", paths[0], call.time_s, process.program)
            self.uses.append(use)
        if use and use.written_bytes is None:
            figures = call.arguments.rpartition('"')[2]
            kind = _KIND.search(figures)
            use.kind = kind[1] if kind else use.kind
            size = _SIZE.search(figures)
            use.stated_bytes = int(size[1]) if size else use.stated_bytes

    def _paths(self, process: _Process, call: SystemCall) -> list[bytes]:
        found = []
        for descriptor, shown, name in _PATH.findall(call.arguments)[
            : 2 if call.name.startswith(("rename", "link")) else 1
        ]:
            base = process.descriptors.get(int(descriptor)) if descriptor.isdecimal() else None
            if shown:
                folder = _unescaped(shown)
            elif base:
                folder = base.path
            elif descriptor.isdecimal():
                folder = b""
            else:
                folder = process.folder[0]
            if len(folder) > _PATH_BYTES:
                return []
            if descriptor == "AT_FDCWD":
                process.folder[0] = folder
            path = posixpath.normpath(posixpath.join(folder, _unescaped(name)))
            if not path.startswith(b"/"):
                return []
            found.append(b"/" + path.lstrip(b"/"))
        return found


def _steps(uses: list[_Use], prefix: bytes, *, shows_writes: bool) -> Iterator[Step]:
    def inside(path: bytes) -> bytes | None:
        is_fit = b"\0" not in path and all(len(name) <= NAME_BYTES and name != b".." for name in path.split(b"/"))
        is_file = prefix.startswith(_NOT_FILES) or not (path + b"/").startswith(_NOT_FILES)
        return path[len(prefix) :] if (path + b"/").startswith(prefix) and is_fit and is_file else None

    known: dict[bytes, int | None] = {}
    last_s = None
    for use in uses:
        path = inside(use.path)
        to = inside(use.to) if use.to else b""
        call = use.call
        if (path is None and not to) or use.kind not in (None, "REG", "DIR"):
            continue
        size_bytes = _size_before(use, known) if path != b"" else None
        is_new = "O_TRUNC" in use.flags or "O_EXCL" in use.flags
        if size_bytes is not None and (is_new or use.written_bytes is not None or "O_WRONLY" in use.flags):
            call = "write"
            written_bytes = use.written_bytes or 0
            before_bytes = 0 if is_new else known.get(use.path) or use.stated_bytes or 0
            is_unknown = not is_new and use.path not in known and use.stated_bytes is None
            if is_unknown and shows_writes:
                size_bytes = max(_size_on_disk(use.path, 0) or 0, written_bytes)
            elif shows_writes:
                size_bytes = (
                    before_bytes + written_bytes if "O_APPEND" in use.flags else max(before_bytes, written_bytes)
                )
            else:
                size_bytes = _size_on_disk(use.path, _USUAL_BYTES) or 0
        elif call == "read" and size_bytes is None:
            call = "list"
        size_bytes = size_bytes and min(size_bytes, FILE_BYTES)
        known[use.to or use.path] = size_bytes
        if path is None or to is None:  # moved in or out
            if to is None:
                call = "remove"
            elif size_bytes is None:
                call = "mkdir"
            else:
                call = "write"
            path = path or to
            to = b""
        if path or call in ("list", "stat"):
            yield Step(
                call=call,
                path=path or b"",
                size_bytes=size_bytes,
                pause_s=max(use.time_s - (last_s or use.time_s), 0),
                program=use.program,
                to=to,
            )
            last_s = use.time_s


def _size_before(use: _Use, known: dict[bytes, int | None]) -> int | None:
    """None for a directory. What the trace says comes first, then what is on this machine now."""
    if use.kind == "DIR":
        return None
    if use.source:
        return known.get(use.source) or _size_on_disk(use.path, _USUAL_BYTES)
    if use.stated_bytes is not None or use.written_bytes is not None or "O_CREAT" in use.flags:
        return use.stated_bytes or known.get(use.path) or 0
    return known[use.path] if use.path in known else _size_on_disk(use.path, use.read_bytes or _USUAL_BYTES)


def _size_on_disk(path: bytes, otherwise: int) -> int | None:
    try:
        status = os.stat(path)  # noqa: PTH116 - bytes
    except (OSError, ValueError):
        return otherwise
    return None if stat.S_ISDIR(status.st_mode) else status.st_size


def _unescaped(text: str) -> bytes:
    try:
        return _ESCAPES.sub(lambda run: run[0].decode("unicode_escape").encode("latin-1"), os.fsencode(text))
    except UnicodeError:
        return text.encode(errors="replace")
