"""The log's format: one JSON object a line, with no caller's data and no API keys in it.

Uvicorn imports this in each new process before that process answers health pings, so it must stay
quick to import.
"""

import logging
import traceback
from datetime import UTC, datetime
from typing import Any

import orjson

_STANDARD_ATTRIBUTES = frozenset(vars(logging.makeLogRecord({}))) | {"color_message", "message"}


class JsonFormatter(logging.Formatter):
    """A formatter that writes a record's time, level, event and `extra` fields as JSON."""

    def format(self, record: logging.LogRecord) -> str:
        """Return a record as one line of JSON, with any exception's type but not its message."""
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "event": record.getMessage(),
            **{
                key: value for key, value in vars(record).items() if key not in _STANDARD_ATTRIBUTES
            },
        }
        if record.exc_info and record.exc_info[0]:
            # An exception's own message may quote the caller's data.
            frames = traceback.extract_tb(record.exc_info[2])
            entry["exception"] = record.exc_info[0].__name__
            entry["trace"] = [f"{frame.filename}:{frame.lineno}" for frame in frames]
        return orjson.dumps(entry, default=str).decode()


def logging_config(level: str) -> dict[str, Any]:
    """Return the `dictConfig` that sends JSON lines to stderr, from `level` up."""
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": f"{__name__}.JsonFormatter"}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json"}},
        "root": {"handlers": ["stderr"], "level": "WARNING"},
        "loggers": {
            "widecov": {"level": level.upper()},
            "uvicorn": {"level": level.upper()},
            "python_multipart": {"level": "CRITICAL"},  # it logs the bytes that it trips on
        },
    }
