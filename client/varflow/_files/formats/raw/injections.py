"""A RAW file's machines, loads and shunts."""

from collections import defaultdict
from dataclasses import replace
from itertools import accumulate

from varflow._files.cases.case import Origin, band_cells
from varflow._files.formats.builder.devices import Generator, Load, Shunt
from varflow._files.formats.builder.network import Builder, reading
from varflow._files.formats.raw.buses import Buses, bus_number
from varflow._files.formats.raw.text import Tables
from varflow._files.formats.rows import Row
from varflow_model.devices import PQ, PV, SLACK
from varflow_model.positions import MAX_POSITIONS
from varflow_model.regulators import Regulator, RegulatorMode

_NO_LIMIT = 9999.0
_BLOCKS, _MOST_STEPS_A_BLOCK = 8, 1000
_LOCKED, _CONTINUOUS = 0, 2
"""Values of MODSW. From 3 up, a shunt regulates the output of some other device."""


def add_machines(network: Builder, buses: Buses, rows: list[Row]) -> None:
    plants: dict[int, list[tuple[Generator, Row]]] = defaultdict(list)
    for row in rows:
        network.generators.append(machine := _machine(network, buses, row))
        plants[machine.bus].append((machine, row))
    buses.give_types_to_parts()
    for bus, plant in plants.items():
        # PSS/E has one set-point and one share for a plant, which each of its machines repeats.
        origin = Origin(tuple(cell for _, row in plant if (cell := row.cell("vs"))))
        running = sum(not machine.out_of_service for machine, _ in plant)
        for machine, row in plant:
            machine.q_share = max(row.number("rmpct", 100.0), 0.0) / (running or 1)
            target = buses.regulated(row, "ireg", "nreg", bus)
            # A swing machine holds its own bus, and no other regulates a swing bus.
            is_swing = SLACK in (network.buses[bus].type, network.buses[target].type)
            machine.regulate(row.number("vs", 1.0), origin, bus if is_swing else target)
            if network.buses[bus].type == PV and machine.q_min_mvar == machine.q_max_mvar:
                machine.q_mvar, machine.fixed_q = machine.q_max_mvar, True


def _machine(network: Builder, buses: Buses, row: Row) -> Generator:
    code = row.text("machid", "1")
    machine = Generator(
        buses.at(row, "ibus", "M", code),
        *(row.number("pg", 0.0), row.number("qg", 0.0)),
        *(row.limit("qb", -_NO_LIMIT), row.limit("qt", _NO_LIMIT)),
        *(row.limit("pb", -_NO_LIMIT), row.limit("pt", _NO_LIMIT)),
        id=f"{bus_number(row, 'ibus')} unit {code}",
        out_of_service=not row.integer("stat", 1),
        matpower={"MBASE": row.number("mbase", network.base_mva)},
    )
    if buses.type_of(machine.bus) == PQ and not machine.out_of_service:
        machine.out_of_service = True
        text = "machines at type-1 buses are off, as in PSS/E, though PowSyBl keeps them on"
        network.approximate(text, machine.id)
    # WMOD 2 takes Q limits from the power factor, 3 a fixed Q, and 4 keeps the Q that is given.
    if (mode := row.integer("wmod", 0)) == 2:
        slope, reach = abs(row.mvar_per_mw("wpf", 1.0)), max(abs(machine.p_mw), _NO_LIMIT)
        with reading(row, "power factor"):
            machine.follow((mw, -abs(mw) * slope, abs(mw) * slope) for mw in (-reach, 0.0, reach))
    elif mode == 3:
        machine.q_min_mvar = machine.q_max_mvar = machine.p_mw * row.mvar_per_mw("wpf", 1.0)
    elif mode == 4:
        machine.q_min_mvar = machine.q_max_mvar = machine.q_mvar
    return machine


