"""Where logs go and how they look. An event is one line, whatever it names."""

import logging
import logging.handlers
import os
import sys
from collections.abc import MutableMapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import structlog

from roamfs.ops.terminal.output import visible

_FILE_BYTES = 5 << 20
_ROUTINE = "SSL connection is closed"  # the loop warns of each frame that was on its way when a peer left


@dataclass(frozen=True)
class LogSettings:
    format: str = "readable"
    level: str = "info"

    def apply(self, file: Path | None = None) -> None:
        """To standard error, or to a file of bounded size. Libraries' warnings go the same way."""
        handler: logging.Handler = logging.StreamHandler(sys.stderr)
        if file:
            handler = logging.handlers.RotatingFileHandler(file, "a", _FILE_BYTES, 1, errors="backslashreplace")
        stamp: list[Any] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper("iso")]
        render: list[Any] = [structlog.processors.format_exc_info]
        if self.format == "json":
            render += [structlog.processors.JSONRenderer(default=_as_text)]
        else:
            render += [_spell_out, structlog.dev.ConsoleRenderer(colors=not file and sys.stderr.isatty())]
        formatter = structlog.stdlib.ProcessorFormatter
        handler.setFormatter(formatter(processors=[formatter.remove_processors_meta, *render], foreign_pre_chain=stamp))
        logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
        handler.addFilter(lambda record: record.msg != _ROUTINE)
        logging.raiseExceptions = False  # a full disk must not turn each log line into a traceback
        ours = logging.getLogger("roamfs")
        ours.setLevel(self.level.upper())
        structlog.configure(
            processors=[*stamp, formatter.wrap_for_formatter],
            logger_factory=lambda *_: ours,
            wrapper_class=structlog.make_filtering_bound_logger(ours.level),
        )


class _Spelt:
    """The renderer would escape a string's backslashes a second time."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return "'" + visible(self._text.replace("'", "\\'")) + "'"


def _spell_out(_: object, __: str, event: MutableMapping[str, Any]) -> MutableMapping[str, Any]:
    fields: dict[str, Any] = {"event": visible(str(event.pop("event", "")))}
    for key, value in event.items():
        text = _as_text(value)
        name = "traceback" if key == "exception" else key  # the renderer would give an exception lines of its own
        if visible(text) != text:
            fields[name] = _Spelt(text)
        elif isinstance(value, bytes | PurePath):
            fields[name] = text
        else:
            fields[name] = value
    return fields


def _as_text(value: object) -> str:
    return os.fsdecode(value) if isinstance(value, str | bytes | PurePath) else repr(value)
