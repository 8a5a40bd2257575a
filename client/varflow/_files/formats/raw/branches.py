"""A RAW file's lines, switching devices and transformers."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from varflow._files.cases.case import band_cells
from varflow._files.formats.builder.devices import Branch, Circuit
from varflow._files.formats.builder.network import LEAST_WINDING_IMPEDANCE, Builder, reading
from varflow._files.formats.raw.buses import Buses, bus_number
from varflow._files.formats.raw.text import Tables
from varflow._files.formats.rows import Row
from varflow_model.devices import ISOLATED, PQ
from varflow_model.positions import MAX_POSITIONS
from varflow_model.regulators import Regulator, RegulatorMode

_ENDS = "ibus", "jbus", "kbus"
_WINDINGS_OUT = {0: (1, 2, 3), 2: (2,), 3: (3,), 4: (1,)}
"""By a three-winding transformer's STAT."""
_FIXED, _VOLTAGE, _REACTIVE_FLOW, _PHASE_SHIFTING = 0, 1, 2, (3, 5)
"""Values of COD, which is negative if the regulator is off."""
_RATIO_TABLE = 0.5, 1.5
"""An impedance correction table that goes beyond these is by phase shift."""
_USUAL_RANGE, _USUAL_POSITIONS = (0.9, 1.1), 33
_PLACEHOLDER_RANGE = 0.9
"""Programs write 0.51 to 1.5 for a transformer that has no tap changer."""
_OFF_POSITION = 0.01
"""Of a step."""


def add_branches(network: Builder, buses: Buses, tables: Tables, header: Row) -> None:
    """The header says, for transformers and for other branches, if ratings are of current."""
    for row in tables["acline"]:
        charging = 0.5j * row.number("bpu", 0.0)
        impedance = complex(row.number("rpu", 0.0), row.number("xpu"))
        shunts = row.complex("gi", "bi") + charging, row.complex("gj", "bj") + charging
        start, end = _buses(buses, row, "B", 2)
        line = Branch(
            start, end, Circuit(impedance, *shunts), id=_id(row, 2), name=row.text("name")
        )
        line.out_of_service = not row.integer("stat", 1)
        _rate(network, line, row, "rate", header.number("nxfrat", 0.0) > 0)
        network.branches.append(line)
    for row in tables["sysswd"]:
        if row.integer("stat", 1):
            start, end = _buses(buses, row, "B", 2)
            network.switches.append((start, end))
    transformers = _Transformers(network, buses, tables, header.number("xfrrat", 0.0) > 0)
    for row in sorted(tables["transformer"], key=lambda row: bool(row.integer("kbus", 0))):
        with reading(row, "tap changer"):
            transformers.add(row)


def _id(row: Row, ends: int) -> str:
    numbers = "-".join(str(bus_number(row, name)) for name in _ENDS[:ends])
    return f"{numbers} ckt {row.text('ckt', '1')}"


def _buses(buses: Buses, row: Row, kind: str, ends: int) -> list[int]:
    names, code = _ENDS[:ends], row.text("ckt", "1")
    return [buses.at(row, name, kind, code, *(set(names) - {name})) for name in names]


def _rate(network: Builder, branch: Branch, row: Row, prefix: str, by_current: bool) -> None:
    normal, rate_b, rate_c = (row.number(f"{prefix}{n}", 0.0) for n in (1, 2, 3))
    branch.rating_mva, branch.later_ratings_mva = normal, (rate_b, rate_c)
    if by_current:
        branch.from_current_pu = branch.to_current_pu = max(normal, 0.0) / network.base_mva