def add_loads(network: Builder, buses: Buses, rows: list[Row]) -> None:
    for row in rows:
        code = row.text("loadid", "1")
        bus, own = buses.at(row, "ibus", "L", code), f"{bus_number(row, 'ibus')} load {code}"
        # YQ alone is an admittance, and so is negative for an inductive load.
        current, impedance = row.complex("ip", "iq"), row.complex("yp", "yq").conjugate()
        whole, is_off = row.complex("pl", "ql") + current + impedance, not row.integer("stat", 1)
        parts = (part for power in (whole, current, impedance) for part in (power.real, power.imag))
        network.loads.append(Load(bus, *parts, id=own, out_of_service=is_off))
        if row.integer("dgenm", 0) and not is_off:
            given = row.complex("dgenp", "dgenq")
            network.add_injection(bus, given.real, given.imag, id=f"{own} generation")


def add_shunts(network: Builder, buses: Buses, tables: Tables) -> None:
    """Up to revision 30, a bus's own record holds its fixed shunt."""
    for row in [row for row in tables["bus"] if row.complex("gl", "bl")] + tables["fixshunt"]:
        power = row.complex("gl", "bl")
        network.shunts.append(shunt := _shunt(buses, row, "F", "shunt", power))
        shunt.origin = row.origin("bl")
    for row in tables["swshunt"]:
        shunt = _shunt(buses, row, "S", "switched shunt", 1j * row.number("binit", 0.0))
        shunt.origin, mode = row.origin("binit"), row.integer("modsw", 1)
        totals = _totals(row)
        with reading(row, "blocks"):
            shunt.switch_among([1j * mvar for mvar in totals], -totals.index(0.0))
        if shunt.positions and mode == _CONTINUOUS:
            shunt.positions = replace(shunt.positions, continuous=True)
        if shunt.positions and mode == _LOCKED and not shunt.out_of_service:
            network.note("these shunts are locked, so any move of one is made by hand", shunt.id)
        lowest, highest = row.number("vswlo", 1.0), row.number("vswhi", 1.0)
        with reading(row, "regulator"):
            shunt.regulator = Regulator(
                RegulatorMode.VOLTAGE if mode <= _CONTINUOUS else RegulatorMode.OTHER,
                automatic=mode != _LOCKED,
                bus=buses.regulated(row, "swreg", "nreg", shunt.bus),
                target=(lowest + highest) / 2,
                dead_band=abs(highest - lowest),
            )
        shunt.target_cells = band_cells(row.cell("vswlo"), row.cell("vswhi"), abs(highest - lowest))
        network.shunts.append(shunt)


def _shunt(buses: Buses, row: Row, kind: str, noun: str, power: complex) -> Shunt:
    code = row.text("shntid", "1")
    shunt = Shunt(buses.at(row, "ibus", kind, code), power.real, power.imag)
    shunt.id = f"{bus_number(row, 'ibus')} {noun} {code}"
    shunt.out_of_service = not row.integer("stat", 1)
    return shunt


def _totals(row: Row) -> list[float]:
    """The MVAr that a switched shunt can give, in ascending order."""
    steps: list[float] = []
    for n in range(1, _BLOCKS + 1):
        count, mvar = row.integer(f"n{n}", 0), row.number(f"b{n}", 0.0)
        if row.integer(f"s{n}", 1) and mvar:
            steps += [mvar] * min(count, _MOST_STEPS_A_BLOCK)
    if not row.integer("adjm", 0):  # Reactors and capacitors each switch on in the order given.
        down, up = ([mvar for mvar in steps if mvar * sign > 0] for sign in (-1, 1))
        return sorted([*accumulate(down), 0.0, *accumulate(up)])
    totals = {0.0}
    for mvar in steps:
        totals |= {round(total + mvar, 9) for total in totals}
        if len(totals) > MAX_POSITIONS:
            raise row.error(f"its blocks combine in more than {MAX_POSITIONS:,} ways")
    return sorted(totals)
