"""No generated query gets a wrong answer, by any route.

| Variable | Default | Is |
|---|---|---|
| `GRAPHCUBE_TEST_QUERIES` | 500 | The number of queries. |
| `GRAPHCUBE_TEST_SEED` | 1 | Any text. Runs with different seeds share nothing, so each core can have one. |
| `GRAPHCUBE_TEST_SHRINK` | 5 | How many differences are cut down to a minimal query. |

A difference is shown with the folder of its cube, where `graphcube query` repeats it.
"""

import os

import pytest

from generator.rounds import run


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
