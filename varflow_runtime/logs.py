"""A service's log: one JSON object, or one line of text, for each event."""

import json
import logging
import os
import sys
from datetime import UTC, datetime
from typing import Any

_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime"}


def log_to_stderr(service: str, level: str, as_json: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(service, as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    # Not the libraries: Numba's debug log runs to megabytes.
    for package in ("varflow_runtime", "optimizer_service", "powerflow_service"):
        logging.getLogger(package).setLevel(level.upper())
    logging.captureWarnings(True)


class _Formatter(logging.Formatter):
    """Messages are constants. What varies goes in `extra`, and is quoted."""

    def __init__(self, service: str, as_json: bool) -> None:
        super().__init__()
        self._service = service
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        fields: dict[str, Any] = {"service": self._service, "pid": os.getpid()}
        fields |= {k: v for k, v in vars(record).items() if k not in _BUILT_IN and v != ""}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(head | fields, default=str)
        pairs = (f"{key}={json.dumps(value, default=str)}" for key, value in fields.items())
        return " ".join([*head.values(), *pairs])
