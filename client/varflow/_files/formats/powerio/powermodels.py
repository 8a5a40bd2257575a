"""PowerModels' JSON."""

from varflow._files.cases.case import Case
from varflow._files.formats.builder.tables import build_case
from varflow._files.formats.powerio.network import normal_current, read_network
from varflow._files.formats.rows import json_object

_TABLES = "bus", "branch", "gen", "load", "shunt", "dcline", "storage", "switch", "areas"


def read_powermodels(text: str) -> Case:
    tables = json_object(text, "")
    network, data = read_network(text, "powermodels-json", harmless=())
    for name, content in tables.items():
        if name not in _TABLES and content and isinstance(content, dict):
            network.leave_out(name)
    for branch, record in zip(network.branches, data["branches"], strict=True):
        if normal_current(record):
            network.approximate(
                "limits on current are not held", f"{branch.from_bus}-{branch.to_bus}"
            )
    return build_case(network)
