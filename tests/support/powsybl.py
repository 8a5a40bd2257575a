"""Made-up XIIDM grids with operators' equipment, and PowSyBl's Open Load Flow as their judge."""

import re
from types import SimpleNamespace

import numpy as np
import pypowsybl
from pypowsybl import loadflow

_NAMESPACES = {
    "": "http://www.powsybl.org/schema/iidm/1_12",
    ":slt": "http://www.powsybl.org/schema/iidm/ext/slack_terminal/1_5",
    ":crc": "http://www.powsybl.org/schema/iidm/ext/coordinated_reactive_control/1_0",
    ":hapc": "http://www.itesla_project.eu/schema/iidm/ext/hvdc_angle_droop_active_power_control/1_0",
}
_SLOPES = "http://www.itesla_project.eu/schema/iidm/ext/voltage_per_reactive_power_control/1_0"
RING = 6


def element(name, /, *inside, **attributes):
    listed = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{listed}>{''.join(inside)}</{name}>\n"


def at(bus, end=""):
    level = {f"voltageLevelId{end}": f"V{bus}"} if end else {}
    return {f"bus{end}": bus, f"connectableBus{end}": bus} | level


def generator(bus, mw, kv, mvar, regulated=None):
    inside = [element("regulatingTerminal", id=f"load {regulated}")] * bool(regulated)
    inside.append(element("minMaxReactiveLimits", minQ=-mvar, maxQ=mvar))
    fixed = {
        "energySource": "OTHER",
        "minP": 0,
        "maxP": 1.15 * mw if bus == "G1" else 4 * mw,
        "voltageRegulatorOn": "true",
    }
    return element(
        "generator", *inside, id=f"unit {bus}", targetP=mw, targetV=kv, **fixed, **at(bus)
    )


def transformer(high, low, kv, *inside):
    ohms = kv**2 / 100
    values = {"r": 0.003 * ohms, "x": 0.1 * ohms, "g": 0, "b": 0, "ratedU1": 225, "ratedU2": kv}
    return element(
        "twoWindingsTransformer", *inside, id=f"T {low}", **values, **at(high, 1), **at(low, 2)
    )


