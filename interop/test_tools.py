"""Replays queries of the kinds that BI tools send, against graphcube and a real PostgreSQL server.

Each file in `tools` is of one tool. Its queries are ours, and use what the tool's do. A comment before each says
whether it reads the schema or fills a chart.
"""

import re
from pathlib import Path

import psycopg
import pytest

from twins import answer

QUERIES = [
    (kind, f"{file.stem}: {title}", query)
    for file in sorted((Path(__file__).parent / "tools").glob("*.sql"))
    for kind, title, query in re.findall(r"^-- (schema|chart): (.*)\n((?s:.*?));$", file.read_text(), re.M)
]
SHARE_FROM_VIEWS = 0.9


def of_kind(wanted):
    return [pytest.param(query, id=title) for kind, title, query in QUERIES if kind == wanted]


@pytest.mark.parametrize("query", of_kind("schema"))
def test_the_schema(twins, query):
    twins.agree_in("UTC", lambda db: answer(db, query))


@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
@pytest.mark.parametrize("query", of_kind("chart"))
def test_a_chart(twins, query, zone):
    assert twins.agree_in(zone, lambda db: answer(db, query))[1]


def test_charts_come_from_views(twins):
    charts, missed = of_kind("chart"), []
    with psycopg.connect(twins.urls[0]) as db:
        for chart in charts:
            db.execute(*chart.values)
            missed += [chart.id] * (twins.route() != "cuboid")
    print(f"{len(missed)} of {len(charts)} charts read the base tables", *missed, sep="\n")
    assert 1 - len(missed) / len(charts) >= SHARE_FROM_VIEWS
