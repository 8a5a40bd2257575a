"""Starting a child process that Ctrl-C does not reach, so that its parent decides when it ends."""

import subprocess
import sys
from typing import Any


def own_process_group() -> dict[str, Any]:
    """Arguments for `subprocess.Popen`."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}
