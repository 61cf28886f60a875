"""The errors, under the names that the `lmdb` package gives them."""

import contextlib
import errno
from collections.abc import Iterator


class Error(Exception):
    pass


class BadValsizeError(Error):
    """A key is empty, or too long."""


class CorruptedError(Error):
    pass


class DiskError(Error):
    """The disk is full."""


class InvalidError(Error):
    """The file is not a database."""


class LockError(Error):
    pass


class MapFullError(Error):
    """Never raised here, where there is no map to outgrow."""


class NotFoundError(Error):
    """There is no such table."""


class PageNotFoundError(Error):
    pass


class ReadonlyError(Error):
    pass


@contextlib.contextmanager
def system_calls() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise (DiskError if error.errno == errno.ENOSPC else Error)(error.strerror) from error
