"""Parameters, results and streams."""

from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import graphcube
from conftest import one, spec, tables
from graphcube import Cube, Mistake

TEAMS = "SELECT src_team AS team, count(*) AS n FROM calls GROUP BY 1 ORDER BY 1"
ROWS = [{"team": "lab", "n": 2}, {"team": "ops", "n": 4}, {"team": None, "n": 1}]
MANY = "SELECT value FROM range(30000)"
NOON = datetime(2025, 1, 31, 12, 0, 0, 5)


def test_one_result_goes_to_every_library(cube: Cube) -> None:
    result = cube.query(TEAMS + ";")
    assert list(result) == result.to_polars().to_dicts() == result.to_arrow().to_pylist() == ROWS
    assert result.to_pandas().equals(pa.Table.from_pylist(ROWS).to_pandas())
    assert duckdb.execute("SELECT n FROM result WHERE team = 'ops'").fetchall() == [(4,)]
    assert pa.table(result).sort_by([("team", "descending")])["n"].to_pylist() == [4, 2, 1]
    assert (len(result), result.columns, result[-1], result[1:], result[::-1]) == (
        3,
        ["team", "n"],
        ROWS[2],
        ROWS[1:],
        ROWS[::-1],
    )


def test_buffers_are_shared(cube: Cube) -> None:
    result = cube.query(TEAMS)
    first, second = pa.table(result), pa.table(result)
    assert first["n"].chunk(0).buffers()[1].address == second["n"].chunk(0).buffers()[1].address


def test_a_result_tells_its_route(cube: Cube) -> None:
    result, base = cube.query(TEAMS), cube.query(TEAMS, no_views=True)
    assert (result.route, result.version, base.route, list(base)) == ("cuboid", 1, "base", ROWS)
    assert cube.explain(TEAMS) == {
        name: getattr(result, name) for name in ("route", "views", "rows_read", "reason")
    }
    assert set(result.views) < {view["name"] for view in cube.status()["views"]}


def test_rows_are_found_across_batches(cube: Cube) -> None:
    result = cube.query(MANY)
    assert [row["value"] for row in result] == list(range(30000))
    assert [row["value"] for row in result[8190:16390]] == list(range(8190, 16390))


def test_no_rows_still_have_columns(cube: Cube) -> None:
    result = cube.query("SELECT team, age FROM person WHERE id < 0")
    assert (list(result), result.to_pandas().shape, result.to_polars().shape) == ([], (0, 2), (0, 2))
    assert repr(result).startswith("team  age\n(0 rows")


def test_pandas_gets_exact_integers(cube: Cube) -> None:
    text = "SELECT *, CAST(n AS DECIMAL(38, 0)) AS wide, CAST(n AS DECIMAL(38, 0)) * 100 AS huge FROM (VALUES ($1), (NULL)) t(n)"
    frame = cube.query(text, [2**62 + 1]).to_pandas()
    assert list(frame.loc[0]) == [2**62 + 1, 2**62 + 1, (2**62 + 1) * 100]
    assert list(map(str, frame.dtypes)) == ["Int64", "Int64", "object"]


def test_repeated_names_lose_no_column(cube: Cube) -> None:
    result = cube.query("SELECT 1 AS a, 2 AS a")
    assert result.to_pandas().values.tolist() == [[1, 2]]
    assert list(result[0].values()) == [1, 2]


def test_text_stays_text_where_it_is_shown(cube: Cube) -> None:
    result = cube.query('SELECT $1 AS "<b>"', ["<script>\x1b[2J"])
    assert "<script>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    assert repr(result).splitlines()[1] == r"<script>\x1b[2J"
    assert "the first 10 of 30,000 rows" in repr(cube.query(MANY))


@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        -(2**63),
        10**30,
        0.1,
        float("inf"),
        "o'hara $1",
        b"\0\xff",
        Decimal("-0.050"),
        date(1, 1, 1),
    ]
    + [NOON, datetime.max, NOON.replace(tzinfo=UTC), time(1, 2, 3, 4)]
    + [[1, None], [["a"], ["b", "c"]]],
    ids=repr,
)
@pytest.mark.parametrize("text", ["SELECT $1", "RETURN $1"])
def test_a_value_comes_back_as_it_went(cube: Cube, text: str, value: Any) -> None:
    found = one(cube, text, [value])
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize(
    ("value", "spelled"), [(timedelta(3, 4, 5), "P3DT4.000005S"), (-timedelta(0, 1, 1), "PT-1.000001S")]
)
def test_a_duration_comes_back_from_sql_as_it_went_and_from_cypher_as_text(
    cube: Cube, value: timedelta, spelled: str
) -> None:
    assert [one(cube, text, [value]) for text in ("SELECT $1", "RETURN $1")] == [value, spelled]


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        (np.int32(3), 3),
        (np.True_, True),
        (np.datetime64(NOON, "ns"), NOON),
        (np.timedelta64(2000, "ns"), timedelta(microseconds=2)),
        (np.array([1.5, 2]), [1.5, 2]),
        (pd.Series([7, 8], index=[3, 4]), [7, 8]),
        (pd.Timestamp(NOON), NOON),
        (pd.NaT, None),
        (pd.NA, None),
        (pl.Series(["a"]), ["a"]),
        (pa.array([1, None]), [1, None]),
        (NOON.replace(tzinfo=timezone(timedelta(hours=2))), NOON.replace(hour=10, tzinfo=UTC)),
        (Decimal("1E+3"), 1000),
        ({5}, [5]),
    ],
)
def test_the_values_of_other_libraries_are_understood(cube: Cube, value: Any, plain: Any) -> None:
    assert one(cube, "SELECT ?", [value]) == plain


