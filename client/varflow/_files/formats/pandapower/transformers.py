"""Transformers as `runpp` models them: two tap changers, the T model, and three windings."""

import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from varflow._files.formats.builder.devices import Branch, Circuit
from varflow._files.formats.builder.network import Builder, reading
from varflow._files.formats.pandapower.tables import Net, NetElement, characteristic
from varflow_model.positions import MAX_POSITIONS

_SIDES = "hv", "mv", "lv"
_SPLINE_DEGREES = {"linear": 1, "slinear": 1, "quadratic": 2, "cubic": 3}


class _Windings(NamedTuple):
    """A two-winding transformer, or one leg of three, with its tap at neutral."""

    buses: tuple[int, int]
    rated_kv: tuple[float, float]
    rated_mva: float
    shift_deg: float
    magnetising: complex
    """On its own base, as is `impedance`, which is by position."""
    impedance: Callable[[float], complex]
    tapped_end: int | None
    second_tap: tuple[int, complex] = (0, 1 + 0j)
    """The end of a second tap changer, and what that multiplies the end's voltage by."""
    star_admittance: complex = 0j


def allowed_share(row: NetElement) -> float:
    """Of one circuit's rating, after derating and any cap on loading."""
    share = (row.number("max_loading_percent", 100.0) or 100.0) / 100
    return row.number("df", 1.0) * row.positive("parallel", 1.0) * share


