"""The tables of a RAW or RAWX file as a case."""

from varflow._files.cases.case import Case
from varflow._files.formats.builder.network import Builder
from varflow._files.formats.builder.tables import build_case
from varflow._files.formats.builder.tidying import lift_unstated_slack_limits
from varflow._files.formats.raw import branches, converters, injections
from varflow._files.formats.raw.buses import Buses
from varflow._files.formats.raw.fields import APPROXIMATED_TABLES, FIELDS, IRRELEVANT_TABLES
from varflow._files.formats.raw.text import Tables
from varflow._files.formats.rows import Row
from varflow_model.devices import SLACK
from varflow_model.errors import InputError


def read_tables(tables: Tables) -> Case:
    header = next(iter(tables["caseid"]), Row({}, "caseid"))
    network = Builder(header.positive("sbase", 100.0))
    if header.integer("ic", 0):
        # PSS/E writes whole cases so, if asked for data that is to be added to another case.
        if not any(row.integer("ide", 1) == SLACK for row in tables["bus"]):
            raise InputError("", "holds changes to another case (IC is 1), not a whole case")
        network.note("the file is read as a whole case, since it has a swing bus", "IC is 1")
    _account(network, tables)
    buses = Buses(network, tables)
    injections.add_machines(network, buses, tables["generator"])
    injections.add_shunts(network, buses, tables)
    branches.add_branches(network, buses, tables, header)
    lift_unstated_slack_limits(network)
    machines = len(network.generators)
    converters.add_dc_lines(network, buses, tables)
    injections.add_loads(network, buses, tables["load"])
    converters.add_statcoms(network, buses, tables["facts"])
    network.mark_pv_buses(network.generators[machines:])
    return build_case(network)


def _account(network: Builder, tables: Tables) -> None:
    for table, rows in tables.items():
        if table in FIELDS:
            for row in rows:
                FIELDS[table].account(row, table, row.place(), network)
        elif rows and table not in IRRELEVANT_TABLES:
            network.leave_out(APPROXIMATED_TABLES.get(table, table))
