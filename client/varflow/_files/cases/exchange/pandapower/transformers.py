"""Transformers as `runpp` models them: two tap changers, the T model, and three windings."""

import cmath
import dataclasses
import math

from varflow._files.cases.exchange.network import ParsedNetwork, Record, position_table
from varflow._files.cases.exchange.pandapower.tables import allowed_share

_SIDES = ("hv", "mv", "lv")


def set_transformer(network: ParsedNetwork, branch: Record, row: Record) -> None:
    """Give a branch a two-winding transformer's values. Its first tap changer is the control."""
    branch |= _at_position(network, branch, row, row.get("tap_pos"))
    for end, side in ("from", "hv"), ("to", "lv"):
        amperes = 1000 * row["sn_mva"] * allowed_share(row) / 3**0.5 / row[f"vn_{side}_kv"]
        if side != row.get("star_side"):
            network.limit_current(branch, end, amperes, replacing=True)
    low, high = int(row.get("tap_min", 0)), int(row.get("tap_max", 0))
    if "tap_pos" not in row or not 0 < high - low < 1000:
        return
    steps = [_at_position(network, branch, row, position) for position in range(low, high + 1)]
    if all(abs(step["shift"] - branch["shift"]) < 1e-9 for step in steps):
        table = position_table((step["tap"] for step in steps), branch["tap"], low)
        r_pu, x_pu = (tuple(step[key] for step in steps) for key in "rx")
        varies = row.get("tap_side") == "lv"
        branch["positions"] = dataclasses.replace(table, r_pu=r_pu, x_pu=x_pu) if varies else table


def add_three_windings(network: ParsedNetwork, row: Record, known: Record) -> list[Record]:
    """Three two-winding transformers to a star point at the high voltage, as branches."""
    buses, power = [row[f"{side}_bus"] + 1 for side in _SIDES], [row[f"sn_{s}_mva"] for s in _SIDES]
    star = network.add_star(buses, known["file_id"])
    # Each pair's impedance, for 1 MVA: hv to mv, mv to lv, and lv to hv.
    pairs = []
    for i, side in enumerate(_SIDES):
        real, whole = row[f"vkr_{side}_percent"], row[f"vk_{side}_percent"]
        pairs.append(
            complex(real, math.sqrt(whole**2 - real**2)) / min(power[i], power[(i + 1) % 3])
        )
    for i, side in enumerate(_SIDES):
        z = (pairs[i] + pairs[i - 1] - pairs[i - 2]) / 2 * power[i]
        outer, inner = ("lv", "hv") if i else ("hv", "lv")
        leg = {"sn_mva": power[i], "vn_hv_kv": row["vn_hv_kv"], "vn_lv_kv": row[f"vn_{side}_kv"]}
        leg |= {
            "vk_percent": math.copysign(abs(z), z.imag),
            "vkr_percent": z.real,
            "star_side": inner,
        }
        leg["shift_degree"] = row.get(f"shift_{side}_degree", 0)
        kept = [
            "max_loading_percent",
            *["pfe_kw", "i0_percent"] * (row.get("loss_side", "hv") == side),
        ]
        leg |= {key: value for key, value in row.items() if key in kept}
        if row.get("tap_side") == side:
            leg |= {key: value for key, value in row.items() if key.startswith("tap_")}
            leg["tap_side"] = inner if row.get("tap_at_star_point") else outer
        names = {
            "file_id": f"{known['file_id']} winding {i + 1}",
            "transformer_id": known["file_id"],
        }
        start, end = (star, buses[i]) if i else (buses[0], star)
        network.add_branch(start, end, 0j, **known | names)
        set_transformer(network, network.branches[-1], leg)
    return network.branches[-3:]


def _at_position(
    network: ParsedNetwork, branch: Record, row: Record, position: float | None
) -> Record:
    kv, shift = {side: row[f"vn_{side}_kv"] for side in ("hv", "lv")}, row.get("shift_degree", 0)
    for tap, at in ("tap", position), ("tap2", row.get("tap2_pos")):
        if at is not None and (side := row.get(f"{tap}_side")) in kv:
            factor = _tap_factor(row, tap, at - row.get(f"{tap}_neutral", math.nan))
            kv[side] *= abs(factor)
            shift += math.degrees(cmath.phase(factor)) * (1 if side == "hv" else -1)
    high, low = (
        kv[side] / network.buses[branch[end]]["base_kv"]
        for side, end in (("hv", "from"), ("lv", "to"))
    )
    # From the transformer's own base to the grid's, on its low-voltage side.
    scale = low**2 * network.base_mva / (row["sn_mva"] * row.get("parallel", 1))
    real, whole = row["vkr_percent"] / 100, row["vk_percent"] / 100
    z = complex(real, math.copysign(math.sqrt(whole**2 - real**2), whole)) * scale
    iron = row.get("pfe_kw", 0) / 1000 / row["sn_mva"]
    y = complex(iron, -math.sqrt(max((row.get("i0_percent", 0) / 100) ** 2 - iron**2, 0))) / scale
    # The magnetising admittance lies between two parts of the impedance: from T to pi.
    shares = (row.get(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    near = complex(*(part * share for part, share in zip((z.real, z.imag), shares, strict=True)))
    series = z + near * (z - near) * y
    ends = {"y_from": (z - near) * y / series, "y_to": near * y / series}
    return {"tap": high / low, "shift": shift, "r": series.real, "x": series.imag} | ends


def _tap_factor(row: Record, tap: str, steps: float) -> complex:
    """What a tap changer multiplies its winding's voltage by."""
    kind = row.get(f"{tap}_changer_type")
    if row.get("before_version_3"):
        kind = "Ideal" if row.get(f"{tap}_phase_shifter") else "Ratio"
    share, degrees = row.get(f"{tap}_step_percent", 0) / 100, row.get(f"{tap}_step_degree", 0)
    if not kind or math.isnan(steps):
        return 1
    if kind == "Ideal":
        return cmath.rect(1, math.radians(steps * degrees) or 2 * math.asin(steps * share / 2))
    factor = 1 + cmath.rect(steps * share, math.radians(degrees))
    return 1 / factor if row.get("tap_at_star_point") else factor
