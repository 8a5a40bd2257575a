"""A checked dispatch, with its cost, emission and loss formulas."""

import dataclasses

import numpy as np

from varflow_model.arrays import Floats
from varflow_model.dispatch import Dispatch, KronLoss, Unit
from varflow_model.errors import Faults, InputError

MAX_UNITS = 10_000
BALANCE_TOLERANCE_MW = 1e-6
_LARGEST = 1e12
_LARGEST_MW = 1e6
_NUMBERS = [field.name for field in dataclasses.fields(Unit) if field.name != "name"]


class Fleet:
    """Each formula takes outputs in MW: one for each unit, or rows of them."""

    def __init__(self, dispatch: Dispatch) -> None:
        self.dispatch = dispatch
        _check_units(dispatch.units)
        self._of = {n: np.array([getattr(u, n) for u in dispatch.units], float) for n in _NUMBERS}
        self.pmin_mw, self.pmax_mw = self._of["pmin_mw"], self._of["pmax_mw"]
        self.emits = any(self._of[name].any() for name in ("alpha", "beta", "eta", "xi"))
        if dispatch.loss:
            self._check_loss(dispatch.loss)
        if not 0 <= dispatch.weight <= 1:
            raise InputError("weight", f"must be from 0 to 1, not {dispatch.weight}")
        if dispatch.weight < 1 and not self.emits:
            raise InputError("weight", "must be 1, because no unit has emission coefficients")
        if not 0 < (price := dispatch.emission_price) < _LARGEST:
            raise InputError("emission_price", f"must be a positive price in $/t, not {price}")

    def __len__(self) -> int:
        return len(self.pmin_mw)

    def cost(self, p: Floats) -> Floats:
        a, b, c, d, e = (self._of[name] for name in "abcde")
        valves = abs(d * np.sin(e * (self.pmin_mw - p)))
        return np.asarray((a + (b + c * p) * p + valves).sum(axis=-1))

    def emission(self, p: Floats) -> Floats:
        of = self._of
        steep = of["xi"] * np.exp(of["exponent"] * p)
        return np.asarray((of["alpha"] + (of["beta"] + of["eta"] * p) * p + steep).sum(axis=-1))

    def objective(self, p: Floats) -> Floats:
        weight, price = self.dispatch.weight, self.dispatch.emission_price
        if weight == 1:
            return self.cost(p)
        return weight * self.cost(p) + (1 - weight) * price * self.emission(p)

    def quadratic_loss_mw(self, p: Floats) -> Floats:
        if (loss := self.dispatch.loss) is None:
            return np.zeros(p.shape[:-1])
        # Not a matrix product, whose last bits would depend on the other rows.
        return np.asarray(np.einsum("...i,...i", np.einsum("ij,...j", loss.b, p), p))

    def loss_mw(self, p: Floats) -> Floats:
        total = self.quadratic_loss_mw(p)
        if loss := self.dispatch.loss:
            total = total + loss.b00 + (np.einsum("...i,i", p, loss.b0) if len(loss.b0) else 0)
        return total

    def delivered_mw(self, p: Floats) -> Floats:
        return np.asarray(p.sum(axis=-1) - self.loss_mw(p))

    def checked_demand_mw(self) -> float:
        least, most = (float(self.delivered_mw(p)) for p in (self.pmin_mw, self.pmax_mw))
        span = f"from {least:z.10g} to {most:z.10g} MW"
        span += " after losses" if self.dispatch.loss else ""
        if (demand := self.dispatch.demand_mw) is None:
            raise InputError("demand_mw", f"is required; these units can deliver {span}")
        if not least - BALANCE_TOLERANCE_MW / 2 <= demand <= most + BALANCE_TOLERANCE_MW / 2:
            raise InputError("demand_mw", f"the units can deliver {span}, not {demand:.10g} MW")
        return demand

    def _check_loss(self, loss: KronLoss) -> None:
        count = len(self)
        if loss.b.shape != (count, count):
            shape = " by ".join(map(str, loss.b.shape))
            raise InputError("loss.b", f"is {shape}, but {count} units need {count} by {count}")
        if len(loss.b0) not in (0, count):
            raise InputError("loss.b0", f"has {len(loss.b0)} numbers for {count} units")
        for name, values in vars(loss).items():
            if not np.all(np.abs(values) < _LARGEST):
                raise InputError(f"loss.{name}", f"must hold finite numbers below {_LARGEST:g}")
        slopes = loss.b + loss.b.T
        steepest = np.maximum(slopes * self.pmin_mw, slopes * self.pmax_mw).sum(axis=1)
        steepest += loss.b0 if len(loss.b0) else 0
        if steepest.max() >= 1:
            raise InputError(
                "loss.b",
                f"one more MW from unit {self.dispatch.units[steepest.argmax()].name!r} could add "
                f"{steepest.max():.3g} MW of losses. The matrix must be in 1/MW: if it is per "
                "unit, divide it by the MVA base, and multiply b00 by that base",
            )


def _check_units(units: tuple[Unit, ...]) -> None:
    if not 1 <= len(units) <= MAX_UNITS:
        raise InputError("units", f"there must be from 1 to {MAX_UNITS:,}, not {len(units):,}")
    faults, names = Faults(), set()
    for i, unit in enumerate(units):
        if unit.name and unit.name in names:
            faults.add(f"units[{i}].name", f"{unit.name!r} is listed more than once")
        names.add(unit.name)
        for name in _NUMBERS:
            most = _LARGEST_MW if name.endswith("_mw") else _LARGEST
            if not abs(value := getattr(unit, name)) < most:
                faults.add(f"units[{i}].{name}", f"must be finite and below {most:g}, not {value}")
        if unit.pmin_mw > unit.pmax_mw:
            problem = f"the minimum, {unit.pmin_mw:g} MW, is above the maximum, {unit.pmax_mw:g} MW"
            faults.add(f"units[{i}].pmin_mw", problem)
        if max(unit.exponent * unit.pmin_mw, unit.exponent * unit.pmax_mw) > 50:
            problem = "makes the emission enormous. It must be in 1/MW, not per unit"
            faults.add(f"units[{i}].exponent", problem)
    faults.raise_any()