def test_a_timestamp_keeps_its_nanoseconds(cube: Cube) -> None:
    moment = pd.Timestamp("2025-01-31 12:00:00.000000001")
    assert cube.query("SELECT $1", [moment]).to_pandas().iat[0, 0] == moment


def test_parameters_filter_by_any_route(cube: Cube) -> None:
    result = cube.query("SELECT count(*) AS n FROM calls WHERE src_team = $1", ("ops",))
    assert (list(result), result.route) == ([{"n": 4}], "cuboid")
    assert one(cube, "MATCH (p:person)-->() WHERE p.id IN $ids RETURN count(*)", {"ids": range(10, 21)}) == 4


@pytest.mark.parametrize(
    ("text", "parameters", "message"),
    [
        ("SELECT minuts FROM calls", None, "minuts"),
        (" -- nothing", None, "the query is empty"),
        ("SELECT 1; SELECT 2", None, "2 queries"),
        (None, None, "`text` must be text"),
        ("SELECT * FROM person WHERE team = $team", {"teem": 1}, r"no value was given for \$team"),
        ("SELECT $1", "ops", "`parameters` must be a list or a dict"),
        ("SELECT $1", [object()], r"`\$1` must be a number"),
        ("SELECT $1", [pd.DataFrame({"a": [1]})], "not DataFrame"),
        ("SELECT $1", [[1, "a"]], "mixes"),
        ("SELECT $1", [10**38], "38 digits"),
        ("SELECT $1", [Decimal("NaN")], "38 digits"),
        ("SELECT $1", [np.datetime64(1, "ns")], "NumPy time"),
        ("SELECT $1", ["\ud800"], "not valid Unicode"),
        ("SELECT " + "(" * 5000 + "1" + ")" * 5000, None, "nest"),
        ("SELECT DATE '9999-12-31' + 1", None, "Python has no value"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_mistake_is_named(cube: Cube, text: Any, parameters: Any, message: str) -> None:
    with pytest.raises(Mistake, match=message):
        list(cube.query(text, parameters))


def test_a_stream_goes_to_every_library(cube: Cube) -> None:
    assert [row for batch in cube.stream(TEAMS).batches() for row in batch] == ROWS
    assert pa.table(cube.stream(TEAMS)).to_pylist() == pl.DataFrame(cube.stream(TEAMS)).to_dicts() == ROWS
    stream = cube.stream(MANY)
    assert duckdb.execute("SELECT count(*), sum(value) FROM stream").fetchall() == [
        (30000, sum(range(30000)))
    ]
    with pytest.raises(Mistake, match="has been read"):
        next(stream.batches())


def test_a_stream_has_one_reader(cube: Cube) -> None:
    stream = cube.stream(MANY)
    first, second = stream.batches(), pa.RecordBatchReader.from_stream(stream)
    rows = len(next(first))
    with pytest.raises(pa.ArrowInvalid, match="has been read"):
        second.read_next_batch()
    assert rows + sum(map(len, first)) == 30000


def test_a_stream_that_fails_never_looks_complete(cube: Cube) -> None:
    batches = cube.stream("SELECT 1 / (value - 20000) FROM range(30000)").batches()
    for message in ("(?i)zero", "has failed"):
        with pytest.raises(Mistake, match=message):
            list(batches)


def test_a_stream_outlives_its_cube_and_has_no_limit() -> None:
    with graphcube.open(spec(), tables=tables(), memory="64MB") as cube:
        with pytest.raises(Mistake, match="more than 64.0 MB; ask for less, read it as a stream"):
            cube.query("SELECT value FROM range(1000000000000)")
        stream = cube.stream("SELECT value FROM range(10000000) UNION ALL SELECT minutes FROM calls")
    assert sum(map(len, stream.batches())) == 10_000_007
