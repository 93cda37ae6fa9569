"""The PostgreSQL port against a real server: its SQL, its values on the wire, and its sessions."""

import socket
import struct
from datetime import UTC, date, datetime, time, timedelta, timezone
from urllib.parse import urlsplit

import psycopg
import pytest

from twins import answer

ZONES = ["UTC", "Asia/Tokyo", "America/New_York", "Europe/Zurich"]
PLUS_NINE = timezone(timedelta(hours=9))

IN_A_ZONE = [
    "SELECT CAST(placed AS date), count(*) FROM calls GROUP BY 1",
    "SELECT utc_day, count(*) FROM calls WHERE utc_day <> placed::date GROUP BY 1",
    "SELECT placed_month, date_trunc('month', placed), sum(minutes) FROM calls GROUP BY 1, 2",
    "SELECT date_trunc('hour', placed), date_trunc('week', placed), date_trunc('month', day) FROM calls",
    "SELECT extract(hour FROM placed), extract(dow FROM placed), extract(epoch FROM placed) FROM calls",
    "SELECT to_char(placed, 'YYYY-MM-DD HH24:MI OF'), to_char(placed, 'Mon YYYY'), placed::text FROM calls",
    "SELECT placed + INTERVAL '1 day', placed - INTERVAL '1 month 2 hours', placed::time FROM calls",
    "SELECT placed::timestamp, rang::timestamptz, day::timestamptz, placed - rang FROM calls",
    "SELECT count(*) FILTER (WHERE placed > rang), count(*) FILTER (WHERE placed >= day) FROM calls",
    "SELECT kind, count(*) FROM calls WHERE placed >= '2024-03-10' AND placed < DATE '2024-10-27' GROUP BY 1",
    "SELECT count(*) FROM calls WHERE rang >= to_timestamp('2024-03-31 01', 'YYYY-MM-DD HH24')",
    "SELECT count(*) FROM calls WHERE rang < TIMESTAMPTZ '2024-03-31 09:00+09' AND day >= '2024-03-31 00:00+09'",
    "SELECT rang FROM calls WHERE paid UNION SELECT placed FROM calls WHERE NOT paid",
    "SELECT (day || ' 23:30+09')::timestamp, (day || ' 23:30')::timestamptz, (day || ' 01:00+09')::date FROM calls",
    "SELECT placed AT TIME ZONE 'Asia/Kolkata', rang AT TIME ZONE '+05:30', date_trunc('day', placed, 'UTC') FROM calls",
    "SELECT d, count(placed) FROM generate_series(TIMESTAMPTZ '2024-03-09', TIMESTAMPTZ '2024-04-01', INTERVAL '1 day') d"
    " LEFT JOIN calls ON date_trunc('day', placed) = d GROUP BY 1",
    "SELECT to_timestamp(86400.5), TIMESTAMPTZ 'epoch', age(TIMESTAMPTZ '2024-03-01 00:00Z', TIMESTAMPTZ '2024-01-31')",
    "SELECT day AT TIME ZONE 'UTC', coalesce(placed, '2024-01-01'), coalesce(paid, 'f'), NOT 'true' FROM calls",
    "SELECT generate_series(TIMESTAMPTZ '2024-03-09', TIMESTAMPTZ '2024-04-01', INTERVAL '1 day')",
    "SELECT * FROM generate_series(DATE '2024-03-09', '2024-04-01', '1 day')",
    "SELECT date_trunc('month', placed), kind, count(*) FROM calls GROUP BY CUBE (date_trunc('month', placed), kind)",
    "SELECT id, (SELECT min(placed::date) FROM calls WHERE caller = id AND placed > '2024-10-27') FROM person",
    "SELECT to_timestamp('2024-02-01 10:00:00.5', 'YYYY-MM-DD HH24:MI:SS.US')",
    "SELECT current_date = now()::date, localtimestamp = now(), pg_typeof(now())::text, current_setting('TimeZone')",
]
DIALECT = [
    "SELECT CAST(sum(minutes) + 123456700 AS float), 0.5::float(10), count(*), max(cost) AS Most FROM calls",
    "SELECT 2 ^ 3 ^ 2, -2 ^ 2, 2 * 3 ^ 2 + 1, 2.5::int, (-2.7)::int, avg(age)::int FROM person",
    "SELECT cost::int, cost::text, cost::numeric(5, 1), CAST(kind AS varchar(3)), kind::char FROM calls",
    "SELECT extract(month FROM day) / 3, extract(second FROM rang), date_part('year', day) || 'x' FROM calls",
    "SELECT day + INTERVAL '1 day', day + 11 * INTERVAL '1 month', day + 1, day - DATE '2024-01-01' FROM calls",
    "SELECT to_date('2024-02', 'YYYY-MM'), to_date('5 Mar 2024', 'DD Mon YYYY'), to_date('2024', 'YYYY')",
    "SELECT $$it's; {$$, $x$ $$ $x$ AS \"Twice\", E'a\\'b;\\n', 'a''''b', format('%s.%I 100%%', 1.5, 'Big name')",
    "SELECT count FROM (SELECT kind, count(*) FROM calls GROUP BY kind) t ORDER BY count",
    "SELECT *, upper(city), age::text, id, CASE WHEN true THEN 1 END, (SELECT max(age) FROM person) FROM person",
    "SELECT count(*) FROM calls WHERE kind = ANY('{voice,fax}') AND minutes <> ALL('{1,2}'::int[])",
    "SELECT substring(kind FROM 'i(.)'), kind OPERATOR(pg_catalog.~) 'o' COLLATE \"C\" FROM calls",
    "SELECT DISTINCT ON (day::text) day::text FROM calls ORDER BY day::text, day",
    "SELECT n, i FROM generate_series(1, 2) n, unnest(ARRAY['a', 'b']) i",
    "SELECT current_user, current_catalog, current_schema, current_setting('nothing.such', true)",
    "SELECT quote_ident(n) FROM unnest(ARRAY['day', 'user', 'Big', 'a\"b', '1st', 'time']) n",
    "SELECT 'person'::regclass, 'int'::regtype, to_regclass('none'), 'public.\"calls\"'::regclass::text",
    "SELECT conname, a.attname, k.n FROM pg_constraint, unnest(conkey) WITH ORDINALITY k(number, n), pg_attribute a"
    " WHERE attrelid = conrelid AND attnum = k.number AND connamespace = 'public'::regnamespace",
    "SELECT conname, pg_get_constraintdef(oid), conrelid::regclass FROM pg_constraint WHERE connamespace = 2200",
    "SELECT indexname, indexdef FROM pg_indexes WHERE schemaname = 'public'",
]
UNTYPED = [
    ("SELECT count(*) FROM calls WHERE paid = %s AND paid IN (%s, %s)", ["true", "t", "off"]),
    ("SELECT minutes * %s + %s, cost / %s, paid <> %s FROM calls", ["2", "1", "0.5", "f"]),
    ("SELECT rang + %s, rang - %s FROM calls", ["90 minutes", "2024-01-01"]),
    ("SELECT CASE WHEN paid THEN minutes ELSE %s END, coalesce(minutes, %s) FROM calls", ["0", "-1"]),
    ("SELECT left(city, %s), substr(city, %s) FROM person ORDER BY id LIMIT %s OFFSET %s", ["2"] * 4),
    ("SELECT count(*) FROM calls WHERE minutes BETWEEN %s AND %s OR minutes = ANY(%s)", ["9", "10", "{3}"]),
    ("SELECT count(*) FROM calls WHERE rang >= %s AND day <= %s", ["2024-03-31T00:00:00.000+09:00"] * 2),
    ("SELECT count(*) FROM calls WHERE rang >= %s", [datetime(2024, 3, 31, 9, tzinfo=PLUS_NINE)]),
    ("SELECT count(*) FROM calls WHERE placed >= %s", [datetime(2024, 3, 31, 9)]),
]
VALUES = """SELECT 'Infinity'::float8, '-Infinity'::float4, 'NaN'::float8, 1e15::float8, 0.00001::float8, 2::float8,
    1.5::float4, 7::int2, true, NULL::int, '', E'a,"b"\\t\\\\\\n', '\\x00ff'::bytea, DATE '0099-12-31', TIME '01:02:03.5',
    '-12345678901234567890123456789012.000100'::numeric(38, 6), 0::numeric(5, 2), '0.0007'::numeric(5, 4),
    TIMESTAMP '2024-01-31 20:00:00.12', TIMESTAMPTZ '2024-07-31 20:00Z', INTERVAL '14 months -3 days 4 hours',
    INTERVAL '0 days', INTERVAL '-1 day -1.5 seconds', ARRAY['a b', NULL, '', 'c"'], ARRAY[1, 2]::int[], '{}'::int[]"""
