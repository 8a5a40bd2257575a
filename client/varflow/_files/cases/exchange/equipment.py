"""Equipment that is not a device of the model, as the devices that stand for it."""

import dataclasses

import numpy as np

from varflow._files.cases.exchange.connectivity import add_current_limits
from varflow._files.cases.exchange.converters import add_dc_lines, add_static_var_compensators
from varflow._files.cases.exchange.network import ParsedNetwork, branch_name, identity
from varflow._files.cases.exchange.positions import add_position_tables

_LEAST_WINDING_X_PU = 1e-6


def reduce_equipment(network: ParsedNetwork) -> None:
    for step in (
        _three_winding_transformers,
        add_position_tables,
        _impedance_corrections,
        add_current_limits,
        _current_ratings,
        add_dc_lines,
        _storage,
        add_static_var_compensators,
        _voltage_dependent_loads,
        _unstated_slack_limits,
        _idle_and_unlimited_generators,
    ):
        step(network)


def _three_winding_transformers(network: ParsedNetwork) -> None:
    for record in network.data["transformers_3w"]:
        unit = record.get("value", record)
        windings, extras = unit["windings"], unit.get("extras", {})
        closed = [unit["in_service"] and on for on in extras.get("winding_in_service", [True] * 3)]
        star = network.add_star(
            [winding["bus"] for winding in windings],
            unit.get("file_id"),
            kind="PQ" if any(closed) else "ISOLATED",
            vm=unit["star_vm"],
            va=unit["star_va"],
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
                transformer_id=unit.get("file_id") or f"transformer at star point {star}",
                in_service=closed[i],
                y_from=magnetising if i == 0 else 0,
                extras={"impedance_correction": tables[i]},
                uid=f"{unit.get('uid')} winding {i + 1}",
                rated_by_current=unit.get("rated_by_current"),
            )


def _impedance_corrections(network: ParsedNetwork) -> None:
    for branch in network.live("branches"):
        if not (table := branch.get("extras", {}).get("impedance_correction")):
            continue
        points, by_ratio = (
            sorted(table["points"], key=lambda p: p["value"]),
            table["variable"] == "ratio",
        )
        positions = branch["positions"] if by_ratio else None
        present, *at_positions = complex(branch["r"], branch["x"]) * np.interp(
            [
                branch["tap"] if by_ratio else branch["shift"],
                *(positions.settings if positions else ()),
            ],
            [point["value"] for point in points],
            [complex(point["factor_re"], point["factor_im"]) for point in points],
        )
        branch["r"], branch["x"] = present.real, present.imag
        if positions:
            r_pu, x_pu = (tuple(part(at_positions).tolist()) for part in (np.real, np.imag))
            branch["positions"] = dataclasses.replace(positions, r_pu=r_pu, x_pu=x_pu)


def _current_ratings(network: ParsedNetwork) -> None:
    """The branch's `rate_a` becomes its tighter current at 1 p.u., and the others follow it."""
    for branch in network.branches:
        amperes = branch.get("current_ratings") or {}
        normal, *later = (float(amperes.get(f"c_rating_{rate}", 0)) for rate in "abc")
        if branch.get("rated_by_current"):
            rating = max(float(branch["rate_a"]), 0) / network.base_mva
            branch |= dict.fromkeys(("from_current_pu", "to_current_pu"), rating)
            continue
        if normal > 0 and network.format == "ucte":
            for end in ("to",) if branch["tap"] else ("from", "to"):
                network.limit_current(branch, end, normal, replacing=True)
        elif normal > 0 and network.format == "powermodels-json" and not branch["rate_a"]:
            network.approximate("ratings given only as currents are not held", branch_name(branch))
        if limits := [pu for end in ("from", "to") if (pu := branch.get(f"{end}_current_pu"))]:
            branch["rate_a"] = min(limits) * network.base_mva
            for rate, each in zip("bc", later, strict=True):
                branch[f"rate_{rate}"] = (
                    branch["rate_a"] * each / normal if 0 < each < 1e9 and normal else 0
                )


def _storage(network: ParsedNetwork) -> None:
    sign = 1 if network.format.endswith("iidm") else -1  # Others count charging as positive.
    for unit in network.live("storage"):
        mw = sign * float(unit["ps"])
        network.add_injection(unit["bus"], mw, sign * float(unit["qs"]), **identity(unit))
        network.note("storage is a fixed injection, at bus", f"{unit['bus']} ({mw + 0:g} MW)")


def _voltage_dependent_loads(network: ParsedNetwork) -> None:
    for load in network.live("loads"):
        model = load.get("voltage_model") or {}
        if model.get("kind") == "zip":
            for part in ("current", "impedance"):
                load[f"{part}_p_mw"], load[f"{part}_q_mvar"] = (
                    model[f"{x}_constant_{part}"] for x in "pq"
                )
        elif model.get("kind") == "exponential":
            for power, column in ("p", "p_mw"), ("q", "q_mvar"):
                # Taylor's series of V ** n about 1 p.u., which is exact for n of 0, 1 and 2.
                n = float(model[f"gamma_{power}"])
                load[f"current_{column}"] = load[power] * n * (2 - n)
                load[f"impedance_{column}"] = load[power] * n * (n - 1) / 2
                if n not in (0, 1, 2):
                    network.note(
                        "exponential loads are ZIP loads that agree near 1 p.u., at bus",
                        load["bus"],
                    )
        elif model.get("kind") not in (None, "constant_power"):
            network.approximate("loads of an unknown model are constant, at bus", load["bus"])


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


def _idle_and_unlimited_generators(network: ParsedNetwork) -> None:
    """As in PowSyBl, one at 0 MW that has a minimum above 0 is not started."""
    if not network.format.endswith("iidm"):
        return
    own = [g for g in network.by_uid("generators").values() if g["in_service"]]
    for generator in own:
        if generator["voltage_regulation_on"] and not generator["pg"] and generator["pmin"] > 0:
            generator["voltage_regulation_on"] = False
            network.note(
                "generators at 0 MW, below their minimum, do not regulate", generator["file_id"]
            )
    # XIIDM made from a file with no Q limits has 0 to 0 throughout.
    if not any(generator["qmin"] or generator["qmax"] for generator in own):
        for generator in own:
            generator["qmin"], generator["qmax"] = -np.inf, np.inf
            network.note(
                "every generator has Q limits of 0 to 0, read as none", generator["file_id"]
            )
