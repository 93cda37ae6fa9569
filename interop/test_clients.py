"""PostgreSQL and Flight SQL clients, as people use them."""

import asyncio
import datetime
import json
import os
import socket
import ssl
import subprocess
import threading
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

import asyncpg
import pandas
import psycopg
import pytest
import sqlalchemy
import trustme
from adbc_driver_flightsql import dbapi as flightsql
from pyarrow import flight

from conftest import Launcher, eventually, write_graph

TOKEN = "open-sesame"
ENDLESS = "SELECT count(*) FROM range(1000000000000000) WHERE value % 7 = 9"
BY_TEAM = "SELECT src_team, count(*) AS n FROM calls GROUP BY 1"


class Server:
    def __init__(self, start, *flags):
        self.calls, anywhere = write_graph(start.folder), "127.0.0.1:0"
        addresses = ("--http", anywhere, "--postgres", anywhere, "--flight", anywhere)
        self.process = start("serve", start.folder, *addresses, *flags, GRAPHCUBE_TOKEN=TOKEN)
        self.process.logged("serving")
        self.http, self.postgres, self.flight = (
            line["address"] for line in self.process.logged("listening", 3)
        )
        self.url = f"postgresql://anyone:{TOKEN}@{self.postgres}/graphcube"
        self.by_team = Counter(call[0] for call in self.calls)

    def last_query(self):
        return self.process.logged("query")[-1]

    def running(self):
        request = Request(f"http://{self.http}/metrics", headers={"Authorization": f"Bearer {TOKEN}"})
        return (
            "graphcube_queries_running 0" not in build_opener(ProxyHandler({})).open(request).read().decode()
        )

    def adbc(self, scheme="grpc", **options):
        options = options or {"adbc.flight.sql.authorization_header": f"Bearer {TOKEN}"}
        return flightsql.connect(f"{scheme}://{self.flight}", db_kwargs=options)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Launcher(tmp_path_factory.mktemp("server")) as start:
        yield Server(start)


@pytest.mark.parametrize(
    ("command", "parts"),
    [
        (r"\dt", ["person", "calls"]),
        (r"\d", ["calls"]),
        (r"\d calls", ["src_team", "bigint", "date"]),
        (r"\d+ calls", ["src_team"]),
        (r"\dn", ["views"]),
        (r"\l", ["graphcube"]),
        (r"\d person", ["person_pkey", "calls_callee_fkey"]),
        (r"\dt+", ["person"]),
        (r"\di", ["person_pkey"]),
        (r"\copy (SELECT min(id) FROM person) TO STDOUT CSV HEADER", ["min\n0"]),
        ("SELECT version(); SELECT 6 * 7", ["graphcube", "42"]),
    ],
)
def test_psql(server, command, parts):
    done = subprocess.run(
        ["psql", "-X", server.url, "-c", command],
        capture_output=True,
        text=True,
        env=os.environ | {"PAGER": ""},
    )
    assert done.stderr == "" and all(part in done.stdout for part in parts), done


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("prepare", [False, True])
def test_psycopg_parameters_are_routed(server, binary, prepare):
    query = "SELECT count(*), avg(minutes) FROM calls WHERE src_team = %s AND day >= %s AND kind = ANY(%s) LIMIT %s"
    with psycopg.connect(server.url) as db:
        for team in ("o'hara", "lab"):
            minutes = [
                m for t, kind, day, m in server.calls if t == team and day >= "2025-03-05" and kind == "voice"
            ]
            values = [team, datetime.date(2025, 3, 5), ["voice", 'x,"y'], 5]
            row = db.execute(query, values, prepare=prepare, binary=binary).fetchone()
            assert row == (len(minutes), pytest.approx(sum(minutes) / len(minutes)))
            assert server.last_query()["route"] == "cuboid"


@pytest.mark.parametrize("binary", [False, True])
def test_values_come_back_as_they_went(server, binary):
    moment = datetime.datetime(2025, 3, 30, 1, 2, 3, 456)
    values = (
        None,
        True,
        -7,
        2**40,
        1.5,
        Decimal("-12.345"),
        "{a}'; --",
        b"\0\xff",
        moment,
        moment.replace(tzinfo=datetime.UTC),
        moment.time(),
        [1, 2],
    )
    with psycopg.connect(server.url) as db:
        assert (
            db.execute(f"SELECT {', '.join(['%s'] * len(values))}", values, binary=binary).fetchone()
            == values
        )
        assert db.execute("SELECT count(*) FROM person WHERE age < %s", ["100"]).fetchone() == (200,)


