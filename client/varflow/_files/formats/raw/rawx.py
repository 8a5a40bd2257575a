"""RAWX as tables of rows."""

from collections import defaultdict

from varflow._files.formats.raw.text import Tables
from varflow._files.formats.rows import JsonRow, column_numbers, json_object
from varflow_model.errors import InputError


def parse_rawx(text: str) -> Tables:
    tables: Tables = defaultdict(list)
    for name, content in json_object(json_object(text, "").get("network"), "network").items():
        table, path = json_object(content, name), ("network", name, "data")
        if not isinstance(data := table.get("data", []), list):
            raise InputError(name, "its data must be a list")
        columns = {key.lower(): n for key, n in column_numbers(table.get("fields"), name).items()}
        if data and not isinstance(data[0], list):  # A table with one row may give it bare.
            tables[name] = [JsonRow(columns, data, path, name)]
        else:
            tables[name] = [
                JsonRow(columns, values, (*path, n), f"{name} row {n + 1}")
                for n, values in enumerate(data)
            ]
    return tables
