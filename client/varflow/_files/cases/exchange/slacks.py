"""A slack for a file that names none, as CGMES never does and XIIDM and UCTE need not."""

from collections import Counter

from varflow._files.cases.exchange.network import ParsedNetwork, Record


def choose_slack(network: ParsedNetwork) -> None:
    """In the largest island: the generator with the first reference priority, or the largest."""
    marked = [bus for bus in network.buses.values() if bus["kind"] == "REF"]
    if (marked and network.names_slack) or not network.format.endswith(("iidm", "ucte")):
        return
    island = network.islands()
    sizes = Counter(island.values())

    def merit(generator: Record) -> tuple[float, ...]:
        priority = network.slack_priorities.get(generator.get("uid", ""), float("inf"))
        return sizes[island[generator["bus"]]], -priority, float(generator["pmax"])

    regulating = [g for g in network.live("generators") if g["voltage_regulation_on"]]
    if chosen := max(regulating or network.live("generators"), key=merit, default=None):
        for bus in marked:
            bus["kind"] = "PV"
        network.buses[chosen["bus"]]["kind"] = "REF"
        named = f"{chosen.get('file_id') or 'the generator'} at bus {chosen['bus']}"
        network.note("the file names no slack, so this one balances the grid", named)
