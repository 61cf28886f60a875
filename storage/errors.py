"""One error family: every error carries an errno and a sentence fit to show a person."""

import errno
import os


class RoamfsError(OSError):
    """An expected failure. Anything outside `OSError` is a bug."""

    default_errno = errno.EIO

    def __init__(self, message: str, code: int | None = None) -> None:
        self.code = code or self.default_errno
        super().__init__(self.code, message)
        self.message = message

    def __str__(self) -> str:
        return self.message

    def __reduce__(self) -> tuple[type["RoamfsError"], tuple[str, int]]:
        return type(self), (self.message, self.code)


class Refused(RoamfsError):
    """The file system's rules do not allow the call."""


class Unreachable(RoamfsError):
    """The answer needs the server, and there is no link to it."""

    default_errno = errno.EHOSTUNREACH


class TimedOut(RoamfsError):
    default_errno = errno.ETIMEDOUT


class Damaged(RoamfsError):
    """Bytes are not what their hash or their format says."""


class Denied(RoamfsError):
    """A certificate, an invite or a credential was not accepted."""

    default_errno = errno.EACCES


class InUse(RoamfsError):
    default_errno = errno.EBUSY


class Invalid(RoamfsError):
    """Input from a person or a peer makes no sense."""

    default_errno = errno.EINVAL


def refused(code: int) -> Refused:
    return Refused(os.strerror(code), code)


def describe(error: OSError) -> str:
    """The cause in words, without Python's `[Errno 2]` decoration."""
    if isinstance(error, RoamfsError):
        return error.message
    cause = error.strerror or str(error) or type(error).__name__
    return f"{cause}: {error.filename}" if error.filename else cause


def over_quota() -> Refused:
    return Refused("the volume's quota is used up; remove some files, or have the quota raised", errno.EDQUOT)
