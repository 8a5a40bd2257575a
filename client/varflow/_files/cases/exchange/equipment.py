"""Equipment that the model lacks, approximated by devices that it has, each with a warning."""

import math

import numpy as np

from varflow._files.cases.exchange.network import ParsedNetwork, Record, branch_name, identity

# What a line-commutated converter typically draws, for each MW that it carries.
_CONVERTER_MVAR_PER_MW = 0.5
_LEAST_WINDING_X_PU = 1e-6
_RATED_IN_AMPERES = ("xiidm", "jiidm", "ucte")


def approximate(network: ParsedNetwork) -> None:
    for step in (
        _three_winding_transformers,
        _impedance_corrections,
        _current_ratings,
        _dc_lines,
        _storage,
        _static_var_compensators,
        _voltage_dependent_loads,
        _unstated_slack_limits,
    ):
        step(network)


def _three_winding_transformers(network: ParsedNetwork) -> None:
    for record in network.data["transformers_3w"]:
        unit = record.get("value", record)
        windings, extras = unit["windings"], unit.get("extras", {})
        name = "-".join(str(winding["bus"]) for winding in windings)
        closed = [unit["in_service"] and on for on in extras.get("winding_in_service", [True] * 3)]
        star = network.add_bus(
            windings[0]["bus"],
            kind="PQ" if any(closed) else "ISOLATED",
            name=f"star of {name}",
            vm=unit["star_vm"],
            va=unit["star_va"],
            vmin=-np.inf,
            vmax=np.inf,
        )
        z12, z23, z31 = (complex(z["r"], z["x"]) for z in unit["z"])
        legs = (z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2
        magnetising = complex(unit["mag_g"], unit["mag_b"])
        if network.format.startswith("psse"):  # Which puts it ahead of the ratio.
            magnetising *= windings[0]["tap"] ** 2
        tables = extras.get("impedance_correction") or [None] * 3
        for i, (winding, z) in enumerate(zip(windings, legs, strict=True)):
            network.add_branch(
                winding["bus"],
                star,
                z if abs(z) > 1e-12 else _LEAST_WINDING_X_PU * 1j,
                **winding,
                name=unit.get("name"),
                file_id=unit.get("file_id") and f"{unit['file_id']} winding {i + 1}",
                transformer_id=unit.get("file_id"),
                in_service=closed[i],
                y_from=magnetising if i == 0 else 0,
                extras={"impedance_correction": tables[i]},
            )
        network.note(
            "each three-winding transformer is three branches to a new star bus",
            f"{name} (bus {star})",
        )


def _impedance_corrections(network: ParsedNetwork) -> None:
    for branch in network.live("branches"):
        if table := branch.get("extras", {}).get("impedance_correction"):
            points = sorted(table["points"], key=lambda point: point["value"])
            factor = np.interp(
                branch["tap"] if table["variable"] == "ratio" else branch["shift"],
                [point["value"] for point in points],
                [complex(point["factor_re"], point["factor_im"]) for point in points],
            )
            corrected = complex(branch["r"], branch["x"]) * complex(factor)
            branch["r"], branch["x"] = corrected.real, corrected.imag
            network.note(
                "impedance correction stays at its value for the present tap", branch_name(branch)
            )


def _current_ratings(network: ParsedNetwork) -> None:
    for branch in network.branches:
        if not (ratings := branch.get("current_ratings")) or branch["rate_a"]:
            continue
        kv = {network.buses[branch[end]]["base_kv"] for end in ("from", "to")}
        if len(kv) > 1 or network.format not in _RATED_IN_AMPERES:
            network.note("ratings given only as currents are not held", branch_name(branch))
            continue
        for rate in "abc":
            branch[f"rate_{rate}"] = 3**0.5 * max(kv) * float(ratings[f"c_rating_{rate}"]) / 1000
        network.note("ratings in amperes are held as MVA at nominal voltage", branch_name(branch))


def _dc_lines(network: ParsedNetwork) -> None:
    for line in network.live("hvdc"):
        # "from" is the end that sends, while converters keep the file's numbering.
        first, second = "converter1", "converter2"
        if line.get("converters_mode") == "side1_inverter_side2_rectifier":
            first, second = second, first
        for end, side, sign, converter in (("from", "f", -1, first), ("to", "t", 1, second)):
            mw, mvar = sign * float(line[f"p{side}"]), float(line[f"q{side}"])
            station = line.get(converter) or {}
            if station.get("voltage_regulator_on"):
                kv, limits = station["voltage_setpoint_kv"], (f"qmin{side}", f"qmax{side}")
                q_range = (float(line[key]) for key in limits)
                network.add_regulator(line[end], mw, kv, *q_range, **identity(line))
                continue
            if station.get("kind") == "vsc":
                mvar = station.get("reactive_power_setpoint_mvar") or 0
            elif station.get("kind") == "lcc":
                mvar = -abs(mw * math.tan(math.acos(station["power_factor"])))
            elif network.format.startswith("psse") and not mvar:
                mvar = -_CONVERTER_MVAR_PER_MW * abs(mw)
                network.note("DC converters are taken to draw 0.5 MVAr a MW, at bus", line[end])
            network.add_injection(line[end], mw, mvar, **identity(line))
        network.note(
            "DC lines are fixed real power at each end, and their losses are not counted",
            branch_name(line),
        )


def _storage(network: ParsedNetwork) -> None:
    sign = 1 if network.format.endswith("iidm") else -1  # Others count charging as positive.
    for unit in network.live("storage"):
        mw = sign * float(unit["ps"])
        network.add_injection(unit["bus"], mw, sign * float(unit["qs"]), **identity(unit))
        network.note("storage is a fixed injection, at bus", f"{unit['bus']} ({mw + 0:g} MW)")


def _static_var_compensators(network: ParsedNetwork) -> None:
    for unit in network.live("static_var_compensators"):
        bus = network.buses[unit["bus"]]
        if unit["regulating"] and unit["regulation_mode"] == "voltage":
            limits = (
                float(unit[f"b_{end}_siemens"]) * bus["base_kv"] ** 2 for end in ("min", "max")
            )
            network.add_regulator(
                bus["id"], 0, unit["voltage_setpoint_kv"], *limits, **identity(unit)
            )
            what = "generators that hold their own bus, with their Q range at 1 p.u."
        else:
            mvar = -float(unit["reactive_power_setpoint_mvar"]) if unit["regulating"] else 0
            network.add_injection(bus["id"], 0, mvar, **identity(unit))
            what = "fixed injections"
        network.note(f"static var compensators are {what}, at bus", bus["id"])


def _voltage_dependent_loads(network: ParsedNetwork) -> None:
    for load in network.live("loads"):
        if _depends_on_voltage(load.get("voltage_model") or {}):
            network.note(
                "loads that vary with voltage are constant at their power at 1 p.u., at bus",
                load["bus"],
            )


def _depends_on_voltage(model: Record) -> bool:
    if model.get("kind") == "zip":
        return any(value for key, value in model.items() if key.endswith(("current", "impedance")))
    return model.get("kind") not in (None, "constant_power")


def _unstated_slack_limits(network: ParsedNetwork) -> None:
    """The IEEE test cases give the slack no Q range, and CDF has no way to leave one out."""
    if network.format not in ("ieee-cdf", "psse"):
        return
    generators = network.live("generators")
    ranged = {g["bus"] for g in generators if g["qmin"] or g["qmax"]}
    for generator in generators:
        bus = network.buses[generator["bus"]]
        if bus["kind"] == "REF" and bus["id"] not in ranged and generator["voltage_regulation_on"]:
            generator["qmin"], generator["qmax"] = -np.inf, np.inf
            network.note("a slack's Q limits of 0 to 0 are read as no limits, at bus", bus["id"])
