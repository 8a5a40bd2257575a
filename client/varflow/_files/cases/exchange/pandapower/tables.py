"""The tables of a pandapower file."""

import json

from varflow._files.cases.exchange.network import Record


class Tables:
    def __init__(self, text: str) -> None:
        tables = json.loads(text)["_object"]
        self._tables = json.loads(tables) if isinstance(tables, str) else tables

    def __getitem__(self, name: str) -> dict[int, Record]:
        """Rows by their index. An empty cell is left out of its row."""
        if name not in self._tables:
            return {}
        frame = json.loads(self._tables[name]["_object"])
        rows = (
            {
                key: value
                for key, value in zip(frame["columns"], row, strict=True)
                if value is not None
            }
            for row in frame["data"]
        )
        return dict(zip(frame["index"], rows, strict=True))

    def columns(self, name: str) -> list[str]:
        return (
            list(json.loads(self._tables[name]["_object"])["columns"])
            if name in self._tables
            else []
        )

    def live(self, name: str) -> dict[int, Record]:
        return {i: row for i, row in self[name].items() if row.get("in_service", True)}


def identity(table: str, index: int, row: Record) -> Record:
    """An element's id is its table and its index there, as in "trafo 0"."""
    return {"file_id": f"{table} {index}", "name": row.get("name")}


def allowed_share(row: Record) -> float:
    """Of one circuit's rating, after derating and any cap on loading."""
    return float(
        row.get("df", 1) * row.get("parallel", 1) * (row.get("max_loading_percent") or 100) / 100
    )
