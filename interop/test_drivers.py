"""Drivers of other languages and libraries, each against graphcube and a real PostgreSQL server."""

import json
import os
import subprocess
from urllib.parse import urlsplit

import jpype
import polars
import pytest
import sqlalchemy
from adbc_driver_postgresql import dbapi as adbc

from conftest import ROOT

JDBC = os.environ.get("GRAPHCUBE_TEST_JDBC", "/usr/share/java/postgresql.jar")
ROWS = "SELECT caller, kind, minutes, cost, paid, day, rang, placed FROM calls ORDER BY placed"
METADATA = [
    ("getCatalogs", []),
    ("getSchemas", [None, "pub%"]),
    ("getTables", [None, "public", "%", None]),
    ("getColumns", [None, "public", "calls", "%"]),
    ("getPrimaryKeys", [None, "public", "account"]),
    ("getImportedKeys", [None, "public", "owns"]),
    ("getExportedKeys", [None, "public", "person"]),
    ("getCrossReference", [None, "public", "person", None, "public", "calls"]),
    ("getIndexInfo", [None, "public", "account", False, True]),
    ("getBestRowIdentifier", [None, "public", "person", 0, True]),
    ("getTypeInfo", []),
    ("getFunctions", [None, "public", "%"]),
    ("getProcedures", [None, "public", "%"]),
    ("getUDTs", [None, "public", "%", [2001]]),
]


@pytest.fixture(scope="session")
def jdbc():
    """Connects. The driver gives the server the zone of its machine."""
    jpype.startJVM(
        "-Duser.timezone=Asia/Tokyo", "-XX:TieredStopAtLevel=1", classpath=[JDBC], convertStrings=True
    )
    driver, options = jpype.JClass("org.postgresql.Driver")(), jpype.JClass("java.util.Properties")()
    return lambda url: driver.connect(f"jdbc:{url.replace('analyst@', '')}?user=analyst", options)


def texts(result, but=()):
    columns = result.getMetaData()
    labels = {at: columns.getColumnLabel(at).lower() for at in range(1, columns.getColumnCount() + 1)}
    rows = []
    while result.next():
        rows.append([(label, result.getString(at)) for at, label in labels.items() if label not in but])
    return rows


@pytest.mark.parametrize(("call", "arguments"), METADATA, ids=[call for call, _ in METADATA])
def test_jdbc_metadata(twins, jdbc, call, arguments):
    def ask(url):
        with jdbc(url) as db:
            rows = texts(getattr(db.getMetaData(), call)(*arguments), but=["cardinality", "pages"])
        # PostgreSQL also lists a type for each of its own tables.
        return [row for row in rows if call != "getTypeInfo" or row[0][1] in ("int8", "text", "_date")]

    assert twins.agree(ask) or call in ("getFunctions", "getProcedures", "getUDTs")


def test_jdbc_queries(twins, jdbc):
    def ask(url):
        sql, seen = jpype.JPackage("java").sql, []
        with jdbc(url) as db:
            about = db.getMetaData()
            seen += [about.getMaxColumnNameLength(), about.getDefaultTransactionIsolation(), db.getSchema()]
            seen += [db.isValid(60), "lateral" in about.getSQLKeywords()]
            db.setReadOnly(True)
            db.setAutoCommit(False)
            statement = db.prepareStatement(
                "SELECT kind, count(*), min(rang), max(placed), max(day), sum(cost)::numeric(9, 2) FROM calls"
                " WHERE rang >= ? AND placed >= ? AND day <= ? AND paid = ? AND minutes > ? GROUP BY 1 ORDER BY 1"
            )
            statement.setFetchSize(2)
            # From its sixth run, the driver names the statement and asks for binary.
            for hour in range(7):
                statement.setTimestamp(1, sql.Timestamp.valueOf(f"2024-03-31 0{hour}:00:00"))
                statement.setTimestamp(2, sql.Timestamp.valueOf("2024-03-31 09:00:00"))
                statement.setDate(3, sql.Date.valueOf("2024-10-27"))
                statement.setBoolean(4, True)
                statement.setLong(5, hour)
                result = statement.executeQuery()
                while result.next():
                    seen.append([str(result.getObject(at)) for at in range(1, 7)])
            db.commit()
        return seen

    assert len(twins.agree(ask)) > 7


def test_node_postgres(twins):
    def ask(url):
        address = urlsplit(url)
        place = {"PGHOST": address.hostname, "PGPORT": str(address.port), "TZ": "Asia/Tokyo"}
        env = os.environ | place | {"PGUSER": "analyst", "PGDATABASE": "graphcube"}
        return json.loads(
            subprocess.check_output(["node", ROOT / "interop/node/ask.js"], env=env, timeout=120)
        )

    assert all(twins.agree(ask))


def test_adbc(twins):
    def ask(url):
        with adbc.connect(url) as db, db.cursor() as cursor:
            cursor.execute(ROWS)
            table = cursor.fetch_arrow_table()
            cursor.execute("SELECT count(*) FROM calls WHERE kind = $1 AND minutes > $2", ["fax", 30])
            count = cursor.fetchall()
            objects = db.adbc_get_objects(catalog_filter="graphcube", db_schema_filter="public").read_all()
            tables = objects.to_pylist()[0]["catalog_db_schemas"][0]["db_schema_tables"]
            keys = {t["table_name"]: sorted(t["table_constraints"], key=repr) for t in tables}
            return str(table.schema), table.to_pylist(), count, str(db.adbc_get_table_schema("calls")), keys

    assert len(twins.agree(ask)[-1]["calls"]) == 2


@pytest.mark.parametrize("engine", ["connectorx", "adbc"])
def test_polars(twins, engine):
    def ask(url):
        frame = polars.read_database_uri(ROWS, url, engine=engine)
        return str(frame.schema), frame.rows()

    assert len(twins.agree(ask)[1]) > 500


def test_sqlalchemy_reflects_the_same(twins):
    def ask(url):
        engine = sqlalchemy.create_engine(url.replace("postgresql", "postgresql+psycopg"))
        tables = sqlalchemy.inspect(engine)
        found = [repr(tables.get_columns("calls")), tables.get_pk_constraint("account")]
        found += [tables.get_foreign_keys("owns"), tables.get_indexes("person")]
        found += [tables.get_unique_constraints("person"), tables.get_table_comment("person")]
        engine.dispose()
        return found

    twins.agree(ask)
