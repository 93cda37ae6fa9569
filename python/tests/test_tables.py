"""Cubes from tables in memory, and their specs."""

import copy
import gc
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from random import Random
from typing import Any

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import graphcube
from conftest import CALLS, PEOPLE, ROOT, one, spec, tables
from graphcube import CubeWarning, Mistake

MINUTES = "SELECT sum(minutes) FROM calls"


def in_pieces(table: Any) -> Any:
    """Each batch has a dictionary of its own."""
    pieces = [pa.Table.from_pylist(part.to_pylist(), table.schema) for part in table.to_batches(2)]
    coded = [
        [c.dictionary_encode() if c.type == pa.string() else c for c in piece.columns] for piece in pieces
    ]
    return pa.concat_tables(pa.table(columns, names=table.column_names) for columns in coded)


KINDS: dict[str, Callable[[Any], Any]] = {
    "arrow": lambda table: table,
    "batch": lambda table: table.to_batches()[0],
    "reader": lambda table: table.to_reader(3),
    "slice": lambda table: pa.concat_tables([table] * 3).combine_chunks().slice(len(table), len(table)),
    "dictionaries": in_pieces,
    "pandas": lambda table: table.to_pandas(),
    "pandas categories": lambda table: table.to_pandas(strings_to_categorical=True),
    "polars": pl.DataFrame,
    "polars categories": lambda table: pl.DataFrame(table).cast({pl.String: pl.Categorical}),
    "polars lazy": lambda table: pl.DataFrame(table).lazy(),
    "duckdb": lambda table: duckdb.connect().from_arrow(table),
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_library_gives_the_same_cube(kind: str) -> None:
    cube = graphcube.open(spec(), tables={name: KINDS[kind](table) for name, table in tables().items()})
    assert cube.build().items() >= {"version": 1, "mode": "full", "vertices": 5, "edges": 7}.items()
    teams = dict(zip(PEOPLE["id"], PEOPLE["team"], strict=True))
    expected = Counter(zip(map(teams.get, CALLS["caller"]), CALLS["kind"], strict=True))
    found = cube.query("SELECT src_team, kind, count(*) AS n FROM calls GROUP BY ALL")
    assert {(row["src_team"], row["kind"]): row["n"] for row in found} == expected


def test_a_table_of_many_parts_is_read_whole() -> None:
    random, rows = Random(1), 50_000
    calls = pl.DataFrame(
        {
            "caller": random.choices(PEOPLE["id"], k=rows),
            "callee": random.choices(PEOPLE["id"], k=rows),
            "kind": random.choices(["a", "b", None, "a text that is too long for a view"], k=rows),
            "minutes": range(rows),
            "tags": [[f"tag number {row} of many"] * (row % 3) for row in range(rows)],
        }
    )
    cube = graphcube.open(spec(), tables=tables(calls=calls))
    assert (
        cube.query(f"SELECT {', '.join(calls.columns)} FROM calls ORDER BY minutes").to_polars().equals(calls)
    )


@pytest.mark.parametrize(
    "make", [pa.table, pl.DataFrame, lambda columns: pd.DataFrame(columns, dtype=object)]
)
def test_values_keep_their_types(make: Callable[[Any], Any]) -> None:
    row = {
        "id": "007",
        "big": 2**62 + 1,
        "price": Decimal("9.95"),
        "day": date(2025, 1, 31),
        "at": datetime(2025, 1, 31, 12, 0, 0, 5, UTC),
        "yes": True,
        "raw": b"\0\xff",
        "place": {"city": "Oslo", "codes": [1, 2]},
        "nothing": None,
        "none": [],
    }
    frame = make({name: [value] for name, value in row.items()})
    cube = graphcube.open({"vertices": {"thing": {"source": "t", "id": "id"}}}, tables={"t": frame})
    assert list(cube.query("SELECT * FROM thing")) == [row]


def test_a_named_index_is_a_column_and_a_nameless_one_is_not() -> None:
    frame = pd.DataFrame({"team": list("abcd")})
    for people in (frame.rename_axis("id"), frame.assign(id=range(4)).iloc[[3, 0, 2, 1]]):
        cube = graphcube.open(
            {"vertices": {"p": {"source": "people", "id": "id"}}}, tables={"people": people}
        )
        assert list(cube.query("SELECT * FROM p WHERE id = 2")) == [{"id": 2, "team": "c"}]


def test_a_table_is_shared_and_outlived() -> None:
    gc.collect()
    before = pa.total_allocated_bytes()
    cube = graphcube.open(spec(), tables=tables())
    assert pa.total_allocated_bytes() > before
    result = cube.query(MINUTES + " WHERE caller > 0")
    cube.close()
    assert list(result[0].values()) == [108]


def test_a_build_reads_a_frame_as_it_is_now() -> None:
    calls = pd.DataFrame(CALLS)
    cube = graphcube.open(spec(), tables=tables(calls=calls))
    assert (one(cube, MINUTES), cube.build()["mode"]) == (108, "unchanged")
    calls.loc[0, "minutes"] = 5
    assert one(cube, MINUTES) == 108
    assert (cube.build()["version"], one(cube, MINUTES), one(cube, MINUTES, version=1)) == (2, 109, 108)

    cube.build(tables={"calls": pa.table(CALLS).slice(0, 6)})
    assert (cube.build()["mode"], one(cube, MINUTES)) == ("unchanged", 48)
    with pytest.raises(Mistake, match="no table `call`; did you mean `calls`"):
        cube.build(tables={"call": calls})
    assert cube.build()["mode"] == "unchanged"


def test_a_write_to_shared_buffers_is_never_half_seen() -> None:
    minutes = np.arange(7)
    cube = graphcube.open(spec(), tables=tables(calls=pa.table(CALLS | {"minutes": minutes})))
    minutes[0] = 100
    with pytest.raises(Mistake, match="^table `calls` was changed in place"):
        cube.query(MINUTES)


def test_an_old_store_never_answers_for_new_tables() -> None:
    assert graphcube.open(spec(), tables=tables(), store="kept").build()["version"] == 1
    assert graphcube.open(spec(), tables=tables(), store="kept").build()["mode"] == "unchanged"
    other = tables(calls=pa.table(CALLS | {"minutes": [4, 4, 30, 9, None, 1, 61]}))
    with pytest.warns(CubeWarning, match="version 1 is stale: the sources of `calls`"):
        assert one(graphcube.open(spec(), tables=other, store="kept", no_build=True), MINUTES) == 108
    assert one(graphcube.open(spec(), tables=other, store="kept"), MINUTES) == 109


def test_tables_and_files_mix_and_a_temporary_store_goes(tmp_path: Path) -> None:
    pl.DataFrame(CALLS).write_csv("calls.csv")
    with graphcube.open(
        spec(source=Path("calls.csv"), where=None), tables={"people": pa.table(PEOPLE)}
    ) as cube:
        assert one(cube, MINUTES) == 108
        assert Path(cube.store).is_dir()
    assert not Path(cube.store).exists()
    assert [path.name for path in tmp_path.iterdir()] == ["calls.csv"]
    with pytest.raises(Mistake, match="closed"):
        cube.status()


def test_faults_in_tables_are_told_by_their_names() -> None:
    dangling = tables(calls=pa.table(CALLS | {"callee": [20, 20, 10, 30, 10, 30, 99]}))
    with pytest.raises(Mistake, match="99") as raised:
        graphcube.open(spec(), tables=dangling).build()
    assert "memory:" not in str(raised.value)
    with pytest.warns(CubeWarning, match="skipped") as warned:
        assert graphcube.open(spec(dangling="skip"), tables=dangling).build()["edges_skipped"] == 1
    assert warned[0].filename == __file__
    with pytest.warns(CubeWarning, match="no `source` names the table `cals`"):
        graphcube.open(spec(), tables=tables(cals=pa.table(CALLS)))
    spent = pa.table(CALLS).to_reader()
    spent.read_all()
    with pytest.warns(CubeWarning, match="table `calls` has no rows"):
        graphcube.open(spec(), tables=tables(calls=spent))


def broken_batches() -> Iterator[Any]:
    yield from pa.table(CALLS).to_batches()
    raise OSError("the line went dead")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tables": [PEOPLE]}, "`tables` must be a dict"),
        ({"tables": {"people": PEOPLE}}, "table `people`: give a table of pandas, Polars or Arrow, not dict"),
        ({"tables": {"people": pa.chunked_array([[1]])}}, "table `people`: it is not readable as a table"),
        ({"tables": {"people": pa.table({})}}, "table `people`: it has no columns"),
        ({"tables": {"people": pd.DataFrame({"id": [1, "a"]})}}, "table `people`: .*column id"),
        (
            {"tables": {"c": pa.RecordBatchReader.from_batches(pa.table(CALLS).schema, broken_batches())}},
            "went dead",
        ),
        ({"spec": spec(dimension=[])}, "did you mean `dimensions`"),
        ({"spec": spec(source=pa.table(CALLS))}, "spec.edges.calls.source is a table; write a name"),
        ({"spec": spec(dimensions={"kind"})}, "spec.edges.calls.dimensions` must be"),
        ({"spec": "missing.toml"}, "cannot read the spec missing.toml"),
        ({"spec": 3}, "`spec` must be a path"),
        ({"threads": 0}, "`threads` must be from 1"),
        ({"threads": "2"}, "`threads` must be a whole number"),
        ({"memory": 1000}, "`memory` is too little"),
        ({"memory": "lots"}, "lots"),
        ({"cluster": "127.0.0.1:1"}, "a cluster cannot read tables in memory"),
    ],
)
def test_a_wrong_argument_is_named(options: dict[str, Any], message: str) -> None:
    options = {"spec": spec(), "tables": tables()} | options
    with pytest.raises(Mistake, match=message):
        graphcube.open(**options)