class Transformers:
    def __init__(self, network: Builder, net: Net, with_angles: bool) -> None:
        self._network, self._net, self._with_angles = network, net, with_angles

    def add_two_windings(self, row: NetElement) -> Branch:
        """Its first tap changer is the control."""
        ends, mva = {"hv": 0, "lv": 1}, row.positive("sn_mva")
        windings = _Windings(
            (row.bus(self._network, "hv_bus"), row.bus(self._network, "lv_bus")),
            (row.positive("vn_hv_kv"), row.positive("vn_lv_kv")),
            mva * row.positive("parallel", 1.0),
            row.number("shift_degree", 0.0),
            _magnetising(row, mva),
            partial(self._short_circuit, row, ""),
            ends.get(row.text("tap_side")),
        )
        if row.text("tap2_side") in ends and "tap2_pos" in row:
            factor = _tap_factor(row, "tap2", row.number("tap2_pos"))
            windings = windings._replace(second_tap=(ends[row.text("tap2_side")], factor))
        branch = self._add(row, windings, mva, (0, 1))
        # A ratio between positions is written as the rated voltage.
        scale = windings.rated_kv[0] / branch.circuit.ratio
        branch.origin = row.origin("vn_hv_kv", scale, "tap_pos" if branch.positions else "")
        return branch

    def add_three_windings(self, row: NetElement) -> list[Branch]:
        """Three two-winding transformers to a star point at the high voltage."""
        buses = [row.bus(self._network, f"{side}_bus") for side in _SIDES]
        star, legs = self._network.add_star(buses[0], row.id), []
        for i, side in enumerate(_SIDES):
            windings = self._leg(row, i, (star, buses[i]) if i else (buses[0], star))
            leg = self._add(row, windings, windings.rated_mva, (1,) if i else (0,))
            leg.id, leg.transformer_id = f"{row.id} winding {i + 1}", row.id
            leg.origin = row.origin(position="tap_pos" if row.text("tap_side") == side else "")
            legs.append(leg)
        if row.flag("tap_dependency_table") or row.flag("tap_dependent_impedance"):
            text = "of three windings, only the tapped one's impedance follows the tap"
            self._network.approximate(text, row.id)
        return legs

    def _leg(self, row: NetElement, i: int, buses: tuple[int, int]) -> _Windings:
        side, powers = _SIDES[i], [row.positive(f"sn_{each}_mva") for each in _SIDES]
        option = self._net.options.text("trafo3w_losses", "hv").lower()

        def impedance(position: float) -> complex:
            """Each pair's is on the smaller of its ratings: hv to mv, mv to lv, and lv to hv."""
            pairs = [
                self._short_circuit(row, f"_{first}", position) / min(powers[n], powers[n - 2])
                for n, first in enumerate(_SIDES)
            ]
            return (pairs[i] + pairs[i - 1] - pairs[i - 2]) / 2 * powers[i]

        outer_end = 1 if i else 0
        tapped_end = 1 - outer_end if row.flag("tap_at_star_point") else outer_end
        rated_kv = row.positive("vn_hv_kv"), row.positive(f"vn_{side}_kv")
        at_star = _magnetising(row, powers[0]) * powers[0] / self._network.base_mva
        at_star *= (self._network.buses[buses[1]].base_kv / rated_kv[0]) ** 2
        return _Windings(
            buses,
            rated_kv,
            powers[i],
            row.number(f"shift_{side}_degree", 0.0),
            _magnetising(row, powers[i]) if row.text("loss_side", option) == side else 0j,
            impedance,
            tapped_end if row.text("tap_side") == side else None,
            star_admittance=at_star if option == "star" and not i else 0j,
        )

    def _add(
        self, row: NetElement, windings: _Windings, mva: float, rated: tuple[int, ...]
    ) -> Branch:
        network, at = self._network, partial(self._circuit, row, windings)
        branch = Branch(*windings.buses, at(row.number("tap_pos", math.nan)))
        row.identify(branch)
        branch.rating_mva = mva * allowed_share(row)
        for end in rated if self._net.options.text("trafo_loading", "current") == "current" else ():
            amperes = 1000 * branch.rating_mva / math.sqrt(3) / windings.rated_kv[end]
            column = "to_current_pu" if end else "from_current_pu"
            setattr(branch, column, network.current_pu(windings.buses[end], amperes))
        low, high = int(row.number("tap_min", 0.0)), int(row.number("tap_max", 0.0))
        if windings.tapped_end is not None and "tap_pos" in row and 0 < high - low < MAX_POSITIONS:
            with reading(row, "tap changer"):
                branch.tap_among(list(map(at, range(low, high + 1))), low)
        network.branches.append(branch)
        return branch

    def _circuit(self, row: NetElement, windings: _Windings, position: float) -> Circuit:
        network, factors = self._network, [1 + 0j, 1 + 0j]
        factors[windings.second_tap[0]] *= windings.second_tap[1]
        if windings.tapped_end is not None and not math.isnan(position):
            factors[windings.tapped_end] *= self._first_tap_factor(row, position)
        high, low = (
            kv * abs(factor) / network.buses[bus].base_kv
            for kv, factor, bus in zip(windings.rated_kv, factors, windings.buses, strict=True)
        )
        shift_deg = windings.shift_deg if self._with_angles else 0.0
        shift_deg += math.degrees(cmath.phase(factors[0]) - cmath.phase(factors[1]))
        # From the transformer's own base to the grid's, on its low-voltage side.
        scale = low**2 * network.base_mva / windings.rated_mva
        z, y = windings.impedance(position) * scale, windings.magnetising / scale
        shunts = y / 2, y / 2
        if self._net.options.text("trafo_model", "t") == "t" and y and z:
            # The magnetising admittance lies between two parts of the impedance: from T to pi.
            r_share, x_share = (
                row.number(f"leakage_{p}_ratio_hv", 0.5) for p in ("resistance", "reactance")
            )
            near = complex(z.real * r_share, z.imag * x_share)
            series = z + near * (z - near) * y or z
            z, shunts = series, ((z - near) * y / series, near * y / series)
        return Circuit(z, shunts[0], shunts[1] + windings.star_admittance, high / low, shift_deg)

    def _first_tap_factor(self, row: NetElement, position: float) -> complex:
        if step := self._tabulated(row, position):
            angle = math.radians(step.number("angle_deg", 0.0))
            factor = cmath.rect(step.positive("voltage_ratio"), angle)
        else:
            factor = _tap_factor(row, "tap", position)
        return 1 / factor if row.flag("tap_at_star_point") else factor

    def _tabulated(self, row: NetElement, position: float) -> NetElement | None:
        if not row.flag("tap_dependency_table") or math.isnan(position):
            return None
        if not (step := self._net.steps("trafo_characteristic_table", row).get(round(position))):
            raise row.error(f"trafo_characteristic_table has no row for its position {position:g}")
        return step

    def _short_circuit(self, row: NetElement, pair: str, position: float) -> complex:
        """The impedance between two windings, on their own base."""
        real, whole = (
            self._percent(row, f"{v}{pair}_percent", position) / 100 for v in ("vkr", "vk")
        )
        if abs(real) > abs(whole):
            raise row.error(f"vkr{pair}_percent is above vk{pair}_percent")
        return complex(real, math.copysign(math.sqrt(whole**2 - real**2), whole))

    def _percent(self, row: NetElement, name: str, position: float) -> float:
        """pandapower 2 has a function of the position for each, where version 3 has a table."""
        if step := self._tabulated(row, position):
            return step.number(name)
        column = f"{name}_characteristic"
        if not (row.flag("tap_dependent_impedance") and column in row) or math.isnan(position):
            return row.number(name)
        stored = self._net.indexed("characteristic", row, column)
        function, x, y = characteristic(stored.get("object"), stored.id)
        if function.text("_class") == "Characteristic" or len(x) < 2:
            return float(np.interp(position, x, y))
        from scipy.interpolate import make_interp_spline

        options = function.get("kwargs") if isinstance(function.get("kwargs"), dict) else {}
        kind = str(options.get("kind", "quadratic"))
        if (
            function.text("interpolator_kind", "interp1d") != "interp1d"
            or kind not in _SPLINE_DEGREES
        ):
            self._network.approximate("characteristics are quadratic splines", stored.id)
        return float(
            make_interp_spline(x, y, min(_SPLINE_DEGREES.get(kind, 2), len(x) - 1))(position)
        )


def _magnetising(row: NetElement, mva: float) -> complex:
    iron, whole = row.number("pfe_kw", 0.0) / 1000 / mva, row.number("i0_percent", 0.0) / 100
    return complex(iron, -math.sqrt(max(whole**2 - iron**2, 0.0)))


def _tap_factor(row: NetElement, tap: str, position: float) -> complex:
    """What a tap changer multiplies its winding's voltage by."""
    kind = row.text(f"{tap}_changer_type")
    if not row.has_column(f"{tap}_changer_type"):  # As before pandapower 3.
        kind = "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
    if f"{tap}_neutral" not in row or kind not in ("Ratio", "Symmetrical", "Ideal"):
        return 1 + 0j
    steps = position - row.number(f"{tap}_neutral")
    change = steps * row.number(f"{tap}_step_percent", 0.0) / 100
    angle = math.radians(row.number(f"{tap}_step_degree", 0.0))
    if kind == "Ideal" and abs(change) <= 2:
        return cmath.rect(1, steps * angle or 2 * math.asin(change / 2))
    if kind == "Ideal" or abs(factor := 1 + cmath.rect(change, angle)) < 1e-9:
        raise row.error(f"{tap}_step_percent is too large for position {position:g}")
    return factor
