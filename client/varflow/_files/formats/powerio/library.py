"""powerio's serialised form of a file."""

import json
import re
from collections.abc import Collection
from typing import Any

from varflow._files.formats.fields import Warnings
from varflow._files.text import printable
from varflow_model.errors import InputError

Record = dict[str, Any]

_OF_ITS_WRITERS = "RETAINED_SOURCE_ONLY"
"""The code for what only a conversion by powerio would lose."""


def parsed(
    text: str, form: str, warnings: Warnings | None = None, harmless: Collection[str] = ()
) -> Record:
    """`form` is powerio's name for the format. `harmless` diagnostics qualify no verdict."""
    import powerio

    try:
        module = powerio.parse(text.encode(errors="replace"), format=form)
        data = json.loads(powerio.serialize(module).text or "")["value"]["data"]
    except powerio.PowerIOError as error:
        raise InputError("", printable(re.sub(r"^[A-Z_.]+: ", "", str(error)))) from None
    for diagnostic in module.diagnostics if warnings else ():
        if warnings and (code := diagnostic.code.rpartition(".")[2]) != _OF_ITS_WRITERS:
            say = warnings.note if code in harmless else warnings.approximate
            say("the reader says", printable(diagnostic.message))
    return dict(data)


def in_fixed_columns(text: str) -> str:
    """With each letter as one byte."""
    return text.replace("\xa0", " ").encode("ascii", "replace").decode()