COPIES = [
    "",
    "(FORMAT csv, HEADER)",
    "WITH CSV DELIMITER AS ';' NULL 'none' QUOTE '''' ESCAPE '\\'",
    "(FORMAT csv, FORCE_QUOTE *, HEADER false)",
    "(DELIMITER ',')",
    "(FORMAT binary)",
]
MISTAKES = [
    "SELEC 1",
    "SELECT 'open",
    "SELECT * FROM nowhere",
    "SELECT nothing FROM person",
    "SELECT nosuch(1)",
    "SELECT id FROM person a, person b",
    "SELECT city, count(*) FROM person",
    "SELECT id FROM person WHERE age",
    "SELECT age / (id - id) FROM person",
    "SELECT 'x'::int",
    "SELECT 'x'::date",
    "SELECT 'x'::timestamp",
    "SELECT 9223372036854775807 + age FROM person",
    "SELECT (age * 3000000000)::int FROM person",
    "SELECT (SELECT id FROM person)",
    "SELECT true + 1",
    "SELECT 'nowhere'::regclass",
    "SHOW nothing",
    "SET TIME ZONE 'Nowhere/Land'",
    "SET statement_timeout = 'soon'",
    "FETCH 1 FROM nothing",
    "DEALLOCATE nothing",
    "SAVEPOINT outside",
]
NOON = "SELECT TIMESTAMPTZ '2024-01-01 12:00Z'"
IDS = "SELECT id::int FROM person ORDER BY 1"
SESSIONS = {
    "zones": f"""SET TIME ZONE 'asia/tokyo'|SHOW timezone|{NOON}|SET TIME ZONE -3.5|SHOW TIME ZONE|{NOON}
        |SET timezone TO 'GMT-09:00'|{NOON}|SET TIME ZONE '+05:30'|{NOON}|RESET timezone|{NOON}
        |SET TIME ZONE 'Europe/Oslo'|SET TIME ZONE DEFAULT|{NOON}|SET TIME ZONE 'Europe/Oslo'|DISCARD ALL|{NOON}""",
    "settings in transactions": f"""BEGIN|SET LOCAL TIME ZONE 'Asia/Tokyo'|{NOON}|COMMIT|{NOON}
        |BEGIN|SET application_name = 'a'|SAVEPOINT s|SET application_name = 'b'|SELECT 1 / 0|SELECT 1
        |ROLLBACK TO s|SHOW application_name|RELEASE s|ROLLBACK TO s|COMMIT|SHOW application_name""",
    "time limit": """SET statement_timeout = 2000|SHOW statement_timeout|SET statement_timeout TO '50ms'
        |SELECT count(*) FROM calls a, calls b, calls c, calls d WHERE a.cost + b.cost = c.cost * d.cost
        |RESET ALL|SELECT setting, unit FROM pg_settings WHERE name = 'statement_timeout'""",
    "held cursors": f"""BEGIN|DECLARE kept CURSOR WITH HOLD FOR {IDS}|DECLARE brief CURSOR FOR {IDS}|FETCH kept
        |COMMIT|FETCH 2 IN kept|FETCH brief|BEGIN|DECLARE undone CURSOR WITH HOLD FOR {IDS}|SELECT 1 / 0|ROLLBACK
        |FETCH undone|MOVE FORWARD 50 FROM kept|FETCH ALL kept|FETCH NEXT FROM kept|CLOSE kept|CLOSE kept""",
    "cursors": f"""BEGIN|DECLARE "Bytes" BINARY NO SCROLL CURSOR FOR {IDS}|FETCH 2 FROM "Bytes"|SAVEPOINT s
        |DECLARE "Bytes" CURSOR FOR SELECT 1|ROLLBACK TO s|FETCH "Bytes"
        |DECLARE quoted CURSOR FOR SELECT 'é'''' OR ''''', '\\''', $$'$$|FETCH quoted|CLOSE ALL|END""",
    "search path": """SET search_path = nothing, information_schema, public|SELECT current_schema
        |SELECT table_name::text FROM tables WHERE table_name = 'person'|RESET search_path|SELECT 1 FROM tables""",
}


