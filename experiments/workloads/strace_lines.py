"""Reads the system calls out of strace's output, whatever its flags for times, process ids and descriptors."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from roamfs.storage.errors import Invalid
from roamfs.storage.io.text_files import numbered_lines

_MOST_CALLS = 3_000_000
_DAY_S = 86_400
# Each pattern stops at the next `<`, quote or space that could start it again, so a line takes linear time.
SHOWN = r"(?:<([^<]*?(?:<[^<>]*>)?)>)?"  # what -y says of a descriptor; strace escapes a `<` in a path
QUOTED = r'(?<!\\)"((?:[^"\\]|\\.)*+)"'
_START = re.compile(
    r"(?:\[pid +([0-9]{1,9})(?:<[^>]*>)?\] |([0-9]{1,9})(?:<[^>]*>)? )? *"
    r"(?:([0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]{1,9})?|[0-9]{1,12}\.[0-9]{1,9}|[0-9]{10}) )?"
    r"(?:\(\+ *[0-9.]+\) )?(?:\[ *[0-9a-f?]+\] ){0,2}"
)
_CALL = re.compile(r"([a-z_][a-z0-9_]*)\(|<\.\.\. ([a-z_][a-z0-9_]*) resumed> ?")
_RESULT = re.compile(rf"(.*)\) += (-?[0-9]{{1,19}}|0x[0-9a-f]+|\?){SHOWN}(?:\(deleted\))?(?: .*)?", re.DOTALL)
_UNFINISHED = re.compile(r" ?<(?:unfinished|detached|pid changed to [0-9]+) \.\.\.>$")
_NOTICE = re.compile(r"(?:(?<!\S)\S*/)?strace: Process [0-9]+ (?:at|de)tached[a-z0-9 ]*$")
_REMARK = ("+++ ", "--- ", "[ Process ", "strace: ", " > ", "> ", "| ")
_DATA = re.compile(QUOTED)


class SystemCall(NamedTuple):
    """One that succeeded."""

    pid: int  # 0 if the line does not say
    time_s: float
    name: str
    arguments: str
    result: int
    result_path: str | None  # from -y


@dataclass
class Log:
    calls: list[SystemCall] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)  # the numbers of lines that are not strace's


class _Clock:
    """Times are of the day, of the epoch, or since the line before, in which case the first is zero."""

    def __init__(self) -> None:
        self._now_s = 0.0
        self._is_relative = False
        self._has_started = False

    def read(self, stamp: str | None) -> float:
        if stamp:
            time_s = sum(float(part) * 60**power for power, part in enumerate(reversed(stamp.split(":"))))
            self._is_relative |= not self._has_started and not time_s and ":" not in stamp
            if ":" in stamp and self._has_started:
                time_s += _DAY_S * round((self._now_s - time_s) / _DAY_S)
            self._now_s = time_s + self._now_s * self._is_relative
            self._has_started = True
        return self._now_s


def read_log(path: Path, wanted: Collection[str], without_data: Collection[str]) -> Log:
    log = Log()
    clock = _Clock()
    interrupted = list[str]()
    is_strace = False
    begun = defaultdict[str, dict[int, str]](dict)  # by call and process
    for number, text in numbered_lines(path, "strace output"):
        if "strace: Process " in text and (notice := _NOTICE.search(text)):  # it can land in the middle of a call
            interrupted.append(text[: notice.start()])
            continue
        line = "".join(interrupted) + text
        interrupted = []
        start = _START.match(line)
        assert start
        pid = int(start[1] or start[2] or 0)
        rest = line[start.end() :]
        call = _CALL.match(rest)
        if not call:
            if rest.startswith(_REMARK):
                clock.read(start[3])
            else:
                log.skipped.append(number)
            continue
        name = call[1] or call[2]
        time_s = clock.read(start[3])
        rest = rest[call.end() :]
        if call[2]:  # a lone process's lines have no id, so one half may lack it
            halves = begun[name]
            if pid in halves:
                owner = pid
            elif pid or 0 in halves:
                owner = 0
            else:
                owner = next(iter(halves), 0)
            if owner not in halves:
                continue
            rest = halves.pop(owner) + rest
        if unfinished := _UNFINISHED.search(rest):
            half = rest[: unfinished.start()]
            is_strace = True
            if not call[2]:  # else strace has let go of the process, and no more will come
                begun[name][pid] = half + " " * half.endswith(",")
        elif not (result := _RESULT.fullmatch(rest)):
            log.skipped.append(number)
        else:
            is_strace = True
            if name in wanted and result[2].isdecimal():
                arguments = _DATA.sub('""', result[1]) if name in without_data else result[1]
                log.calls.append(
                    SystemCall(
                        pid=pid,
                        time_s=time_s,
                        name=name,
                        arguments=arguments,
                        result=int(result[2]),
                        result_path=result[3],
                    )
                )
        if len(log.calls) + len(log.skipped) > _MOST_CALLS:
            raise Invalid(f"{path}, line {number}: that is over {_MOST_CALLS:,} calls; cut the file here")
    if not is_strace:
        place = f"{path}, line {log.skipped[0]}: this is not" if log.skipped else f"{path} holds none of"
        raise Invalid(f"{place} strace's output; make it with: strace -f -y -ttt -o FILE COMMAND")
    return log
