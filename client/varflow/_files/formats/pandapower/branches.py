"""A pandapower net's lines, transformers, impedances and switches."""

import math
from collections import defaultdict

from varflow._files.formats.builder.devices import Branch, Circuit
from varflow._files.formats.builder.network import Builder
from varflow._files.formats.pandapower.tables import Net, NetElement
from varflow._files.formats.pandapower.transformers import Transformers, allowed_share
from varflow_model.devices import ISOLATED

_PLACEHOLDER_KA = 1e4
_USUAL_ALPHA, _REFERENCE_CELSIUS = 4.03e-3, 20.0
_ENDS = "from_bus", "to_bus"

Switchable = dict[tuple[str, int], list[Branch]]
"""By the type and the index with which a switch names them."""


def add_branches(network: Builder, net: Net, with_angles: bool) -> Switchable:
    transformers = Transformers(network, net, with_angles)
    branches = {("l", row.index): [_line(network, net, row)] for row in net["line"]}
    branches |= {("t", row.index): [transformers.add_two_windings(row)] for row in net["trafo"]}
    branches |= {
        ("t3", row.index): transformers.add_three_windings(row) for row in net.live("trafo3w")
    }
    for row in net.live("impedance"):
        _impedance(network, row)
    for row in net.live("tcsc"):
        if row.flag("controllable", True):
            network.approximate("TCSCs stay at their firing angle, and hold no flow", row.id)
        if not (siemens := reactor_siemens(row, "thyristor_firing_angle_degree")):
            raise row.error("its reactor and its capacitor are in resonance")
        add_series(network, row, _buses(network, row), 1j / siemens)
    _switches(network, net, branches)
    return branches


def open_lines_to_dead_buses(network: Builder, branches: Switchable) -> None:
    """A line stays charged from its other end. A transformer does not."""
    for (kind, _), (line, *_) in branches.items():
        dead = [end for end in _ENDS if network.buses[getattr(line, end)].type == ISOLATED]
        if kind == "l" and len(dead) == 1 and not line.out_of_service:
            network.open_end(line, dead[0])


def add_series(network: Builder, row: NetElement, buses: tuple[int, int], ohms: complex) -> Branch:
    network.branches.append(branch := Branch(*buses, Circuit(ohms / network.base_ohms(buses[0]))))
    row.identify(branch)
    return branch


def reactor_siemens(row: NetElement, angle_field: str, default_deg: float | None = None) -> float:
    """Of a thyristor-controlled reactor beside a capacitor. It is positive if inductive."""
    angle, reactor = math.radians(row.number(angle_field, default_deg)), row.positive("x_l_ohm")
    if not (capacitor := row.number("x_cvar_ohm")):
        raise row.error("x_cvar_ohm is 0")
    return (2 * (math.pi - angle) + math.sin(2 * angle)) / (math.pi * reactor) + 1 / capacitor


def _buses(network: Builder, row: NetElement) -> tuple[int, int]:
    return row.bus(network, "from_bus"), row.bus(network, "to_bus")


def _line(network: Builder, net: Net, row: NetElement) -> Branch:
    km, circuits = row.number("length_km"), row.positive("parallel", 1.0)
    r, x = row.number("r_ohm_per_km"), row.number("x_ohm_per_km")
    if net.options.flag("consider_line_temperature"):
        warming = row.number("temperature_degree_celsius", _REFERENCE_CELSIUS) - _REFERENCE_CELSIUS
        r *= 1 + row.number("alpha", 0.0 if row.has_column("alpha") else _USUAL_ALPHA) * warming
    line = add_series(network, row, _buses(network, row), complex(r, x) * km / circuits)
    charging = (
        2 * math.pi * net.scalars.number("f_hz", 50.0) * row.number("c_nf_per_km", 0.0) * 1e-9
    )
    siemens = complex(row.number("g_us_per_km", 0.0) * 1e-6, charging) * km * circuits
    half = siemens * network.base_ohms(line.from_bus) / 2
    line.circuit = line.circuit._replace(from_shunt=half, to_shunt=half)
    if 0 < (ka := row.limit("max_i_ka", 0.0) * allowed_share(row)) < _PLACEHOLDER_KA:
        line.from_current_pu = network.current_pu(line.from_bus, 1000 * ka)
        line.to_current_pu = network.current_pu(line.to_bus, 1000 * ka)
    return line


def _impedance(network: Builder, row: NetElement) -> None:
    scale, forward = network.base_mva / row.positive("sn_mva"), row.complex("rft_pu", "xft_pu")
    backward = complex(row.number("rtf_pu", forward.real), row.number("xtf_pu", forward.imag))
    if backward != forward:
        network.approximate("an impedance that differs by direction is the mean of both", row.id)
    shunts = row.complex("gf_pu", "bf_pu") / scale, row.complex("gt_pu", "bt_pu") / scale
    branch = add_series(network, row, _buses(network, row), 0j)
    branch.circuit = Circuit((forward + backward) / 2 * scale, *shunts)


def _switches(network: Builder, net: Net, branches: Switchable) -> None:
    opened: dict[tuple[str, int], set[int]] = defaultdict(set)
    r_over_x = net.options.number("switch_rx_ratio", 2.0)
    for row in net["switch"]:
        bus, is_closed = row.bus(network), row.flag("closed", True)
        if row.text("et") != "b":
            if not is_closed:
                opened[row.text("et"), row.integer("element")].add(bus)
        elif is_closed and (ohms := row.number("z_ohm", 0.0)) > 0:
            direction = complex(r_over_x, 1) / math.hypot(r_over_x, 1)
            add_series(network, row, (bus, row.bus(network, "element")), ohms * direction)
        elif is_closed:
            network.switches.append((bus, row.bus(network, "element")))
    for key, buses in opened.items():
        for branch in branches.get(key, ()):
            _open(network, net, branch, [end for end in _ENDS if getattr(branch, end) in buses])


def _open(network: Builder, net: Net, branch: Branch, ends: list[str]) -> None:
    if len(ends) == 2 or (ends and net.options.flag("neglect_open_switch_branches")):
        branch.out_of_service = True
    elif ends and not branch.out_of_service:
        network.open_end(branch, ends[0])
