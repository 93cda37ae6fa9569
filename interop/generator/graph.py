"""A small graph of ports and firms, whose few values are the awkward ones.

The columns are always the same. Chance decides which values each one has, so that some are constant or all
NULL, and whether it is a dimension, measured or neither.
"""

import json
import math
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from random import Random

import pyarrow as pa
import pyarrow.parquet as pq

# The values of each kind, for columns and for constants. Sums of these floats are exact in any order.
VALUES = {
    "int": [0, 1, 2, 3, 7, -1, -4, 25],
    "float": [0.0, -0.0, 1.0, 0.25, 2.375, -3.25, 64.0, math.nan],
    "decimal": [Decimal(text) for text in ("0.00", "0.10", "1.00", "2.00", "2.25", "2.40", "-7.35")],
    "text": ["", "ore", "Ore", "oil", "o'e", "7", "née", "null", "longer than twelve bytes"],
    "bool": [True, False],
    "date": [date(1969, 12, 31), date(2020, 2, 29), date(2020, 3, 1), date(2020, 12, 31), date(2021, 1, 31)],
    "time": [
        datetime(1969, 12, 31, 23, 59, 59, 500_000),
        datetime(2020, 2, 29),
        datetime(2020, 2, 29, 18, 45),
        datetime(2020, 3, 1),
        datetime(2020, 3, 2, 6),
        datetime(2020, 12, 31, 23, 30),
    ],
}
ARROW_TYPES = {
    "int": [pa.int16(), pa.int32(), pa.int64(), pa.int64()],
    "float": [pa.float64()],
    "decimal": [pa.decimal128(7, 2), pa.decimal128(20, 2)],
    "text": [pa.string()],
    "bool": [pa.bool_()],
    "date": [pa.date32()],
    "time": [pa.timestamp("us")],
}
NUMBERS = ("int", "float", "decimal")
IDS = {"port": list(range(10)), "firm": ["ore", "oil", "Ore", "7", "x"]}
ID_KINDS = {"port": "int", "firm": "text"}
# For each table, the columns that hold an id, with its label.
KEYS = {
    "port": {"id": "port"},
    "firm": {"id": "firm"},
    "voyage": {"origin": "port", "goal": "port"},
    "lease": {"tenant": "firm", "site": "port"},
}
COLUMNS = {
    "port": {"region": "text", "berths": "int", "tidal": "bool", "draft": "float", "opened": "date"},
    "firm": {"region": "text", "staff": "int", "capital": "decimal"},
    "voyage": {
        "cargo": "text",
        "crates": "int",
        "tons": "float",
        "toll": "decimal",
        "due": "date",
        "sailed": "time",
    },
    "lease": {"sheds": "int", "stake": "float", "rent": "decimal", "due": "date", "signed": "time"},
}
# With their ends', an edge type then has five dimensions at most, so that all cuboids are quick to build.
DIMENSION_COUNTS = {"port": 2, "firm": 1, "voyage": 3, "lease": 2}


@dataclass
class Table:
    rows: pa.Table
    dimensions: list[str]
    measured: list[str]
    directed: bool


def ends(table: str) -> list[tuple[str, str, str]]:
    """For each end of an edge type: the prefix of its columns, the column with its id, and its label."""
    if table in IDS:
        return []
    return [(side, *key) for side, key in zip(("src", "dst"), KEYS[table].items(), strict=True)]


def random_column(random: Random, kind: str, size: int) -> pa.Array:
    among = random.sample(VALUES[kind], min(len(VALUES[kind]), random.choice([1, 3, 4, 5, 5, 6, 6, 7, 8, 8])))
    among = random.choices([[*among, None], among, [None]], [45, 15, 1])[0]
    return pa.array(random.choices(among, k=size), random.choice(ARROW_TYPES[kind]))


def random_table(random: Random, name: str) -> Table:
    if name in IDS:
        size, keys = len(IDS[name]), {"id": IDS[name]}
    else:
        # The first vertex of each label has no edges. There are self-loops and parallel edges.
        size = random.choice([3, 20, 20, 30, 30, 30, 40, 40])
        keys = {key: random.choices(IDS[label][1:], k=size) for key, label in KEYS[name].items()}
    values = {column: random_column(random, kind, size) for column, kind in COLUMNS[name].items()}
    dimensions = random.sample(list(values), DIMENSION_COUNTS[name])
    measured = [column for column in values if random.random() < (0.2 if column in dimensions else 0.9)]
    return Table(pa.table(keys | values), dimensions, measured, directed=random.random() < 0.6)


def random_graph(random: Random) -> dict[str, Table]:
    return {name: random_table(random, name) for name in COLUMNS}


def write_cube(folder: Path, graph: dict[str, Table], budget: str, workload: list[str]) -> None:
    lines = ["[materialize]", budget, 'workload = "workload.sql"']
    for name, table in graph.items():
        pq.write_table(table.rows, folder / f"{name}.parquet", row_group_size=16)
        measures = [
            f"{function}({column})"
            for column in table.measured
            for function in ["min", "max", "stddev" if COLUMNS[name][column] in NUMBERS else "count"]
        ]
        lines += [
            f"[{'vertices' if name in IDS else 'edges'}.{name}]",
            f'source = "{name}.parquet"',
            f"dimensions = {json.dumps(table.dimensions)}",
            f"measures = {json.dumps(measures)}",
            'id = "id"' if name in IDS else f"directed = {json.dumps(table.directed)}",
        ]
        for side, key, label in ends(name):
            lines.append(f'{"from" if side == "src" else "to"} = {{ vertex = "{label}", column = "{key}" }}')
    (folder / "cube.toml").write_text("\n".join(lines) + "\n")
    (folder / "workload.sql").write_text("".join(f"{query};\n" for query in workload))
