"""Results kept in files."""

import json
from pathlib import Path

import numpy as np

from varflow._study import Study
from varflow._text import MEGABYTE, read_text
from varflow_api.arrays import Floats
from varflow_api.errors import InputError, some

_MAX_BYTES = 500 * MEGABYTE


def read_settings(study: Study, path: Path) -> Floats:
    """The new settings in the output of `varflow optimize --json`, as a vector for `study`."""
    try:
        controls = json.loads(read_text(path, _MAX_BYTES).text)["controls"]
        settings = {str(control["name"]): float(control["after"]) for control in controls}
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError, OverflowError):
        raise InputError(str(path), "is not the output of `varflow optimize --json`") from None
    if different := settings.keys() ^ set(study.controls.names):
        problem = f"is the result of another study: only one has {some(sorted(different))}"
        raise InputError(str(path), problem)
    return np.array([settings[name] for name in study.controls.names])
