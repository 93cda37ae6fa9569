"""Seeded SQL on seeded graphs, answered from views, from the base tables and by DuckDB.

A run is a series of rounds. Each makes a small `graph` with a budget of views, writes `queries` out of
`sources` and `expressions`, and asks them of the `engines`. `answers` says when two results are the same,
and `rounds` keeps the score. A query is a `tree`, so that one which shows a difference can be cut down to
the few words that matter.

The SQL keeps to what means the same in PostgreSQL, DuckDB and graphcube.
"""
