"""Stepped devices: the table of one device's positions, and rounding many settings at once."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from varflow_model.arrays import Bools, Floats, Ints
from varflow_model.errors import InputError

MAX_POSITIONS = 10_000
SAME_SETTING = 1e-9
"""Two settings this close are one position."""
_BY_POSITION = ("x_pu", "r_pu"), ("from_g_pu", "from_b_pu", "to_g_pu", "to_b_pu"), ("g_mw",)


@dataclass(frozen=True)
class PositionTable:
    """The turns ratio of a tap changer, or the MVAr of a switched shunt, at each position."""

    settings: tuple[float, ...]
    first: int = 0
    """The number of the first position. The others count up from it."""
    position: int | None = None
    """The present one. It only tells apart positions that have the same setting."""
    continuous: bool = False
    """The device can also take any setting between its positions."""
    r_pu: tuple[float, ...] = ()
    """With `x_pu`, a transformer's impedance at each position, if that varies."""
    x_pu: tuple[float, ...] = ()
    from_g_pu: tuple[float, ...] = ()
    """With the next three, a transformer's admittances to ground at each position, if they vary."""
    from_b_pu: tuple[float, ...] = ()
    to_g_pu: tuple[float, ...] = ()
    to_b_pu: tuple[float, ...] = ()
    g_mw: tuple[float, ...] = ()
    """What a shunt draws at each position, if that varies."""

    def __post_init__(self) -> None:
        if not 1 <= (count := len(self.settings)) <= MAX_POSITIONS:
            raise InputError("settings", f"has {count:,} positions, not 1 to {MAX_POSITIONS:,}")
        if not all(abs(setting) < 1e9 for setting in self.settings):
            raise InputError("settings", "must all be finite numbers")
        for first, *others in _BY_POSITION:
            columns = [getattr(self, name) for name in (first, *others)]
            if {len(column) for column in columns} not in ({0}, {count}):
                together = "".join(f"and {name} " for name in others)
                problem = "must be empty, or have a value for each position"
                raise InputError(first, together + problem)
            if not (np.abs(columns) < 1e15).all():
                raise InputError(first, "must hold finite numbers")
        if not all(1e-15 < size < 1e15 for size in np.hypot(self.r_pu, self.x_pu)):
            raise InputError("x_pu", "and r_pu must give each position a finite impedance above 0")

    @property
    def even_step(self) -> float:
        """The gap between neighbouring settings, or 0 if the gaps differ."""
        values = np.unique(self.settings)
        gaps = np.diff(values)
        even = len(gaps) and not self.continuous and np.ptp(gaps) < 0.01 * gaps.mean()
        # Rounded to what the file meant, such as 0.00625.
        return float(f"{(values[-1] - values[0]) / len(gaps):.12g}") if even else 0.0

    def nearest(self, setting: float) -> int:
        """The position with the nearest setting. Of equals, the one nearest to the present."""
        distance = abs(np.subtract(self.settings, setting))
        equals = self.first + np.flatnonzero(distance <= distance.min() + SAME_SETTING)
        return int(equals[np.argmin(abs(equals - (self.position or 0)))])

    def setting(self, position: int) -> float:
        return self.settings[position - self.first]


class Positions:
    """The settings that the controls of a vector can take.

    A control's index counts its settings from 0 at the lowest, and is fractional between them.
    Even steps are worked out rather than listed, since a study may ask for millions of them.
    Each method takes a vector, or rows of them, and leaves continuous controls as they are.
    """

    def __init__(
        self, lower: Floats, upper: Floats, step: Floats, listed: Mapping[int, Floats]
    ) -> None:
        """`listed` holds the ascending settings, from `lower` to `upper`, of some controls."""
        self._lower, self._upper = lower, upper
        self._listed = np.array(list(listed), np.int64)
        self._even = np.setdiff1d(np.flatnonzero(step > 0), self._listed)
        self._step = step[self._even]
        sizes = np.array([len(settings) for settings in listed.values()], np.int64)
        self._top = np.zeros(len(lower))
        self._top[self._even] = np.floor((upper - lower)[self._even] / self._step + 1e-9)
        self._top[self._listed] = sizes - 1
        self.stepped: Bools = np.isin(np.arange(len(lower)), [*self._even, *self._listed])

        # All lists are laid end to end on one axis, so that one interpolation serves them all.
        self._settings = np.concatenate([*listed.values(), []])
        self._starts = np.cumsum(sizes) - sizes
        self._spans = np.maximum((upper - lower)[self._listed], SAME_SETTING)
        owner = np.repeat(np.arange(len(sizes)), sizes)
        self._axis = 2 * owner + (self._settings - lower[self._listed][owner]) / self._spans[owner]

    def __getitem__(self, columns: Ints) -> "Positions":
        """Of some of the controls."""
        lists = dict(
            zip(self._listed.tolist(), np.split(self._settings, self._starts[1:]), strict=False)
        )
        listed = {n: lists[column] for n, column in enumerate(columns.tolist()) if column in lists}
        return Positions(
            self._lower[columns], self._upper[columns], self.mean_step()[columns], listed
        )

    def index(self, vectors: ArrayLike) -> Floats:
        """Where each setting lies among its control's own, once it is clipped to their range."""
        index: Floats = np.clip(np.asarray(vectors, np.float64), self._lower, self._upper)
        even, listed = self._even, self._listed
        if len(even):
            index[..., even] = (index[..., even] - self._lower[even]) / self._step
        if len(listed):
            share = (index[..., listed] - self._lower[listed]) / self._spans
            places = np.arange(len(self._axis))
            overall = np.interp(2 * np.arange(len(listed)) + share, self._axis, places)
            index[..., listed] = overall - self._starts
        return index

    def setting(self, index: Floats) -> Floats:
        """The setting at the nearest whole index that each control has."""
        settings, even, listed = index.copy(), self._even, self._listed
        if len(even):
            lower, whole = self._lower[even], np.rint(index[..., even]).clip(0, self._top[even])
            # Rounded, so that 0.9 + 7 * 0.01 is the 0.97 that an operator would type.
            exact = np.round(lower + whole * self._step, 12)
            settings[..., even] = exact.clip(lower, self._upper[even])
        if len(listed):
            whole = np.rint(index[..., listed]).clip(0, self._top[listed])
            settings[..., listed] = self._settings[self._starts + whole.astype(np.int64)]
        return settings

    def snap(self, vectors: ArrayLike) -> Floats:
        """The nearest settings that the devices can take."""
        return self.setting(self.index(vectors))

    def shifted(self, vectors: Floats, steps: ArrayLike) -> Floats:
        """The settings some steps up, or if negative down, from the nearest ones."""
        index = self.index(vectors)
        return self.setting(np.where(self.stepped, np.rint(index) + steps, index))

    def ceiling(self, vectors: Floats) -> Floats:
        """The lowest settings that are not below these, or else the highest that there are."""
        index = self.index(vectors)
        return self.setting(np.where(self.stepped, np.ceil(index - 1e-9), index))

    def floor(self, vectors: Floats) -> Floats:
        index = self.index(vectors)
        return self.setting(np.where(self.stepped, np.floor(index + 1e-9), index))

    def mean_step(self) -> Floats:
        """0 for a continuous control."""
        step = np.zeros(len(self._lower))
        step[self._even] = self._step
        step[self._listed] = self._spans / np.maximum(self._top[self._listed], 1)
        return step
