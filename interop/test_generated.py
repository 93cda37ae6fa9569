"""No generated query gets a wrong answer, by any route.

| Variable | Default | Is |
|---|---|---|
| `GRAPHCUBE_TEST_QUERIES` | 500 | The number of queries. |
| `GRAPHCUBE_TEST_SEED` | 1 | Any text. Runs with different seeds share nothing, so each core can have one. |
| `GRAPHCUBE_TEST_SHRINK` | 5 | How many differences, and kinds of refusal, are cut down to a minimal query. |

A difference is shown with the folder of its cube, where `graphcube query` repeats it.
"""

import os
from datetime import timedelta
from decimal import Decimal

import pytest

from generator.answers import same, table
from generator.rounds import run
from generator.tree import clause, series, shrink, sql


def test_views_base_tables_and_duckdb_agree(start, capsys):
    seed = os.environ.get("GRAPHCUBE_TEST_SEED", "1")
    total = int(os.environ.get("GRAPHCUBE_TEST_QUERIES", "500"))
    score = run(start, seed, total, to_shrink=int(os.environ.get("GRAPHCUBE_TEST_SHRINK", "5")))
    with capsys.disabled():
        print(f"\nseed: {seed}\n{score}")
    if score.differences:
        pytest.fail("\n\n".join(score.differences), pytrace=False)
    # Agreement is cheap where nothing is routed, or all is refused.
    assert score.routed() >= 0.35 * total
    assert score.from_join_views >= 0.02 * total
    assert score.refused.total() <= 0.05 * total


def test_answers_differ_by_any_value_or_copy_but_not_by_the_last_digits_of_a_float():
    types = ["DOUBLE", "DECIMAL(9,2)", "INTERVAL"]
    first, second = (0.1 + 0.2, Decimal("2.40"), timedelta(hours=-1)), (None, None, timedelta(days=31))
    ours = table([(None, None, "1 mons 24 hours"), (Decimal("0.3"), Decimal("2.4"), "-PT3600S")], types)
    assert same(ours, [first, second], ordered=False)
    assert not same(ours, [first, second], ordered=True)
    assert not same([*ours, ours[0]], [first, first, second], ordered=False)
    assert not same(ours, [(0.3, Decimal("2.400000001"), first[2]), second], ordered=False)


def test_a_query_shrinks_to_what_its_fault_needs():
    x, y = sql("x", kind="int"), sql("y", kind="int")
    items = {"a": sql("{} AS a", sql("abs({})", x, kind="int")), "b": sql("{} AS b", y)}
    order = series((sql(name, needs=item) for name, item in items.items()), fixed=True)
    parts = series(items.values()), clause(" WHERE {}", [sql("{} > 0", y)]), order
    query = sql("SELECT {} FROM t{} ORDER BY {}", *parts, kind="ordered query")
    assert shrink(query, lambda text, _: "x" in text) == ("SELECT x AS a FROM t ORDER BY a", True)