def raw(result):
    columns = range(result.nfields)
    return [[result.get_value(row, column) for column in columns] for row in range(result.ntuples)]


def outcome(db, statement):
    """All that a client sees of a statement, but the words of an error."""
    result = db.pgconn.exec_(statement.encode())
    state = result.error_field(psycopg.pq.DiagnosticField.SQLSTATE)
    told = [db.pgconn.parameter_status(name) for name in (b"TimeZone", b"application_name")]
    return statement, state or result.command_status, raw(result), db.pgconn.transaction_status, told


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("query", IN_A_ZONE)
def test_a_session_has_its_zone(twins, zone, query):
    twins.agree_in(zone, lambda db: answer(db, query))


@pytest.mark.parametrize("query", DIALECT)
def test_sql_means_the_same(twins, query):
    twins.agree_in("UTC", lambda db: answer(db, query))


@pytest.mark.parametrize(("query", "values"), UNTYPED)
def test_a_parameter_takes_the_type_of_its_place(twins, query, values):
    twins.agree_in("Asia/Tokyo", lambda db: answer(db, query, values))


@pytest.mark.parametrize("binary", [0, 1])
def test_values_have_the_same_bytes(twins, binary):
    def ask(db):
        result = db.pgconn.exec_params(VALUES.encode(), [], result_format=binary)
        assert result.ntuples == 1, result.error_message
        return [(result.ftype(at), value) for at, value in enumerate(raw(result)[0])]

    twins.agree_in("Asia/Kolkata", ask)


