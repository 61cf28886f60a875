"""How a command ends when it fails: with one sentence, and status 1, or 2 for wrong usage."""

import contextlib
import errno
import os
import sys
import traceback
from collections.abc import Iterator, Mapping

import click

from roamfs.ops.terminal.output import complain, remark
from roamfs.storage.errors import RoamfsError, describe

_NEXT_STEPS = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path",
    errno.EISDIR: "name a file",
    errno.EEXIST: "choose another name",
    errno.ENAMETOOLONG: "choose a shorter name",
    errno.EACCES: "check its owner and its mode",
    errno.EPERM: "check its owner and its mode",
    errno.EROFS: "name a place that can be written",
    errno.ENOSPC: "free some space, and run it again",
    errno.EDQUOT: "free some space, and run it again",
    errno.ENOTCONN: "if that is a dead mount, clear it with `roamfs unmount`",
}


@contextlib.contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        if error.ctx:
            remark(*error.ctx.get_usage().split("\n"))
        complain(_usage_sentence(error))
        sys.exit(2)
    except click.Abort:
        complain("interrupted")
        sys.exit(1)
    except OSError as error:
        complain(with_next_step(error))
        _forget_unwritten()
        sys.exit(1)
    except Exception as error:
        if os.environ.get("ROAMFS_LOG_LEVEL") == "debug":
            remark(*traceback.format_exc().rstrip().split("\n"))
        complain(f"{internal_error(error)}; run it again with ROAMFS_LOG_LEVEL=debug, and report what it prints")
        sys.exit(1)


def with_next_step(error: OSError) -> str:
    """Our own errors have one. The system's do not."""
    if isinstance(error, RoamfsError):
        return error.message
    return f"{describe(error)}; {_NEXT_STEPS.get(error.errno or 0, 'see to that, and run it again')}"


def internal_error(error: Exception) -> str:
    return f"an internal error stopped it ({type(error).__name__}: {error})"


def _usage_sentence(error: click.UsageError) -> str:
    """Click's own sentences have a capital, sometimes a list on lines of its own, and mostly no next step."""
    words = error.format_message()
    if not words[:1].isupper():
        return words
    words = words[0].lower() + words[1:].replace("\n\t", " ").replace(". Did", "; did").replace(". (Did", " (did")
    words = words.replace(". Choose from:", "; choose from").rstrip(".")
    where = f"{error.ctx.command_path} --help" if error.ctx else "--help"
    return words if ";" in words else f"{words}; see `{where}`"


def _forget_unwritten() -> None:
    """If standard output is what failed, Python would try it again at exit, and complain in its own way."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def raise_last(causes: Mapping[str, str]) -> None:
    """For work on several volumes: one line for each that failed, the last of which ends the command."""
    lines = [f"{name}: {cause}" for name, cause in causes.items()]
    for line in lines[:-1]:
        complain(line)
    if lines:
        raise RoamfsError(lines[-1])
