"""The logger of the code that a program may use as a library. It never configures structlog."""

import sys
from typing import cast

import structlog
from structlog.typing import FilteringBoundLogger


class _Logger:
    """Chooses at each call, since a program may configure structlog after it has imported roamfs."""

    def __getattr__(self, method: str) -> object:
        if structlog.is_configured():
            return getattr(structlog.get_logger(), method)
        # Left alone, structlog would print every level on standard output.
        warnings_only = structlog.wrap_logger(
            structlog.PrintLogger(sys.stderr),
            processors=[structlog.processors.format_exc_info, structlog.processors.KeyValueRenderer()],
            wrapper_class=structlog.make_filtering_bound_logger("warning"),
        )
        return getattr(warnings_only, method)


def get_logger() -> FilteringBoundLogger:
    return cast(FilteringBoundLogger, _Logger())