def random_grid(seed):
    """A 225 kV ring with a slack at N0. Units at G1 and G2 share N2, and one at G3 holds N4.

    It also has ZIP loads, a DC link that emulates AC, a boundary line, a line open at one end, a
    shunt, limits on current, and two- and three-winding tap changers whose impedance varies.
    """
    rng = np.random.default_rng(seed)

    def load(bus):
        p, q = rng.dirichlet([1, 1, 1], 2)
        shares = {f"c{n}{x}": v[n] for x, v in (("p", p), ("q", q)) for n in range(3)}
        powers = {"p0": rng.uniform(20, 60), "q0": rng.uniform(5, 25), "loadType": "UNDEFINED"}
        return element("load", element("zipModel", **shares), id=f"load {bus}", **powers, **at(bus))

    def converter(bus, **keys):
        limits = element("minMaxReactiveLimits", minQ=-40, maxQ=40)
        return element(
            "vscConverterStation", limits, id=f"vsc {bus}", lossFactor=1.2, **keys, **at(bus)
        )

    buses = {f"N{n}": (225, [load(f"N{n}")]) for n in range(RING)}
    shared_kv, lone_kv = rng.uniform(226, 233, 2)
    buses["N0"][1].append(generator("N0", 60, 230, 500))
    for bus, kv, regulated in (
        ("G1", shared_kv, "N2"),
        ("G2", shared_kv, "N2"),
        ("G3", lone_kv, "N4"),
    ):
        buses[bus] = 20, [generator(bus, rng.uniform(40, 90), kv, rng.uniform(10, 70), regulated)]
    bank = element("shuntLinearModel", bPerSection=5 / 63**2, maximumSectionCount=3)
    buses["D"] = (
        63,
        [
            load("D"),
            element(
                "shunt", bank, id="bank", sectionCount=1, voltageRegulatorOn="false", **at("D")
            ),
        ],
    )
    buses["N1"][1].append(converter("N1", voltageRegulatorOn="false", reactivePowerSetpoint=5))
    buses["N5"][1].append(converter("N5", voltageRegulatorOn="false", reactivePowerSetpoint=-3))
    buses["N3"][1].append(
        element("danglingLine", id="tie", p0=25, q0=4, r=4, x=30, g=0, b=1e-4, **at("N3"))
    )
    levels = [
        element(
            "voltageLevel",
            element("busBreakerTopology", element("bus", id=bus)),
            *inside,
            id=f"V{bus}",
            nominalV=kv,
            topologyKind="BUS_BREAKER",
        )
        for bus, (kv, inside) in buses.items()
    ]

    steps = [
        element("step", r=2 * n, x=3 * n + n * n, g=0, b=0, rho=1 + n / 50) for n in range(-4, 5)
    ]
    changer = element(
        "ratioTapChanger",
        *steps,
        lowTapPosition=-4,
        tapPosition=1,
        loadTapChangingCapabilities="true",
        regulating="false",
    )
    transformers = [
        transformer(high, low, 20) for high, low in (("N2", "G1"), ("N3", "G2"), ("N4", "G3"))
    ]
    transformers.append(transformer("N1", "D", 63, changer))

    legs = {"ratedU0": 225}
    for n, (bus, kv) in enumerate((("N5", 230), ("D", 64), ("G3", 20)), start=1):
        legs |= {f"r{n}": n, f"x{n}": 90 * n, f"g{n}": 0, f"b{n}": 0, f"ratedU{n}": kv} | at(bus, n)
    shifts = [element("step", r=0, x=0, g=0, b=0, rho=1 - n / 100, alpha=2 * n) for n in range(2)]
    changers = [
        element(
            "phaseTapChanger1", *shifts, lowTapPosition=0, tapPosition=1, regulationMode="FIXED_TAP"
        ),
        changer.replace("ratioTapChanger", "ratioTapChanger2"),
    ]
    transformers.append(element("threeWindingsTransformer", *changers, id="T3", **legs))

    def line(a, b, **ends):
        limit = element(
            "operationalLimitsGroup1", element("currentLimits", permanentLimit=400), id="L"
        )
        values = {
            "r": rng.uniform(3, 9),
            "x": rng.uniform(30, 60),
            "g1": 0,
            "b1": 4e-5,
            "g2": 0,
            "b2": 4e-5,
        }
        ends = {
            key: value for key, value in (at(f"N{a}", 1) | at(f"N{b}", 2) | ends).items() if value
        }
        return element(
            "line", limit, id=f"L{a}{b}", **values, **ends, selectedOperationalLimitsGroupId1="L"
        )

    lines = [*(line(n, (n + 1) % RING) for n in range(RING)), line(0, 3), line(1, 4, bus2=None)]
    link = {"r": 3, "nominalV": 200, "activePowerSetpoint": 10, "maxP": 200}
    link["convertersMode"] = rng.choice(
        ["SIDE_1_RECTIFIER_SIDE_2_INVERTER", "SIDE_1_INVERTER_SIDE_2_RECTIFIER"]
    )
    emulation = element(
        "hapc:hvdcAngleDroopActivePowerControl", p0=rng.uniform(-20, 20), droop=4, enabled="true"
    )
    extensions = [
        element("extension", emulation, id="DC"),
        element("extension", element("slt:slackTerminal", id="unit N0"), id="VN0"),
    ]
    if rng.random() < 0.5:
        for bus in ("G1", "G2"):
            share = element("crc:coordinatedReactiveControl", qPercent=rng.uniform(20, 80))
            extensions.append(element("extension", share, id=f"unit {bus}"))
    return element(
        "network",
        element("substation", *levels, *transformers, id="S"),
        *lines,
        element(
            "hvdcLine", id="DC", converterStation1="vsc N1", converterStation2="vsc N5", **link
        ),
        *extensions,
        **{f"xmlns{prefix}": url for prefix, url in _NAMESPACES.items()},
        id="made-up",
        caseDate="2025-01-01T00:00:00Z",
        forecastDistance=0,
        sourceFormat="",
        minimumValidationLevel="STEADY_STATE_HYPOTHESIS",
    )