def test_a_statement_tells_the_types_of_its_parameters(twins):
    def ask(db):
        query = b"SELECT $1::date FROM calls WHERE paid = $2 AND placed > $3 AND kind = $4 LIMIT $5"
        db.pgconn.prepare(b"s", query)
        described = db.pgconn.describe_prepared(b"s")
        again = db.pgconn.prepare(b"s", query).error_field(psycopg.pq.DiagnosticField.SQLSTATE)
        return [described.param_type(at) for at in range(5)], described.ftype(0), again

    twins.agree_in("UTC", ask)


@pytest.mark.parametrize("options", COPIES)
@pytest.mark.parametrize("source", [f"({VALUES})", "person", "account (number)", "(SELECT 'a' WHERE false)"])
def test_copy(twins, source, options):
    def ask(db):
        with db.cursor() as cursor:
            with cursor.copy(f"COPY {source} TO STDOUT {options}") as copy:
                messages = [bytes(message) for message in copy]
            return messages, cursor.rowcount

    twins.agree_in("Asia/Tokyo", ask)


@pytest.mark.parametrize("statement", MISTAKES)
def test_a_mistake_has_the_same_state(twins, statement):
    twins.agree_in("UTC", lambda db: outcome(db, statement))


@pytest.mark.parametrize("script", SESSIONS)
def test_a_session_goes_the_same_way(twins, script):
    twins.agree_in(
        "America/Lima", lambda db: [outcome(db, one.strip()) for one in SESSIONS[script].split("|")]
    )


@pytest.mark.parametrize(
    ("statement", "state"),
    [
        ("CREATE TEMP TABLE t (a int)", b"25006"),
        ("COPY person TO 'people.csv'", b"25006"),
        ("COPY person FROM STDIN", b"25006"),
        ("COPY (DELETE FROM person) TO STDOUT", b"25006"),
        ("SET client_encoding = 'LATIN1'", b"0A000"),
        ("SET standard_conforming_strings = off", b"0A000"),
        ("FETCH BACKWARD 1 FROM any_cursor", b"0A000"),
    ],
)
def test_what_cannot_be_done_is_refused(twins, statement, state):
    with psycopg.connect(twins.urls[0]) as db:
        assert outcome(db, statement)[1] == state


def test_bound_values_come_back_as_they_went(twins):
    values = [date(2024, 2, 29), time(1, 2), datetime(2024, 1, 1, tzinfo=UTC), float("inf"), -0.5]
    twins.agree_in("Asia/Tokyo", lambda db: answer(db, "SELECT %t a, %t b, %t c, %t d, %b e", values))


def test_a_portal_outlives_sync_in_a_transaction(twins):
    def message(kind, body=b""):
        return kind + struct.pack("!i", len(body) + 4) + body

    def ask(url):
        address, sync = urlsplit(url), message(b"S")
        bind = message(b"P", b"\0" + IDS.encode() + b"\0\0\0") + message(b"B", b"p\0\0" + bytes(6))
        two, rest = (message(b"E", b"p\0" + struct.pack("!i", most)) + sync for most in (2, 0))
        steps = [message(b"Q", b"BEGIN\0"), bind + sync, two, rest, rest, message(b"Q", b"COMMIT\0"), two]
        steps += [bind + sync, two]
        with socket.create_connection((address.hostname, address.port), timeout=60) as wire:
            replies, seen = wire.makefile("rb"), []
            for step in [message(b"", b"\0\3\0\0user\0analyst\0database\0graphcube\0\0"), *steps]:
                wire.sendall(step)
                seen.append([])
                while b"Z" not in seen[-1]:
                    kind, length = struct.unpack("!ci", replies.read(5))
                    body = replies.read(length - 4)
                    seen[-1] += [kind, body if kind in b"DCZ" else None]
            return seen[1:]

    twins.agree(ask)
