"""One snapshot as the adviser holds it: its study, its time, and its controls by their ids."""

import dataclasses
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import datetime
from typing import TypeVar

import numpy as np

from varflow._advisor.folder import Arrival
from varflow._files.snapshots import stated_time, time_in_name
from varflow._files.studies.study import Study
from varflow_api.search import Setting
from varflow_model.control_kinds import ControlKind
from varflow_model.matching import device_keys

T = TypeVar("T")


def key_of(setting: Setting) -> str:
    """It names a control in any snapshot, whatever its bus number there."""
    return ("" if setting.kind is None else setting.kind.prefix) + setting.id


class GridSnapshot:
    """`keys` has each control's, as `key_of` gives it."""

    def __init__(self, arrival: Arrival, study: Study, last_stated: str) -> None:
        """A time that the file before also stated is that of a template, not of the snapshot."""
        self.arrival, self.name = arrival, arrival.path.name.encode(errors="replace").decode()
        self.study = self._unlocked = study
        self.stated = time_in_name(arrival.path) or stated_time(study)
        self.time_s = arrival.modified_ns / 1e9
        if self.stated != last_stated or time_in_name(arrival.path):
            with suppress(ValueError, OverflowError, OSError):
                self.time_s = datetime.fromisoformat(self.stated).timestamp()
        controls = study.controls
        self.keys = [
            ControlKind(k).prefix + i for k, i in zip(controls.kind, controls.ids, strict=True)
        ]
        self._columns = {key: i for i in range(len(controls)) for key in device_keys(controls, i)}

    def column(self, key: str) -> int | None:
        """Of the control that has any of that key's devices."""
        kind, _, ids = key.partition(":")
        found = (self._columns.get(f"{kind}:{each}") for each in ids.split(", "))
        return next((each for each in found if each is not None), None)

    def rekeyed(self, values: dict[str, T]) -> dict[str, T]:
        """A control's key changes when one of its units starts or stops."""
        columns = ((key, self.column(key)) for key in values)
        return {key if i is None else self.keys[i]: values[key] for key, i in columns}

    def lock(self, keys: Collection[str]) -> None:
        """From now on, `study` has these controls locked, and no others but its own."""
        study, locked = self._unlocked, {self.column(key) for key in keys} - {None}
        places = {study._resolved.places[i] for i in locked if i is not None}
        stated = tuple(
            dataclasses.replace(control, max_change=0.0) if place in places else control
            for place, control in enumerate(study._definition.controls)
        )
        self.study = study._with(controls=stated) if places else study

    def positions(self, column: int) -> Callable[[float], dict[str, int]]:
        """For a stepped control: the position of each of its physical devices at any setting."""
        banks = self.study._resolved.devices[column].banks
        if banks and len(banks.banks) > 1:
            ids = [f"bank:{bank.id}" for bank in banks.banks]
            return lambda value: dict(zip(ids, banks.positions(value), strict=True))
        own = self.study._resolved.positions[np.array([column])]
        return lambda value: {self.keys[column]: round(own.index([value])[0])}