class _Transformers:
    """In PSS/E each winding has a ratio, and the magnetising admittance is at the first's bus."""

    def __init__(self, network: Builder, buses: Buses, tables: Tables, by_current: bool) -> None:
        self._network, self._buses, self._by_current = network, buses, by_current
        self._corrections: dict[int, list[tuple[float, complex]]] = defaultdict(list)
        for row in tables["impcor"]:
            point = row.number("tap", 0.0), row.complex("refact", "imfact")
            self._corrections[row.integer("itable")].append(point)

    def add(self, row: Row) -> None:
        if not row.integer("kbus", 0):
            start, end = _buses(self._buses, row, "2", 2)
            second = self._unit(row, 2, end) * self._windv(row, 2, end)
            branch = self._winding(row, 1, start, end, self._impedance(row, "1_2"), second)
            branch.id, branch.out_of_service = _id(row, 2), not row.integer("stat", 1)
            return
        ends, own = _buses(self._buses, row, "3", 3), _id(row, 3)
        out = _WINDINGS_OUT.get(row.integer("stat", 1), ())
        voltage = {"vm_pu": row.number("vmstar", 1.0), "va_deg": row.number("anstar", 0.0)}
        star = self._network.add_star(
            ends[0], own, type=PQ if len(out) < 3 else ISOLATED, **voltage
        )
        pairs = [self._impedance(row, pair) for pair in ("1_2", "2_3", "3_1")]
        for i, bus in enumerate(ends):
            leg = (pairs[i] + pairs[i - 1] - pairs[i - 2]) / 2
            leg = leg if abs(leg) > 1e-12 else LEAST_WINDING_IMPEDANCE
            branch = self._winding(row, i + 1, bus, star, leg, 1.0)
            branch.id, branch.transformer_id = f"{own} winding {i + 1}", own
            branch.out_of_service = i + 1 in out

    def _winding(
        self, row: Row, n: int, bus: int, other: int, impedance: complex, other_ratio: float
    ) -> Branch:
        unit, shift_deg = self._unit(row, n, bus), row.number(f"ang{n}", 0.0)
        magnetising = self._magnetising(row, bus) if n == 1 else 0j
        correction = self._correction(row, n, shift_deg)

        def circuit(windv: float) -> Circuit:
            ratio = windv * unit / other_ratio
            series = impedance * correction(windv * unit) * other_ratio**2
            return Circuit(series, magnetising * ratio**2, 0j, ratio, shift_deg)

        branch = Branch(bus, other, circuit(self._windv(row, n, bus)), name=row.text("name"))
        branch.origin = row.origin(f"windv{n}", other_ratio / unit)
        _rate(self._network, branch, row, f"wdg{n}rate", self._by_current)
        self._add_tap_changer(branch, row, n, circuit)
        self._network.branches.append(branch)
        return branch

    def _add_tap_changer(
        self, branch: Branch, row: Row, n: int, circuit: Callable[[float], Circuit]
    ) -> None:
        mode, count = abs(row.integer(f"cod{n}", 0)), row.integer(f"ntp{n}", _USUAL_POSITIONS)
        ends = sorted(map(row.number, (f"rmi{n}", f"rma{n}"), _USUAL_RANGE))
        band = sorted(map(row.number, (f"vmi{n}", f"vma{n}"), _USUAL_RANGE))
        lowest, highest = (circuit(end).ratio for end in ends)
        is_stepped = 1 < count <= MAX_POSITIONS
        if mode > _REACTIVE_FLOW or lowest == highest:
            return
        if mode == _FIXED:
            # With no control, the range is often a placeholder. A real one has the tap on a step.
            steps = (branch.circuit.ratio - lowest) / (highest - lowest) * (count - 1)
            is_on_step = abs(steps - min(max(round(steps), 0), count - 1)) < _OFF_POSITION
            is_default = ends == band == list(_USUAL_RANGE) and count == _USUAL_POSITIONS
            is_default &= not row.integer(f"cont{n}", 0)
            if is_default or highest - lowest >= _PLACEHOLDER_RANGE:
                return
            if not (is_stepped and is_on_step):
                return
        settings = np.linspace(ends[0], ends[1], count if is_stepped else _USUAL_POSITIONS)
        branch.tap_among(list(map(circuit, settings.tolist())))
        if branch.positions and not is_stepped:
            branch.positions = replace(branch.positions, continuous=True)
        branch.off_load = mode == _FIXED
        if mode != _FIXED:
            regulated = self._buses.regulated(row, f"cont{n}", f"node{n}", branch.from_bus)
            branch.regulator = Regulator(
                RegulatorMode.VOLTAGE if mode == _VOLTAGE else RegulatorMode.REACTIVE_POWER,
                automatic=row.integer(f"cod{n}") > 0,
                bus=regulated if row.integer(f"cont{n}", 0) else None,
                target=sum(band) / 2,
                dead_band=band[1] - band[0],
            )
            cells = row.cell(f"vmi{n}"), row.cell(f"vma{n}")
            branch.target_cells = band_cells(*cells, band[1] - band[0])

    def _windv(self, row: Row, n: int, bus: int) -> float:
        in_kv = row.integer("cw", 1) == 2
        return row.positive(f"windv{n}", self._network.buses[bus].base_kv if in_kv else 1.0)

    def _unit(self, row: Row, n: int, bus: int) -> float:
        """What a WINDV of 1 is, in p.u. of its bus. CW 2 gives it in kV, and 3 in p.u. of NOMV."""
        if (code := _code(row, "cw", 3)) == 2:
            if (kv := self._network.buses[bus].base_kv) <= 0:
                raise row.error(f"gives its ratios in kV, but bus {bus} has no base voltage")
            return 1 / kv
        return self._rated_pu(row, n, bus) if code == 3 else 1.0

    def _rated_pu(self, row: Row, n: int, bus: int) -> float:
        rated, kv = row.number(f"nomv{n}", 0.0), self._network.buses[bus].base_kv
        return rated / kv if rated > 0 and kv > 0 else 1.0

    def _impedance(self, row: Row, pair: str) -> complex:
        """CZ 2 gives it on the winding's own base, and 3 as a load loss in watts and a size."""
        r, x, base = row.number(f"r{pair}", 0.0), row.number(f"x{pair}"), self._network.base_mva
        if (code := _code(row, "cz", 3)) == 1:
            return complex(r, x)
        own_base = row.positive(f"sbase{pair}", base)
        if code == 3:
            r /= 1e6 * own_base
            x = math.copysign(math.sqrt(max(x * x - r * r, 0.0)), x)
        return complex(r, x) * base / own_base

    def _magnetising(self, row: Row, bus: int) -> complex:
        """CM 2 gives it as a no-load loss in watts and a current, on the winding's own base."""
        given, base = row.complex("mag1", "mag2"), self._network.base_mva
        if _code(row, "cm", 2) == 1 or not given:
            return given
        g, size = given.real / 1e6 / base, given.imag * row.positive("sbase1_2", base) / base
        return complex(g, -math.sqrt(max(size**2 - g**2, 0.0))) / self._rated_pu(row, 1, bus) ** 2

    def _correction(self, row: Row, n: int, shift_deg: float) -> Callable[[float], complex]:
        """The factor on a winding's impedance, by its ratio."""
        if not (table := row.integer(f"tab{n}", 0)):
            return lambda _: 1.0
        if table not in self._corrections:
            text = "an impedance correction table is named, but is not in the file"
            self._network.approximate(text, row.place())
            return lambda _: 1.0
        taps, factors = zip(*sorted(self._corrections[table], key=lambda p: p[0]), strict=True)
        by_angle = taps[0] < _RATIO_TABLE[0] or taps[-1] > _RATIO_TABLE[1]
        by_angle |= abs(row.integer(f"cod{n}", 0)) in _PHASE_SHIFTING
        return lambda ratio: complex(np.interp(shift_deg if by_angle else ratio, taps, factors))


def _code(row: Row, name: str, highest: int) -> int:
    if not 1 <= (code := row.integer(name, 1) or 1) <= highest:
        raise row.error(f"{name} is {code}; it must be from 1 to {highest}", name)
    return code
