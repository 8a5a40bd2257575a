"""The branch model: an ideal transformer at the from bus, then a pi section.

The kernel and the polar formulation each state these equations once more, in their own number
types. `tests/model/test_branch.py` holds the three together.
"""

from typing import NamedTuple, Self

import numpy as np

from varflow_model.arrays import Complexes, Floats, Table

VARYING_PARTS = "series", "from_shunt", "to_shunt"
"""The admittances that may follow a tap."""


def turns_ratio(branches: Table) -> Floats:
    """A stored ratio of 0 marks a line, and acts as 1."""
    return np.where(branches["tap_ratio"] == 0, 1.0, branches["tap_ratio"])


class BranchModel(NamedTuple):
    """The parameters of some branches, in per unit."""

    series: Complexes
    from_shunt: Complexes
    """The admittance to ground at that end of the pi section, with half of the charging."""
    to_shunt: Complexes
    ratio: Floats
    shift_rad: Floats

    @classmethod
    def of(cls, branches: Table) -> Self:
        """The model of branches that all have an impedance."""
        charging = 0.5j * branches["b_pu"]
        return cls(
            series=1 / (branches["r_pu"] + 1j * branches["x_pu"]),
            from_shunt=branches["from_g_pu"] + 1j * branches["from_b_pu"] + charging,
            to_shunt=branches["to_g_pu"] + 1j * branches["to_b_pu"] + charging,
            ratio=turns_ratio(branches),
            shift_rad=np.radians(branches["shift_deg"]),
        )

    def changed_by(self, changes: Complexes) -> Self:
        """`changes` has `VARYING_PARTS` along its last axis."""
        parts = zip(VARYING_PARTS, np.moveaxis(changes, -1, 0), strict=True)
        return self._replace(**{name: getattr(self, name) + change for name, change in parts})

    @property
    def inverse_ratio(self) -> Complexes:
        """The inverse of the complex ratio. It takes the from bus's voltage to the pi section."""
        return np.asarray(np.exp(-1j * self.shift_rad) / self.ratio)

    def admittances(self) -> tuple[Complexes, Complexes, Complexes, Complexes]:
        """Each branch's part of Ybus: from-from, from-to, to-from and to-to."""
        inverse = self.inverse_ratio
        return (
            (self.series + self.from_shunt) * abs(inverse) ** 2,
            -self.series * inverse.conj(),
            -self.series * inverse,
            self.series + self.to_shunt,
        )