def test_patterns_go_by_both_protocols(server):
    cypher = "MATCH (a)-[r:calls]->() WHERE a.team = 'o\\'hara' AND r.minutes >= {} // it's; fine\nRETURN count(*) AS n"
    expected = (sum(team == "o'hara" and minutes >= 5 for team, _, _, minutes in server.calls),)
    with psycopg.connect(server.url) as db:
        for least in (5, "5"):
            assert db.execute(cypher.format("%s"), [least], prepare=True).fetchone() == expected
        assert db.execute(cypher.format(5)).fetchone() == expected
        assert sum(count for _, count in db.execute("person: person.team")) == 200
        assert "Team: " in db.execute("MATCH (p:person) RETURN p LIMIT 1").fetchone()[0]
    with server.adbc() as db, db.cursor() as cursor:
        cursor.execute(cypher.format("$1"), [5])
        assert cursor.fetchone() == expected


def test_transactions_cursors_and_errors(server):
    with psycopg.connect(server.url) as db:
        with pytest.raises(psycopg.errors.UndefinedColumn, match="did you mean `kind`"):
            db.execute("SELECT knd FROM calls")
        with pytest.raises(psycopg.errors.InFailedSqlTransaction):
            db.execute("SELECT 1")
        db.rollback()
        with db.cursor("stream") as cursor:
            cursor.execute("SELECT value FROM range(1000000000000) WHERE value >= %s", [3])
            assert [cursor.fetchmany(2), cursor.fetchone()] == [[(3,), (4,)], (5,)]
        # A function of pg_catalog must not bring the catalog's approximations to a query about data.
        query = "SELECT pg_backend_pid(), (SELECT count(*) FROM calls c WHERE c.caller = p.id) FROM person p"
        assert sum(count for _, count in db.execute(query)) == 3000
    eventually(lambda: not server.running())


def test_a_query_ends_with_its_client_or_on_request(server):
    with psycopg.connect(server.url, autocommit=True) as db:
        threading.Thread(target=lambda: eventually(server.running) and db.cancel_safe()).start()
        with pytest.raises(psycopg.errors.QueryCanceled):
            db.execute(ENDLESS)
        eventually(lambda: not server.running())
        db.pgconn.send_query(ENDLESS.encode())
        eventually(server.running)
        with socket.socket(fileno=os.dup(db.fileno())) as wire:
            wire.shutdown(socket.SHUT_RDWR)
        eventually(lambda: not server.running())
        db.close()


def test_an_oversized_message_is_refused(server):
    with psycopg.connect(server.url) as db, pytest.raises(psycopg.OperationalError):
        db.execute("SELECT %s", ["x" * (8 << 20)])


def test_a_window_that_collects_keeps_to_the_memory(start):
    query = "SELECT max(length(a::text)) FROM (SELECT {} AS a FROM generate_series(1, {}) n) t"
    texts, lists = "string_agg('person' || n, ',') OVER ", "array_agg(n) OVER "
    with psycopg.connect(Server(start, "--memory", "64MB").url, autocommit=True) as db:
        for window in (f"{texts}()", f"{texts}(ORDER BY n)", f"{lists}()", f"{texts}(PARTITION BY n % 8)"):
            with pytest.raises(psycopg.errors.ProgramLimitExceeded):
                db.execute(query.format(window, 8000))

        def most_of_the_memory():
            """The query before gives it back once its last task has ended."""
            with suppress(psycopg.errors.ProgramLimitExceeded):
                return db.execute(query.format(f"{texts}()", 1500)).fetchone()

        everyone = ",".join(f"person{n}" for n in range(1, 1501))
        assert [eventually(most_of_the_memory) for _ in range(3)] == [(len(everyone),)] * 3


def test_sqlalchemy_and_pandas(server):
    engine = sqlalchemy.create_engine(server.url.replace("postgresql", "postgresql+psycopg"))
    frame = pandas.read_sql(
        sqlalchemy.text(f"{BY_TEAM} HAVING count(*) > :least"), engine, params={"least": 1}
    )
    assert dict(frame.values) == server.by_team
    assert dict(pandas.read_sql(BY_TEAM, engine).values) == server.by_team
    assert sorted(sqlalchemy.inspect(engine).get_table_names()) == ["calls", "person"]
    assert pandas.read_sql_table("person", engine).shape == (200, 4)
    engine.dispose()


def test_a_driver_that_describes_before_it_binds(server):
    async def ask():
        db = await asyncpg.connect(server.url)
        statement = await db.prepare("SELECT count(*), max(day) FROM calls WHERE kind = $1 AND minutes > $2")
        row = await statement.fetchrow("video", 30)
        await db.close()
        return tuple(row)

    count = sum(kind == "video" and minutes > 30 for _, kind, _, minutes in server.calls)
    assert asyncio.run(ask()) == (count, datetime.date(2025, 3, 9))


