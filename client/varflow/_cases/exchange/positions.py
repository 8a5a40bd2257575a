"""The tap ranges and switched shunts that a file describes."""

from collections import defaultdict
from itertools import accumulate

from varflow._cases.case import Positions
from varflow._cases.exchange.network import Network, Record, branch_name, positions_among, stepped

_UNEVEN = "have uneven steps, so they are continuous unless the study gives a step"
_MOST_STEPS = 1000


def tap_positions(network: Network) -> dict[int, Positions]:
    """By branch row."""
    _from_step_tables(network)
    taps = {}
    for row, branch in enumerate(network.branches):
        span = branch.get("positions") or _from_control(branch)
        if span and 0 < span.lower < span.upper < 10:
            taps[row] = span
            if not span.step and branch.get("positions"):
                network.note(f"these taps {_UNEVEN}", branch_name(branch))
    return taps


def _from_control(branch: Record) -> Positions | None:
    control = branch.get("control")
    # In the other modes, the range is of the phase shift.
    if not control or control["mode"] not in ("voltage", "reactive_flow", "fixed"):
        return None
    lower, upper = sorted(round(float(control[key]), 10) for key in ("tap_min", "tap_max"))
    span = stepped(lower, upper, control["ntp"] - 1)
    if control["mode"] != "fixed":
        return span
    # With no control, the range is often a placeholder. A real one has the tap on a position.
    if not (span.step and lower <= branch["tap"] <= upper and upper - lower < 0.9):
        return None
    position = (branch["tap"] - lower) / span.step
    return span if abs(position - round(position)) < 0.01 else None


def _from_step_tables(network: Network) -> None:
    """XIIDM gives each position's gain, rho. The turns ratio goes as its inverse."""
    branches = {branch.get("uid"): branch for branch in network.branches}
    for changer in (network.data.get("detailed_connectivity") or {}).get("tap_changers", ()):
        if changer["kind"] != "ratio" or len(changer["steps"]) < 2:
            continue
        name = changer["transformer"]["local_id"]
        rho = {step["position"]: float(step["rho"]) for step in changer["steps"]}
        present = rho.get(changer.get("tap_position"))
        if name not in branches or changer["winding"] != 1 or not present or not all(rho.values()):
            network.note("the tap ranges of these transformers are not read", repr(name))
            continue
        branch = branches[name]
        branch["positions"] = positions_among(
            (branch["tap"] or 1) * present / gain for gain in rho.values()
        )
        if any(step.get("reactance_deviation_percent") for step in changer["steps"]):
            network.note("impedances stay at their values for the present tap", branch_name(branch))


def shunt_positions(network: Network) -> dict[int, Positions]:
    """By bus number, for all the bus's shunts together."""
    fixed: dict[int, float] = defaultdict(float)
    switched: dict[int, list[Positions]] = defaultdict(list)
    for shunt in network.live("shunts"):
        span = shunt.get("positions") or _from_blocks(shunt.get("control") or {})
        if span and span.lower < span.upper:
            switched[shunt["bus"]].append(span)
        else:
            fixed[shunt["bus"]] += float(shunt["b"])
    stepless = {
        s["bus"] for s in network.shunts if (s.get("control") or {}).get("mode") == "continuous"
    }
    totals = {}
    for bus, spans in switched.items():
        steps = {round(span.step, 9) for span in spans}
        totals[bus] = Positions(
            round(fixed[bus] + sum(span.lower for span in spans), 10),
            round(fixed[bus] + sum(span.upper for span in spans), 10),
            spans[0].step if len(steps) == 1 and bus not in stepless else 0.0,
        )
        if not totals[bus].step and bus not in stepless:
            network.note(f"switched shunts {_UNEVEN}, at bus", bus)
    return totals


def _from_blocks(control: Record) -> Positions:
    """Reactors switch in one after another, and so do capacitors."""
    blocks = control.get("blocks", ())
    steps = [float(b["b"]) for b in blocks for _ in range(min(b["steps"], _MOST_STEPS))]
    down, up = accumulate(s for s in steps if s < 0), accumulate(s for s in steps if s > 0)
    return positions_among([0.0, *down, *up])
