"""Flags that replace keys of a study."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from varflow._files.studies.study import Study
from varflow_model.errors import InputError
from varflow_model.limits import Security

_FLAGS = {"load_scale": "--load-scale", "security.outages": "--outages", "outages": "--outages"}


def with_flags(
    study: Study,
    *,
    load_scale: float | None = None,
    q_limits: bool | None = None,
    max_moves: int | None = None,
    outages: Sequence[str] = (),
) -> Study:
    """The study with each flag that was given. Errors name the flag."""
    definition = study._definition
    changes: dict[str, Any] = {"load_scale": load_scale, "q_limits": q_limits}
    try:
        if max_moves is not None:
            changes["limits"] = dataclasses.replace(definition.limits, max_moves=max_moves)
        if outages:
            named = tuple(filter(None, (n.strip() for text in outages for n in text.split(","))))
            changes["security"] = dataclasses.replace(
                definition.security or Security("all"), outages=named
            )
        given = {key: value for key, value in changes.items() if value is not None}
        return study._with(**given) if given else study
    except InputError as error:
        raise error.renamed(lambda field: _FLAGS.get(field, field)) from None