@pytest.mark.parametrize(
    "names", [("people", "calls"), ("df1", "df2"), ("data/people.csv", 'the "calls" \\ é*')]
)
def test_init_proposes_a_spec_for_tables(names: tuple[str, str]) -> None:
    given = dict(zip(names, [pl.DataFrame(PEOPLE), pd.DataFrame(CALLS)], strict=True))
    proposal = graphcube.init(given)
    [label], [edges] = proposal["vertices"].values(), proposal["edges"].values()
    assert (label["source"], edges["source"]) == names
    assert (edges["from"]["column"], edges["to"]["column"]) == ("caller", "callee")
    assert "memory:" not in proposal.text and "part" not in proposal.text
    assert graphcube.open(copy.deepcopy(proposal), tables=given).build()["edges"] == 7


def test_init_proposes_a_spec_for_files() -> None:
    folder = ROOT / "examples/pagrol"
    with pytest.warns(CubeWarning, match="passed over .*cube.toml"):
        proposal = graphcube.init(folder)
    assert proposal == graphcube.init([folder / "people.csv", str(folder / "ties.csv")])
    Path("cube.toml").write_text(proposal.text)
    assert graphcube.open("cube.toml").build()["edges"] == graphcube.open(proposal).build()["edges"] == 17
    sources: Any
    for sources, message in [
        ({}, "nothing to look at"),
        (pa.table(CALLS), "needs a name"),
        ("nowhere", "nowhere"),
    ]:
        with pytest.raises(Mistake, match=message):
            graphcube.init(sources)