def varying_grid(seed):
    """`random_grid` with what follows a setting or a voltage.

    It gains iron losses that follow a tap, a bank that draws MW, a capability curve at G3,
    temporary limits that differ by side, and an SVC: at D or, with a slope, at a bus of its own.
    """
    rng, text = np.random.default_rng([seed, 1]), random_grid(seed)
    reach = rng.uniform(3, 30) / 63**2
    settings = {"voltageSetpoint": rng.uniform(61, 65), "regulationMode": "VOLTAGE"}
    settings |= {"bMin": -reach, "bMax": reach, **at("E" if seed % 2 else "D")}
    svc = element("staticVarCompensator", id="svc", **settings)
    bus = element("busBreakerTopology", element("bus", id="E"))
    level = element("voltageLevel", bus, svc, id="VE", nominalV=63, topologyKind="BUS_BREAKER")
    spur = element("line", id="DE", r=0.1, x=1, g1=0, b1=0, g2=0, b2=0, **at("D", 1), **at("E", 2))
    slope = element("vq:voltagePerReactivePowerControl", slope=0.05, **{"xmlns:vq": _SLOPES})
    if seed % 2:
        text = text.replace("<twoWindingsTransformer", level + "<twoWindingsTransformer", 1)
        text = text.replace("<hvdcLine", spur + "<hvdcLine")
        text = text.replace("</network>", element("extension", slope, id="svc") + "</network>")
    else:
        text = text.replace("<shunt ", svc + "<shunt ")
    points = [element("point", p=mw, minQ=mw / 4 - 45, maxQ=60 - mw / 2) for mw in (0, 50, 110)]

    def limits(side, permanent):
        lasting = [
            element("temporaryLimit", name=s, acceptableDuration=s, value=permanent * share)
            for s, share in ((1200, 1.4 - 0.1 * side), (60, 1.6))
        ]
        currents = element("currentLimits", *lasting, permanentLimit=permanent)
        return element(f"operationalLimitsGroup{side}", currents, id="L")

    for old, new in (
        ("bPerSection=", f'gPerSection="{0.2 / 63**2}" bPerSection='),
        (r'(id="T D"[^>]*) g="0" b="0"', r'\1 g="8e-5" b="-3e-4"'),
        (
            r'(<step r="(-?\d+)" x="-?\d+") g="0" b="0" (rho="[^"]*"></step>)',
            r'\1 g="\2" b="\2" \3',
        ),
        (
            r'(?s)(id="unit G3".*?)<minMaxReactiveLimits.*?</minMaxReactiveLimits>',
            r"\1" + element("reactiveCapabilityCurve", *points),
        ),
        (
            "(?s)<operationalLimitsGroup1.*?</operationalLimitsGroup1>",
            limits(1, 400) + limits(2, 410),
        ),
        ("(selectedOperationalLimitsGroupId)1=", r'\g<1>2="L" \g<1>1='),
    ):
        text, count = re.subn(old, new, text)
        assert count
    return text


def _parameters(q_limits=False, slack="single", slack_bus=None):
    more = {
        "useLoadModel": "true",
        "voltagePerReactivePowerControl": "true",
        "newtonRaphsonConvEpsPerEq": "1e-10",
        "slackBusPMaxMismatch": "1e-6",
    }
    more |= {"maxOuterLoopIterations": "100"}
    if slack_bus:
        more |= {"slackBusSelectionMode": "NAME", "slackBusesIds": slack_bus}
    return loadflow.Parameters(
        distributed_slack=slack == "distributed",
        use_reactive_limits=q_limits,
        read_slack_bus=not slack_bus,
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=more,
    )


def security_analysis(path, contingencies):
    """For each contingency that solves: the voltages in p.u., by the ids of the energised buses."""
    network, analysis = pypowsybl.network.load(str(path)), pypowsybl.security.create_analysis()
    for name, ids in contingencies.items():
        analysis.add_multiple_elements_contingency(ids, name)
    kv = network.get_voltage_levels()["nominal_v"]
    analysis.add_monitored_elements(voltage_level_ids=list(kv.index))
    found = {}
    results = analysis.run_ac(network, _parameters()).bus_results["v_mag"].dropna()
    for (name, _, level, bus), value in results.items():
        found.setdefault(name, {})[bus] = value / kv[level]
    return found


def solve(path, q_limits=False, slack="single", out=None, slack_bus=None):
    """Voltages in p.u. by the file's bus ids, and the losses of AC branches. None if unsolved."""
    network = pypowsybl.network.load(str(path))
    if out:
        network.disconnect(out)
    parameters = _parameters(q_limits, slack, slack_bus)
    if loadflow.run_ac(network, parameters)[0].status != loadflow.ComponentStatus.CONVERGED:
        return None
    branches = (
        network.get_lines(),
        network.get_2_windings_transformers(),
        network.get_3_windings_transformers(),
    )
    boundary = network.get_boundary_lines(all_attributes=True)
    loss_mw = sum(np.nansum(table.filter(regex=r"^p\d$")) for table in branches)
    buses, kv = network.get_bus_breaker_view_buses(), network.get_voltage_levels()["nominal_v"]
    return SimpleNamespace(
        network=network,
        loss_mw=loss_mw + np.nansum(boundary["p"] + boundary["boundary_p"]),
        vm_pu=(buses["v_mag"] / kv[buses["voltage_level_id"]].to_numpy()).dropna().to_dict(),
    )


def voltages(study, vm_pu, judged):
    """Ours, in the form of the judge's."""
    ours = dict(zip(study.grid.buses["id"], vm_pu.tolist(), strict=True))
    return {bus: ours[bus] for bus in judged.vm_pu}
