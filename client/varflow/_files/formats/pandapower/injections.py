"""A pandapower net's generators, loads, shunts, equivalents and converters."""

import math
from collections import defaultdict

import numpy as np

from varflow._files.formats.builder.devices import Generator, Load, Shunt
from varflow._files.formats.builder.network import Builder, reading
from varflow._files.formats.pandapower.branches import add_series, reactor_siemens
from varflow._files.formats.pandapower.fields import CONVERTERS
from varflow._files.formats.pandapower.tables import Net, NetElement, characteristic
from varflow_model.devices import ISOLATED, SLACK
from varflow_model.positions import MAX_POSITIONS


class InjectionReader:
    """Making one adds them to the network."""

    def __init__(self, network: Builder, net: Net, with_angles: bool) -> None:
        self._network, self._net, self._with_angles = network, net, with_angles
        for table, add in (
            ("gen", self._generator),
            ("ext_grid", self._external_grid),
            ("sgen", self._static_generator),
            ("load", self._load),
            ("shunt", self._bank),
        ):
            for row in net[table]:
                add(row)
        for table, add in (
            ("motor", self._motor),
            ("asymmetric_load", self._asymmetric_load),
            ("asymmetric_sgen", self._asymmetric_generator),
            ("ward", self._ward),
            ("xward", self._extended_ward),
            ("dcline", self._dc_line),
            ("storage", self._storage),
            ("svc", self._svc),
            ("ssc", self._statcom),
            *((table, self._converter) for table in CONVERTERS),
        ):
            for row in net.live(table):
                add(row)
        network.mark_pv_buses(network.generators)
        self._warn_of_mixed_loads()

    def _inject(self, row: NetElement, power: complex, bus: int | None = None) -> Generator:
        bus = row.bus(self._network) if bus is None else bus
        row.identify(unit := self._network.add_injection(bus, power.real, power.imag))
        unit.slack_weight = 0.0
        return unit

    def _hold(self, row: NetElement, unit: Generator, name: str, bus: int | None = None) -> None:
        """Have it regulate, with no Q limits, at the voltage that a field gives."""
        unit.q_min_mvar, unit.q_max_mvar = -math.inf, math.inf
        unit.regulate(row.number(name), row.origin(name), unit.bus if bus is None else bus)

    def _consume(self, row: NetElement, power: complex) -> Load:
        self._network.loads.append(load := Load(row.bus(self._network), power.real, power.imag))
        row.identify(load)
        return load

    def _ground(self, row: NetElement, drawn: complex) -> Shunt:
        self._network.shunts.append(shunt := Shunt(row.bus(self._network), drawn.real, -drawn.imag))
        row.identify(shunt)
        return shunt

    def _scheduled_mw(self, row: NetElement) -> float:
        """Before its scaling."""
        if not self._net.options.flag("enforce_p_lims"):
            return row.number("p_mw")
        lowest, highest = _range(row, "p_mw")
        return min(max(row.number("p_mw"), lowest), highest)

    def _source(self, row: NetElement, mw: float) -> Generator:
        self._hold(row, unit := self._inject(row, mw), "vm_pu")
        unit.q_min_mvar, unit.q_max_mvar = _range(row, "q_mvar")
        unit.p_min_mw, unit.p_max_mw = _range(row, "p_mw")
        unit.slack_weight = row.number("slack_weight", 0.0)
        return unit

    def _make_slack(self, row: NetElement, unit: Generator) -> None:
        if row.in_service and (bus := self._network.buses[unit.bus]).type != ISOLATED:
            bus.type, bus.va_deg = SLACK, row.number("va_degree", 0.0) if self._with_angles else 0.0

    def _generator(self, row: NetElement) -> None:
        unit = self._source(row, self._scheduled_mw(row) * row.number("scaling", 1.0))
        self._take_curve(row, unit, 1.0)
        if row.flag("slack"):
            self._make_slack(row, unit)
        if row.in_service:
            bus, (lowest, highest) = self._network.buses[unit.bus], _range(row, "vm_pu")
            bus.vm_min_pu, bus.vm_max_pu = max(bus.vm_min_pu, lowest), min(bus.vm_max_pu, highest)

    def _external_grid(self, row: NetElement) -> None:
        self._make_slack(row, self._source(row, 0.0))

    def _static_generator(self, row: NetElement) -> None:
        scaling = row.number("scaling", 1.0)
        unit = self._inject(
            row, complex(self._scheduled_mw(row), row.number("q_mvar", 0.0)) * scaling
        )
        unit.p_min_mw = row.limit("min_p_mw", min(row.number("p_mw"), 0.0))
        unit.p_max_mw = row.limit("max_p_mw", max(row.number("p_mw"), 0.0))
        unit.q_min_mvar, unit.q_max_mvar = sorted(q * (scaling or 1) for q in _range(row, "q_mvar"))
        self._take_curve(row, unit, scaling)
        unit.limits_fixed_q = (
            bool(unit.capability) or not unit.q_min_mvar <= unit.q_mvar <= unit.q_max_mvar
        )

    def _take_curve(self, row: NetElement, unit: Generator, q_scaling: float) -> None:
        """pandapower looks a curve up by the real power before its scaling."""
        if not row.flag("reactive_capability_curve"):
            return
        if not self._net["q_capability_characteristic"]:
            text = "capability curves with no characteristic object are left out, as in runpp"
            self._network.approximate(text, row.id)
            return
        curve = self._net.indexed(
            "q_capability_characteristic", row, "id_q_capability_characteristic"
        )
        sides = [
            characteristic(curve.get(f"q_{s}_characteristic"), curve.id)[1:] for s in ("min", "max")
        ]
        mw = np.unique([*sides[0][0], *sides[1][0]])
        if not (scaling := row.number("scaling", 1.0)):
            mw = np.array([row.number("p_mw")])
        limits = np.sort([np.interp(mw, *side) * q_scaling for side in sides], axis=0)
        with reading(row, "capability curve"):
            unit.follow(np.vstack([mw * scaling, limits]).T.tolist())

    def _load(self, row: NetElement) -> None:
        load = self._consume(row, row.complex("p_mw", "q_mvar") * row.number("scaling", 1.0))
        if not self._net.options.flag("voltage_depend_loads", True):
            return
        for power, column in ("p", "p_mw"), ("q", "q_mvar"):
            for letter, part in ("i", "current"), ("z", "impedance"):
                both = row.number(f"const_{letter}_percent", 0.0)
                percent = row.number(f"const_{letter}_{power}_percent", both)
                setattr(load, f"{part}_{column}", getattr(load, column) * percent / 100)

    def _warn_of_mixed_loads(self) -> None:
        """At a bus, `runpp` applies the mean of the loads' shares to all that is drawn or given."""
        network, shares = self._network, defaultdict(set)
        for load in network.loads:
            p, q = load.p_mw or math.inf, load.q_mvar or math.inf
            parts = [load.current_p_mw / p, load.impedance_p_mw / p]
            if not load.out_of_service:
                parts += load.current_q_mvar / q, load.impedance_q_mvar / q
                shares[load.bus].add(tuple(round(part, 9) for part in parts))
        for unit in network.generators:
            if unit.fixed_q and not unit.out_of_service:
                shares[unit.bus].add((0.0, 0.0, 0.0, 0.0))
        for bus in (bus for bus, own in shares.items() if len(own) > 1):
            text = "each load has its own ZIP shares, where runpp takes their mean, at bus"
            network.approximate(text, bus)

    def _motor(self, row: NetElement) -> None:
        mw = (
            row.number("pn_mech_mw")
            * row.number("loading_percent", 100.0)
            * row.number("scaling", 1.0)
        )
        mw /= row.positive("efficiency_percent", 100.0)
        self._consume(row, complex(mw, mw * row.mvar_per_mw("cos_phi")))

    def _asymmetric_load(self, row: NetElement) -> None:
        self._consume(row, _all_phases(row))

    def _asymmetric_generator(self, row: NetElement) -> None:
        self._inject(row, _all_phases(row))

    def _storage(self, row: NetElement) -> None:
        unit = self._inject(row, -row.complex("p_mw", "q_mvar") * row.number("scaling", 1.0))
        self._network.note(
            "storage is a fixed injection, at bus", f"{unit.bus} ({unit.p_mw + 0:g} MW)"
        )

    def _bank(self, row: NetElement) -> None:
        kv = self._network.buses[row.bus(self._network)].base_kv
        scale = (kv / (row.number("vn_kv", 0.0) or kv)) ** 2
        step, most = row.number("step", 1.0), int(row.number("max_step", 1.0))
        if row.flag("step_dependency_table"):
            table = self._net.steps("shunt_characteristic_table", row)
            drawn = {0: 0j} | {
                n: each.complex("p_mw", "q_mvar") * scale for n, each in table.items()
            }
            if step not in drawn or sorted(drawn) != list(range(len(drawn))):
                raise row.error("shunt_characteristic_table needs a row for each of its steps")
            shunt, most = self._ground(row, drawn[int(step)]), min(most, len(drawn) - 1)
            shunt.origin = row.origin(position="step")
        else:
            each = row.complex("p_mw", "q_mvar") * scale
            drawn = {n: each * n for n in range(min(most + 1, MAX_POSITIONS))}
            shunt = self._ground(row, each * step)
            # A setting between steps is written as the size of a step, if that leaves MW as it is.
            value = "q_mvar" if step and not each.real else ""
            shunt.origin = row.origin(value, -1 / (scale * step or 1), "step")
        if 1 <= most < MAX_POSITIONS:
            with reading(row, "steps"):
                shunt.switch_among([drawn[n].conjugate() for n in range(most + 1)])

    def _ward(self, row: NetElement) -> None:
        self._inject(row, -row.complex("ps_mw", "qs_mvar"))
        self._ground(row, row.complex("pz_mw", "qz_mvar"))

    def _behind_impedance(self, row: NetElement) -> Generator:
        bus = row.bus(self._network)
        inner = self._network.add_inner_bus(bus, f"inside {row.id}")
        add_series(self._network, row, (bus, inner), row.complex("r_ohm", "x_ohm"))
        return self._inject(row, 0j, inner)

    def _extended_ward(self, row: NetElement) -> None:
        self._ward(row)
        self._hold(row, source := self._behind_impedance(row), "vm_pu")
        source.equivalent = True

    def _statcom(self, row: NetElement) -> None:
        if row.flag("controllable", True):
            self._hold(row, self._behind_impedance(row), "set_vm_pu", row.bus(self._network))
        else:
            self._hold(row, self._behind_impedance(row), "vm_internal_pu")

    def _svc(self, row: NetElement) -> None:
        square_kv = self._network.buses[row.bus(self._network)].base_kv ** 2
        if not row.flag("controllable", True):
            self._ground(
                row, 1j * reactor_siemens(row, "thyristor_firing_angle_degree") * square_kv
            )
            return
        self._hold(row, unit := self._inject(row, 0j), "set_vm_pu")
        ends = (
            reactor_siemens(row, "min_angle_degree", 90.0),
            reactor_siemens(row, "max_angle_degree", 180.0),
        )
        unit.q_min_mvar, unit.q_max_mvar = sorted(-siemens * square_kv for siemens in ends)
        unit.compensator = True

    def _dc_line(self, row: NetElement) -> None:
        """A negative power is sent from the to bus."""
        sent = abs(mw := row.number("p_mw"))
        received = sent * (1 - row.number("loss_percent", 0.0) / 100) - row.number("loss_mw", 0.0)
        link, powers = self._network.new_link(row.id), (-sent, received)
        for end, power in zip(("from", "to"), powers if mw > 0 else powers[::-1], strict=True):
            unit = self._inject(row, power, row.bus(self._network, f"{end}_bus"))
            self._hold(row, unit, f"vm_{end}_pu")
            unit.q_min_mvar, unit.q_max_mvar = _range(row, f"q_{end}_mvar")
            unit.id, unit.dc_link = f"{row.id} {end}", link

    def _converter(self, row: NetElement) -> None:
        table = row.id.split()[0]
        solved = self._net.having(f"res_{table}", "", row.index)
        if not (solved and "p_mw" in solved[0]):
            advice = "Run pandapower's runpp before to_json, so that its solved power can stand in"
            raise row.error(f"varflow does not solve DC grids. {advice}")
        self._inject(row, -solved[0].complex("p_mw", "q_mvar"))
        self._network.approximate("the converters of DC grids stay at their solved powers", row.id)


def _range(row: NetElement, quantity: str) -> tuple[float, float]:
    return row.limit(f"min_{quantity}", -math.inf), row.limit(f"max_{quantity}", math.inf)


def _all_phases(row: NetElement) -> complex:
    total = sum((row.complex(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"), 0j)
    return total * row.number("scaling", 1.0)