def test_flight_sql(server):
    with server.adbc() as db, db.cursor() as cursor:
        cursor.execute(BY_TEAM)
        assert dict(cursor.fetchall()) == server.by_team
        cursor.execute(
            "SELECT count(*) FROM calls WHERE src_team = ? AND day > ?", ["o'hara", datetime.date(2020, 1, 1)]
        )
        assert cursor.fetchall() == [(server.by_team["o'hara"],)]
        assert server.last_query()["route"] == "cuboid"
        assert db.adbc_get_table_schema("person").names == ["id", "team", "city", "age"]
        assert "calls" in str(db.adbc_get_objects(depth="tables").read_all().to_pylist())
        with pytest.raises(flightsql.ProgrammingError, match="only reads"):
            cursor.execute("DROP TABLE person")
    with server.adbc(username="anyone", password=TOKEN) as db:
        assert db.adbc_get_info()["vendor_name"] == "graphcube"
    with (
        flight.connect(f"grpc://{server.flight}") as client,
        pytest.raises(OSError, match="token is missing"),
    ):
        client.get_schema(flight.FlightDescriptor.for_command(b""))
    with pytest.raises(flightsql.Error):
        server.adbc(username="anyone", password="wrong")
    assert TOKEN not in server.process.log.read_text()


def test_flight_sql_metadata(twins):
    def field(number, value):
        return bytes([number << 3 | 2, len(value)]) + value

    def command(name, *texts):
        """In Protobuf, with each text under its field's number."""
        body = b"".join(field(number, text.encode()) for number, text in texts)
        kind = f"type.googleapis.com/arrow.flight.protocol.sql.Command{name}".encode()
        return flight.FlightDescriptor.for_command(field(1, kind) + field(2, body))

    def listed(descriptor, *columns):
        table = client.do_get(client.get_flight_info(descriptor).endpoints[0].ticket).read_all()
        assert table.schema == client.get_schema(descriptor).schema
        return [tuple(row.values()) for row in table.select(columns).to_pylist()]

    with flight.connect(f"grpc://{twins.flight}") as client:
        query = command("StatementQuery", (1, "SELECT kind, day FROM calls WHERE minutes > ?"))
        assert [str(kind) for kind in client.get_schema(query).schema.types] == ["string", "date32[day]"]
        keys = listed(command("GetPrimaryKeys", (3, "account")), "column_name", "key_sequence")
        assert keys == [("bank", 1), ("number", 2)]
        ends = ("pk_table_name", "pk_column_name", "fk_table_name", "fk_column_name")
        of_calls = [("person", "id", "calls", "callee"), ("person", "id", "calls", "caller")]
        owner = [("person", "id", "owns", "owner")]
        assert listed(command("GetImportedKeys", (2, "public"), (3, "calls")), *ends) == of_calls
        assert listed(command("GetImportedKeys", (2, "views"), (3, "calls")), *ends) == []
        assert listed(command("GetExportedKeys", (3, "person")), *ends) == of_calls + owner
        assert listed(command("GetCrossReference", (3, "person"), (6, "owns")), *ends) == owner
        assert ("BIGINT", -5) in listed(command("GetXdbcTypeInfo"), "type_name", "data_type")


def test_tls_on_every_protocol(start):
    authority, pem = trustme.CA(), start.folder / "server.pem"
    authority.cert_pem.write_to_path(start.folder / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    server = Server(start, "--tls-cert", pem, "--tls-key", pem, "--max-connections", 1)
    request = Request(
        f"https://{server.http}/api/query",
        json.dumps({"query": BY_TEAM}).encode(),
        {"Authorization": f"Bearer {TOKEN}"},
    )
    opener = build_opener(
        ProxyHandler({}), HTTPSHandler(context=ssl.create_default_context(cafile=start.folder / "ca.pem"))
    )
    assert len(json.load(opener.open(request))["rows"]) == 3
    with psycopg.connect(server.url, sslmode="verify-full", sslrootcert=str(start.folder / "ca.pem")) as db:
        assert dict(db.execute(BY_TEAM).fetchall()) == server.by_team
        with pytest.raises(psycopg.OperationalError, match="--max-connections"):
            psycopg.connect(server.url, sslmode="require")
    with pytest.raises(psycopg.OperationalError, match="requires TLS|--max-connections"):
        psycopg.connect(server.url, sslmode="disable")
    options = {
        "adbc.flight.sql.authorization_header": f"Bearer {TOKEN}",
        "adbc.flight.sql.client_option.tls_root_certs": authority.cert_pem.bytes().decode(),
    }
    with server.adbc("grpc+tls", **options) as db:
        assert db.adbc_get_info()["vendor_name"] == "graphcube"
