"""graphcube and a real PostgreSQL server with the same rows, so that a test can ask both."""

import csv
import math
import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from random import Random

import psycopg

SPEC = """
materialize.budget = "all"
vertices.account = { source = "account.csv", id = ["bank", "number"] }

[vertices.person]
source = "person.csv"
id = "id"
dimensions = ["team", "city"]
measures = ["avg(age)"]

[edges.calls]
source = "calls.csv"
from = { vertex = "person", column = "caller" }
to = { vertex = "person", column = "callee" }
derive = { utc_day = "CAST(placed AS date)" }
dimensions = ["kind", "day"]
levels = { placed = ["day", "month"], rang = ["day"] }
measures = ["avg(minutes)", "min(minutes)", "max(minutes)", "avg(cost)"]

[edges.owns]
source = "owns.csv"
from = { vertex = "person", column = "owner" }
to = { vertex = "account", column = ["bank", "number"] }
"""
TYPES = {
    bool: "boolean",
    int: "bigint",
    float: "double precision",
    str: "text",
    date: "date",
    datetime: "timestamp",
}
KEYS = """
ALTER TABLE person ADD PRIMARY KEY (id);
ALTER TABLE account ADD PRIMARY KEY (bank, number);
ALTER TABLE calls ALTER caller SET NOT NULL, ALTER callee SET NOT NULL,
    ADD FOREIGN KEY (caller) REFERENCES person, ADD FOREIGN KEY (callee) REFERENCES person;
ALTER TABLE owns ALTER owner SET NOT NULL, ALTER bank SET NOT NULL, ALTER number SET NOT NULL,
    ADD FOREIGN KEY (owner) REFERENCES person, ADD FOREIGN KEY (bank, number) REFERENCES account;
"""
# Just before the clocks of Zurich and of New York changed.
CHANGES = [datetime(2024, *day) for day in [(3, 30, 23), (10, 26, 23), (3, 10, 5), (11, 3, 4)]]


def write_tables(folder):
    random = Random(1)
    teams, cities = ["ops", "lab", "o'hara", None], ["Oslo", "Lyon", "Rome"]
    person = [[n, random.choice(teams), random.choice(cities), 20 + n % 43] for n in range(60)]
    times = [datetime(2023, 11, 1) + timedelta(seconds=random.randrange(400 * 86400)) for _ in range(500)]
    times += [change + timedelta(minutes=30 * n, milliseconds=250) for change in CHANGES for n in range(8)]
    calls = [
        [*random.sample(range(60), 2), random.choice(["voice", "voice", "video", "fax"])]
        + [random.choice([None, *range(1, 60)]), random.randrange(900) / 100 + 0.003, random.random() < 0.7]
        + [time.date(), time, time.replace(tzinfo=UTC)]
        for time in times
    ]
    tables = {
        "person": ["id team city age".split(), *person],
        "calls": ["caller callee kind minutes cost paid day rang placed".split(), *calls],
        "account": [["bank", "number"], ["north", 1], ["south", 1]],
        "owns": [["owner", "bank", "number"], [3, "north", 1], [4, "south", 1]],
    }
    for name, rows in tables.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    (folder / "cube.toml").write_text(SPEC)
    return {name: [dict(zip(rows[0], row, strict=True)) for row in rows[1:]] for name, rows in tables.items()}


def flatten(tables):
    """Adds the columns that graphcube adds: derived ones, levels, and those of an edge's ends."""

    def end(prefix, vertex):
        return {f"{prefix}_{name}": value for name, value in vertex.items()}

    people = tables["person"]
    for call in tables["calls"]:
        day = call["day"]
        call |= {"utc_day": day, "placed_day": day, "placed_month": f"{day:%Y-%m}", "rang_day": day}
        call |= end("src", people[call["caller"]]) | end("dst", people[call["callee"]])
    return tables


def load(db, tables):
    for name, rows in tables.items():
        values = {column: next(row[column] for row in rows if row[column] is not None) for column in rows[0]}
        kinds = [
            f"{column} {TYPES[type(value)]}{'tz' if getattr(value, 'tzinfo', None) else ''}"
            for column, value in values.items()
        ]
        db.execute(f"CREATE TABLE {name} ({', '.join(kinds)})")
        with db.cursor().copy(f"COPY {name} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(list(row.values()))
    db.execute(KEYS)


@contextmanager
def postgresql(wait):
    """Gives the address of a new server. It refuses to run as root."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True)]
    programs = Path(next(filter(None, found))).resolve().parent
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        if user:
            shutil.chown(folder, user)
        quiet = {"user": user, "cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        options = ["-U", "analyst", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync"]
        subprocess.run([programs / "initdb", "data", *options], check=True, **quiet)
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
        probe.close()
        options = [
            "-h",
            "127.0.0.1",
            "-p",
            port,
            "-k",
            "",
            "-F",
            "-c",
            "TimeZone=UTC",
            "-c",
            "search_path=public",
        ]
        with subprocess.Popen([programs / "postgres", "-D", "data", *options], **quiet) as server:
            try:
                ready = [programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", port]
                wait(lambda: subprocess.run(ready).returncode == 0)
                yield f"127.0.0.1:{port}"
            finally:
                server.send_signal(signal.SIGQUIT)


class Twins:
    def __init__(self, start, theirs):
        tables = flatten(write_tables(start.folder))
        self.process = start("serve", start.folder, "--postgres", "127.0.0.1:0", "--flight", "127.0.0.1:0")
        with psycopg.connect(f"postgresql://analyst@{theirs}/postgres", autocommit=True) as db:
            db.execute("CREATE DATABASE graphcube")
        self.process.logged("serving")
        ours, self.flight = (line["address"] for line in self.process.logged("listening", 2))
        self.addresses = (ours, theirs)
        self.urls = [f"postgresql://analyst@{address}/graphcube" for address in self.addresses]
        with psycopg.connect(self.urls[1]) as db:
            load(db, tables)

    def route(self):
        """Of graphcube's last query."""
        return self.process.logged("query")[-1]["route"]

    def agree(self, ask):
        """Calls `ask` with each server's URL, and gives graphcube's answer if it is PostgreSQL's."""
        theirs, ours = (ask(url) for url in reversed(self.urls))
        assert comparable(ours) == comparable(theirs)
        return ours

    def agree_in(self, zone, ask):
        """The same, with a connection in a time zone."""

        def connected(url):
            with psycopg.connect(url, autocommit=True, options=f"-c TimeZone={zone}") as db:
                return ask(db)

        return self.agree(connected)


def comparable(value):
    """Numbers of any type are equal to ten digits. Instants must also have the same offset."""
    match value:
        case bool():
            return str(value)
        case int() | float() | Decimal():
            return "NaN" if math.isnan(value) else float(f"{float(value):.10g}")
        case datetime():
            return value.isoformat()
        case list() | tuple():
            return [comparable(item) for item in value]
        case dict():
            return {key: comparable(item) for key, item in value.items()}
    return value


def answer(db, query, values=None, **options):
    """The names of the columns, and the rows. Those are sorted, unless the query does that."""
    cursor = db.execute(query, values, **options)
    rows = comparable(cursor.fetchall())
    return [column.name for column in cursor.description], rows if "ORDER BY" in query else sorted(
        rows, key=repr
    )
