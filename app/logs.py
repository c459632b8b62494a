"""Logs as one JSON object a line, on standard error. They hold ids and timings, never keys or portfolio data."""

import contextlib
import logging
import re
import sys
import traceback
from datetime import UTC, datetime

import orjson

_LEVELS = logging.getLevelNamesMapping()
_LOGGER = logging.getLogger("app")


def log(level: str, event: str, **fields: object) -> None:
    # Written directly: a `logging` record would cost a quarter of the time of a quote.
    if _LEVELS[level.upper()] >= _LOGGER.getEffectiveLevel():
        line = orjson.dumps({"time": datetime.now(UTC), "level": level, "event": event, **fields}, default=str)
        with contextlib.suppress(OSError, ValueError):  # A closed log must not fail the work that it describes.
            sys.stderr.write(line.decode() + "\n")


def describe(error: BaseException) -> dict[str, object]:
    """Return an exception's type and stack without its message, which may quote a user's data."""
    frames = traceback.extract_tb(error.__traceback__)
    return {"error": type(error).__name__, "stack": [f"{f.filename}:{f.lineno} {f.name}" for f in frames[-12:]]}


class _LibraryHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        details, (message, *rest) = describe(error) if error else {}, record.getMessage().split("\n")
        if message.startswith("Traceback"):  # Uvicorn gives a failed start as text.
            frames = [line.strip() for line in rest if line.startswith('  File "')]
            raised = [match[0] for line in rest if (match := re.match(r"[\w.]+(?=:|$)", line))]
            details = {"error": next(iter(raised), None), "stack": frames[-12:]}
        level = "error" if record.levelno >= logging.ERROR else "warning"
        log(level, "library", logger=record.name, message=message, **details)


def configure_logs(level: str) -> None:
    logging.basicConfig(level=logging.WARNING, handlers=[_LibraryHandler(logging.WARNING)], force=True)
    logging.captureWarnings(True)
    _LOGGER.setLevel(level.upper())
