"""The tables of a pandapower file."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from varflow._files.formats.builder.devices import Equipment
from varflow._files.formats.builder.network import Builder
from varflow._files.formats.rows import JsonRow, Row, as_number, column_numbers, given, json_object
from varflow_model.errors import InputError

_TOO_OLD = (
    "is from pandapower 1, with powers in kW. Load it with pandapower's from_json, which converts "
    "it whole, and save it with to_json"
)


class NetElement(JsonRow):
    """Its id is its table and its index there, as in "trafo 0"."""

    __slots__ = ("index",)
    index: int

    @property
    def id(self) -> str:
        return self.place()

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def has_column(self, name: str) -> bool:
        return name in self._columns

    def bus(self, network: Builder, name: str = "bus") -> int:
        """A bus's number is its index plus 1."""
        return network.known_bus(self.integer(name) + 1, self, name)

    def identify(self, device: Equipment) -> None:
        device.id, device.name = self.id, self.text("name")
        device.out_of_service = not self.in_service


class Net:
    """Each table is a string of JSON within the JSON, and is parsed when it is first asked for."""

    def __init__(self, text: str) -> None:
        outer = json_object(text, "")
        self._entries = json_object(outer.get("_object", outer), "the net")
        if "sn_kva" in self._entries:
            raise InputError("", _TOO_OLD)
        self.scalars = Row(given(self._entries), "the net")
        self.options = unwrapped_row(self._entries.get("user_pf_options") or {}, "user_pf_options")
        self._tables: dict[str, list[NetElement]] = {}
        self._groups: dict[tuple[str, str], dict[float, list[NetElement]]] = {}

    def __getitem__(self, name: str) -> list[NetElement]:
        if name not in self._tables:
            self._tables[name] = list(self._rows(name)) if name in self._entries else []
        return self._tables[name]

    def live(self, name: str) -> list[NetElement]:
        return [row for row in self[name] if row.in_service]

    def table_names(self) -> list[str]:
        """But for results."""
        return [
            name
            for name, entry in self._entries.items()
            if isinstance(entry, dict) and "DataFrame" in str(entry.get("_class"))
            if not name.startswith(("res_", "_"))
        ]

    def has_rows(self, name: str) -> bool:
        return bool(self._frame(name).get("data", True))

    def indexed(self, table: str, row: Row, name: str) -> NetElement:
        """The row of a table whose index a field holds."""
        index = row.integer(name)
        if not (found := self.having(table, "", index)):
            raise row.error(f"{name} names row {index} of {table}, which is not in the file")
        return found[0]

    def steps(self, table: str, row: Row) -> dict[int, NetElement]:
        """An element's rows of a characteristic table, by their step."""
        own = row.integer("id_characteristic_table")
        return {each.integer("step"): each for each in self.having(table, "id_characteristic", own)}

    def having(self, table: str, column: str, value: float) -> list[NetElement]:
        """The rows with this number in a column or, if none is named, as their index."""
        if (table, column) not in self._groups:
            groups = self._groups[table, column] = defaultdict(list)
            for row in self[table]:
                groups[as_number(row.get(column)) if column else row.index].append(row)
        return self._groups[table, column].get(value, [])

    def _frame(self, name: str) -> dict[str, Any]:
        return json_object(json_object(self._entries[name], name).get("_object"), name)

    def _rows(self, name: str) -> Iterator[NetElement]:
        frame = self._frame(name)
        index, data = frame.get("index"), frame.get("data")
        if not (isinstance(index, list) and isinstance(data, list) and len(index) == len(data)):
            raise InputError(name, "needs an index and as many rows of data")
        columns = column_numbers(frame.get("columns"), name)
        for n, (label, values) in enumerate(zip(index, data, strict=True)):
            number = Row({"index": label}, name).integer("index")
            row = NetElement(
                columns, values, ("_object", name, "_object", "data", n), f"{name} {number}"
            )
            row.index = number
            yield row


def unwrapped_row(value: Any, place: str) -> Row:
    """The attributes of a stored object, such as a controller, with its class as "_class"."""
    stored = json_object(value, place)
    attributes = json_object(stored.get("_object", stored), place)
    cells = {name: _unwrapped(each) for name, each in attributes.items()}
    return Row(given(cells | {"_class": stored.get("_class")}), place)


def characteristic(value: Any, place: str) -> tuple[Row, list[float], list[float]]:
    """A stored function: its attributes, and the arguments and values of its points."""
    row = unwrapped_row(value, place)
    points = [row.get(name) for name in ("x_vals", "y_vals")]
    if not all(isinstance(each, list) and 0 < len(each) == len(points[0]) for each in points):
        raise row.error("its characteristic needs as many values as arguments")
    x, y = ([Row({"point": v}, place).number("point") for v in each] for each in points)
    if (np.diff(x) <= 0).any():
        raise row.error("the arguments of its characteristic must ascend")
    return row, x, y


def _unwrapped(value: Any) -> Any:
    """NumPy's numbers and arrays are stored with their classes."""
    if isinstance(value, dict) and "_object" in value:
        return _unwrapped(value["_object"])
    if isinstance(value, list):
        return list(map(_unwrapped, value))
    return None if value == "nan" else value
