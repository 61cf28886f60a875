"""A server, or a fleet, holds descriptors for each laptop: more than a process is allowed at its start."""

import contextlib
import resource


def raise_descriptor_limit() -> None:
    with contextlib.suppress(ValueError, OSError):
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
