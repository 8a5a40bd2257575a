"""Giving each record the id and name that its file has for it, as "file_id" and "name"."""

from varflow._files.cases.exchange.network import ParsedNetwork, Record, buses_of, key_of

_TABLES = {
    "buses": "bus",
    "loads": "load",
    "shunts": "shunt",
    "generators": "unit",
    "branches": "ckt",
    "transformers_3w": "ckt",
    "hvdc": "dc",
    "storage": "storage",
    "static_var_compensators": "svc",
}


def identify(network: ParsedNetwork) -> None:
    """pandapower's ids are not in powerio's records, so `pandapower.complete` adds those."""
    made_up = set(network.data.get("generated_uids") or ())
    metadata = {key_of(each["component"]): each for each in network.detail("component_metadata")}
    for table, word in _TABLES.items():
        for record in network.data.get(table, ()):
            record = record.get("value", record)
            about = metadata.get(uid := record.get("uid"), {})
            record["name"] = record.get("name") or about.get("name") or ""
            if network.format.startswith("psse"):
                record["file_id"] = _raw_id(table, word, record, about.get("properties") or {})
            elif network.format == "ucte":
                record["file_id"] = _ucte_id(network, table, record)
            elif uid not in made_up:
                record["file_id"] = uid


def _raw_id(table: str, word: str, record: Record, properties: Record) -> str:
    """PSS/E identifies a device by its buses and a code of two characters, by default 1."""
    extras = record.get("extras") or {}
    if table == "buses":
        return ""
    if table == "hvdc":
        return str(extras.get("psse_dc_name", ""))
    code = str(extras.get("id") or properties.get("psse_eqid") or "1").strip()
    switched = "switched " if table == "shunts" and record.get("control") else ""
    return f"{'-'.join(map(str, buses_of(record)))} {switched}{word} {code}"


def _ucte_id(network: ParsedNetwork, table: str, record: Record) -> str:
    """A branch is its two node codes and an order code. Anything else is its node's code."""
    if table == "buses":
        return str(record["name"])
    if table != "branches":
        return str(network.buses[record["bus"]]["name"])
    nodes = [network.buses[record[end]]["name"] for end in ("from", "to")]
    if record["tap"]:  # powerio puts a transformer's regulated winding, its second, first.
        nodes.reverse()
    return " ".join([*nodes, (record.get("extras") or {}).get("ucte_order_code", "1")])
