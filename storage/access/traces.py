"""A trace: what programs did to whole files, one step a line. docs/experiments.md gives the format."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple, get_args
from urllib.parse import quote, unquote_to_bytes

from roamfs.storage.errors import Invalid
from roamfs.storage.io.durable import replacing
from roamfs.storage.io.text_files import numbered_lines
from roamfs.storage.limits import FILE_BYTES, NAME_BYTES

HEADER = "roamfs trace 1\n# pause (s), program and its parents, call, size (- for a folder), path, new path\n"
MOST_STEPS = 1_000_000
_LONGEST_PAUSE_S = 86_400
_DEEPEST = 200
Call = Literal["read", "write", "list", "stat", "validate", "mkdir", "remove", "rename"]
_CALLS: dict[str, Call] = {call: call for call in get_args(Call)}


class Step(NamedTuple):
    call: Call
    path: bytes  # from the volume's root
    size_bytes: int | None = None  # None for a directory
    pause_s: float = 0  # since the step before ended
    program: tuple[int, ...] = (1,)  # with those that started it
    to: bytes = b""


def line_of(step: Step) -> str:
    size = "-" if step.size_bytes is None else step.size_bytes
    program = ",".join(map(str, step.program or (0,)))
    paths = (step.path or b".", *filter(None, [step.to]))
    return f"{min(step.pause_s, _LONGEST_PAUSE_S):.6f} {program} {step.call} {size} {' '.join(map(quote, paths))}\n"


def can_hold(step: Step) -> bool:
    """Whether a trace with this step could be read back."""
    try:
        _step_of(line_of(step).split())
    except Invalid:
        return False
    return True


def write_trace(path: Path, steps: Iterable[Step]) -> None:
    with replacing(path) as file:
        file.write(HEADER.encode())
        file.writelines(line_of(step).encode() for step in steps)


def read_trace(path: Path) -> list[Step]:
    lines = _meant_lines(path)
    steps = list[Step]()
    number, first = next(lines, (1, []))
    if first[:2] != ["roamfs", "trace"]:
        raise Invalid(
            f"{path}, line {number}: a trace begins with `roamfs trace 1`; "
            "make one with `roamfs trace record`, or from strace's output with `roamfs trace import`"
        )
    if first[2:] != ["1"]:
        raise Invalid(f"{path}, line {number}: this roamfs reads traces of version 1 only; upgrade it")
    for number, words in lines:
        try:
            if len(steps) == MOST_STEPS:
                raise Invalid(f"the trace has over {MOST_STEPS:,} steps; cut it here")
            if words != first:  # as when two traces are joined
                steps.append(_step_of(words))
        except Invalid as error:
            raise Invalid(f"{path}, line {number}: {error}") from None
    if not steps:
        raise Invalid(f"{path} has no steps; record it again, while something uses the files")
    return steps


def _meant_lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    for number, line in numbered_lines(path, "trace"):
        words = line.split()
        if words and not words[0].startswith("#"):
            yield number, words


def _step_of(words: list[str]) -> Step:
    if len(words) < 5 or len(words) != 5 + (words[2] == "rename"):
        raise Invalid(
            "write a step as PAUSE PROGRAM CALL SIZE PATH, with a new path after a rename and %20 for a space"
        )
    pause, program, call, size, *paths = words
    if not re.fullmatch(r"[0-9]{1,5}(\.[0-9]{0,17})?|\.[0-9]{1,17}", pause) or float(pause) > _LONGEST_PAUSE_S:
        raise Invalid(f"{pause[:40]!r} is not a pause; give up to {_LONGEST_PAUSE_S} seconds, like 0.25")
    if not re.fullmatch("[0-9]{1,18}(,[0-9]{1,18}){0,15}", program):
        raise Invalid(f"{program[:40]!r} is not a program; give a number, and those of its parents, like 41,40")
    if call not in _CALLS:
        raise Invalid(f"{call[:40]!r} is not a call; use {', '.join(_CALLS)}")
    if size != "-" and not (re.fullmatch("[0-9]{1,16}", size) and int(size) <= FILE_BYTES):
        raise Invalid(f"{size[:40]!r} is not a size; give bytes, like 4096, or - for a folder")
    if call in (("read", "write") if size == "-" else ("list", "mkdir")):
        raise Invalid(f"{call} takes {'a size in bytes' if size == '-' else '- as its size'}")
    path, *to = map(_path_of, paths)
    if not all([path, *to]) and (size != "-" or call not in ("list", "stat", "validate")):
        raise Invalid(f"{call} cannot take the volume's root; name something in it")
    size_bytes = None if size == "-" else int(size)
    return Step(
        call=_CALLS[call],
        path=path,
        size_bytes=size_bytes,
        pause_s=float(pause),
        program=tuple(map(int, program.split(","))),
        to=b"".join(to),
    )


def _path_of(text: str) -> bytes:
    names = [name for name in unquote_to_bytes(os.fsencode(text)).split(b"/") if name not in (b"", b".")]
    if len(names) > _DEEPEST or any(name == b".." or len(name) > NAME_BYTES or b"\0" in name for name in names):
        raise Invalid(f"{text[:80]!r} is not a path in a volume; use no .., and names of up to {NAME_BYTES} bytes")
    return b"/".join(names)
