"""graphcube and DuckDB on one graph, each started once for many queries."""

import json
from dataclasses import dataclass
from decimal import Decimal
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import duckdb

from .answers import table
from .graph import COLUMNS, Table, ends

# Pairing the rows of two answers can take the square of this.
MOST_ROWS = 2000


@dataclass
class Answer:
    rows: list
    # As in `--explain`, but "mixed" where some parts read views and others base tables.
    route: str
    views: list[str]


@dataclass
class Expected:
    rows: list[tuple]
    types: list[str]


@dataclass
class Failure:
    message: str
    # It blames the query, and not graphcube.
    is_refusal: bool


class Graphcube:
    """A server, since it goes on after a query that fails, and tells the route with the rows."""

    def __init__(self, start, folder: Path, threads: int):
        self.process = start("serve", folder, "--http", "127.0.0.1:0", "--threads", threads)
        self.process.logged("serving")
        self.connection = HTTPConnection(self.process.logged("listening")[0]["address"], timeout=120)
        views = self.ask('SELECT name, "of" FROM graphcube.views', views=True).rows
        self.join_views = {name for name, of in views if of not in COLUMNS}

    def ask(self, query: str, views: bool) -> Answer | Failure:
        try:
            body = json.dumps({"query": query, "no_views": not views}).encode()
            self.connection.request("POST", "/api/query", body)
            response = self.connection.getresponse()
            answer = json.loads(response.read(), parse_float=Decimal)
        except (HTTPException, OSError) as error:
            self.connection.close()
            assert self.process.popen.poll() is None, f"the server ended on {query}"
            return Failure(f"the connection broke: {error!r}", is_refusal=False)
        if response.status != 200:
            message = answer["error"]
            is_internal = any(sign in message.lower() for sign in ("internal error", "bug in", "__graphcube"))
            return Failure(message, is_refusal=response.status == 400 and not is_internal)
        route = "mixed" if answer["views"] and answer["route"] == "base" else answer["route"]
        return Answer([tuple(row.values()) for row in answer["rows"]], route, answer["views"])

    def close(self) -> None:
        self.connection.close()
        self.process.popen.kill()
        self.process.popen.wait()


class DuckDB:
    def __init__(self, graph: dict[str, Table]):
        settings = {
            "threads": 1,
            "integer_division": True,
            "default_null_order": "nulls_last_on_asc_first_on_desc",
            "autoinstall_known_extensions": False,
        }
        self.connection = duckdb.connect(config=settings)
        for name, stored in graph.items():
            self.connection.register("stored", stored.rows)
            of_ends = [
                f", {side}.{column} AS {side}_{column}"
                for side, _, label in ends(name)
                for column in COLUMNS[label]
            ]
            joins = [f" JOIN {label} {side} ON {side}.id = stored.{key}" for side, key, label in ends(name)]
            self.connection.execute(
                f"CREATE TABLE {name} AS SELECT stored.*{''.join(of_ends)} FROM stored{''.join(joins)}"
            )
        # A query that runs as it was written is the better judge of another engine's rewrites.
        self.connection.execute("SET TimeZone = 'UTC'; PRAGMA disable_optimizer")

    def ask(self, query: str) -> Expected | Failure:
        try:
            result = self.connection.execute(query)
            types = [str(column[1]) for column in result.description]
            if len(rows := result.fetchmany(MOST_ROWS)) == MOST_ROWS:
                return Failure("too many rows to compare", is_refusal=True)
            return Expected(table(rows, types), types)
        except duckdb.Error as error:
            return Failure(str(error), is_refusal=True)

    def close(self) -> None:
        self.connection.close()
