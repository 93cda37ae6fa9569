"""When graphcube's JSON and DuckDB's rows are the same answer.

DuckDB's types say how to read the JSON: under an INTERVAL, "PT5400S" is 90 minutes. Floats may differ in
their last digits, and all else is exact. JSON has null for NaN, and 0.0 equals -0.0.
"""

import math
import re
from collections import Counter
from datetime import date, datetime, timedelta
from decimal import Decimal

SECONDS = {"mons": 30 * 86400, "days": 86400, "hours": 3600, "mins": 60, "secs": 1}


def read_interval(text: str) -> timedelta:
    """Arrow writes a duration as `-PT90S`, and an interval as `1 mons 2 days`."""
    if duration := re.fullmatch(r"(-?)P(?:(\d+)D)?(?:T([\d.]+)S)?", text):
        length = timedelta(days=int(duration[2] or 0), seconds=float(duration[3] or 0))
        return -length if duration[1] else length
    words = text.split()
    return timedelta(
        seconds=sum(float(n) * SECONDS[unit] for n, unit in zip(words[::2], words[1::2], strict=True))
    )


def comparable(value, sql_type: str):
    """A value of either engine. One that does not fit the type stays as it is, and so will differ."""
    match sql_type, value:
        case "DOUBLE", int() | float() | Decimal():
            return float(value) if math.isfinite(value) else None
        case "INTERVAL", str():
            return read_interval(value)
        case "DATE" | "TIMESTAMP", str() | date():
            return datetime.fromisoformat(str(value))
        case _:
            return value


def table(rows, types: list[str]) -> list[tuple]:
    return [tuple(comparable(*cell) for cell in zip(row, types, strict=True)) for row in rows]


def close(one: tuple, other: tuple) -> bool:
    return all(
        math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-6) if type(a) is type(b) is float else a == b
        for a, b in zip(one, other, strict=True)
    )


def surplus(one: list[tuple], other: list[tuple]) -> list[tuple]:
    """The rows of `one` that find no partner in `other`."""
    ours, theirs = Counter(one), Counter(other)
    alone, free = [], list((theirs - ours).elements())
    for row in (ours - theirs).elements():
        if partner := next((candidate for candidate in free if close(row, candidate)), None):
            free.remove(partner)
        else:
            alone.append(row)
    return alone


def same(one: list[tuple], other: list[tuple], ordered: bool) -> bool:
    return len(one) == len(other) and (all(map(close, one, other)) if ordered else not surplus(one, other))
