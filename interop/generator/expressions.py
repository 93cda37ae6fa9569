"""Expressions, grown outwards from a column.

`crates` is an int, so it fits the form `abs(<int>)`. The result fits `(<int> < <float>)`, whose other hole
gets a column or a constant. That gives the condition `(abs(crates) < '0.25'::float8)`.

A result whose last digits depend on the engine, such as an average, has the kind "rough". It fits no hole,
so that no filter, group or order hangs on those digits.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from random import Random

from .graph import NUMBERS, VALUES
from .tree import Sql, series, sql

TYPES = {
    "int": "int",
    "float": "float8",
    "decimal": "decimal(9, 2)",
    "text": "text",
    "bool": "boolean",
    "date": "date",
    "time": "timestamp",
    "interval": "interval",
}
KINDS = tuple(TYPES)
SPANS = ["0 days", "1 day", "24 hours", "36 hours", "90 minutes", "-2 days", "1 month"]
CONSTANTS = {
    "int": [f"({value})" if value < 0 else str(value) for value in VALUES["int"]],
    "float": [f"'{value}'::float8".replace("nan", "NaN") for value in VALUES["float"]],
    "decimal": [f"'{value}'::decimal(9, 2)" for value in VALUES["decimal"]],
    "text": ["'" + value.replace("'", "''") + "'" for value in VALUES["text"]],
    "bool": ["true", "false"],
    "date": [f"DATE '{value}'" for value in VALUES["date"]],
    "time": [f"TIMESTAMP '{value}'" for value in VALUES["time"]],
    "interval": [f"INTERVAL '{span}'" for span in SPANS],
}
# Constants of other types, as people compare with them.
COMPARABLE = {
    "int": ["1.5", "2.0", "-0.5", "100000", "3000000000"],
    "float": ["0", "1", "0.25", "-0.0"],
    "decimal": ["0", "2", "0.1", "2.4", "2.251"],
    # It equals a month, but is a group of its own here.
    "interval": ["INTERVAL '30 days'"],
    "date": ["'2020-03-01'", "DATE '9999-12-31'", *CONSTANTS["time"]],
    "time": ["'2020-03-01 00:00:00'", "DATE '9999-12-31'", *CONSTANTS["date"]],
}
# `<same>` repeats the hole before it.
# Left out, since the three dialects differ: floats and decimals as text, the division of decimals,
# the type of a date plus whole days, `round` of a float, and casts to integers of a half or more.
FORMS = {
    "int": [
        "(<int> + <int>)",
        "(<int> - <int>)",
        "(<int> * <int>)",
        "(<int> / 3)",
        "(<int> % 3)",
        "mod(<int>, 2)",
        "(<int> / nullif(<int>, 0))",
        "(- <int>)",
        "abs(<int>)",
        "CAST(sign(<int>) AS int)",
        "CAST(<int> AS bigint)",
        "CAST(<bool> AS int)",
        "CAST(trunc(<decimal>) AS int)",
        "CASE WHEN <int> <> 0 THEN 100 / <same> END",
        "CASE WHEN abs(<float>) < 1000 THEN CAST(floor(<same>) AS int) END",
        "CASE WHEN <text> = '7' THEN CAST(<same> AS int) ELSE 0 END",
        "length(<text>)",
        "strpos(<text>, 'e')",
        "(<date> - <date>)",
        "CAST(extract(year FROM <date>) AS int)",
        "CAST(extract(dow FROM <date>) AS int)",
        "CAST(extract(week FROM <date>) AS int)",
        "CAST(extract(day FROM <time>) AS int)",
        "CAST(extract(hour FROM <time>) AS int)",
    ],
    "float": [
        "(<float> + <float>)",
        "(<float> - <int>)",
        "(<float> * <int>)",
        "(<float> * <float>)",
        "(<float> / 2)",
        "(- <float>)",
        "abs(<float>)",
        "ceil(<float>)",
        "CAST(<int> AS float8)",
        "coalesce(<float>, <int>)",
        "CAST(extract(epoch FROM <interval>) AS float8)",
    ],
    # Each keeps two places. Where DuckDB joins a type of 38 digits, such as a sum's, with one of more places,
    # it wrongly rounds: 2.25 in a union with `round(sum(toll), 1)` becomes 2.3.
    "decimal": [
        "(<decimal> + <decimal>)",
        "(<decimal> - <int>)",
        "(<decimal> * <int>)",
        "CAST(<decimal> * <decimal> AS decimal(18, 2))",
        "(- <decimal>)",
        "abs(<decimal>)",
        "CAST(floor(<decimal>) AS decimal(18, 2))",
        "least(round(CAST(<decimal> AS decimal(18, 2)), 1), '2.25'::decimal(9, 2))",
        "CAST(CAST(<decimal> AS decimal(18, 1)) AS decimal(18, 2))",
        "CAST(<int> AS decimal(18, 2))",
        "coalesce(<decimal>, CAST(<int> AS int))",
    ],
    "text": [
        "upper(<text>)",
        "(<text> || <text>)",
        "concat(<text>, '/', <int>)",
        "left(<text>, 1)",
        "substring(<text> FROM 2 FOR 2)",
        "trim(BOTH 'o' FROM <text>)",
        "CAST(<int> AS text)",
        "CAST(<date> AS text)",
    ],
    "bool": [
        "(NOT <bool>)",
        "(<bool> AND <bool>)",
        "(<bool> OR <bool>)",
        "(<bool> IS TRUE)",
        "(<bool> IS NOT FALSE)",
        "(<text> LIKE 'o%')",
        "(<text> LIKE '%')",
        "(<text> NOT LIKE '_re')",
        "(<text> ILIKE 'ORE')",
        "(<int> <= <float>)",
        "(<int> = <decimal>)",
        "(<decimal> > <float>)",
        "(round(<decimal>, 1) = 2.4)",
        "(<date> < <time>)",
        "(<date> = <time>)",
    ],
    "date": ["CAST(<time> AS date)", "(<date> + 1)", "CAST(date_trunc('quarter', <date>) AS date)"],
    "time": [
        "(<time> + <interval>)",
        "(<time> - <interval>)",
        "CAST(<date> + <interval> AS timestamp)",
        "CAST(<date> AS timestamp)",
        "date_trunc('hour', <time>)",
        "date_trunc('week', <time>)",
        "date_trunc('year', <time>)",
        "((<time> AT TIME ZONE 'UTC') AT TIME ZONE 'Asia/Tokyo')",
    ],
    "interval": ["(<time> - <time>)", "(<time> - <date>)", "(- <interval>)", "(<interval> + <interval>)"],
}
FORMS_OF_ANY_KIND = [
    "coalesce(<any>, <any>)",
    "nullif(<any>, <any>)",
    "least(<any>, <any>)",
    "greatest(<any>, <any>)",
    "CASE WHEN <bool> THEN <any> END",
    "CASE WHEN <bool> THEN <any> ELSE <any> END",
    "CASE <any> WHEN <any> THEN <any> ELSE <any> END",
]
OPERATORS = ["=", "=", "<>", "<>", "<", "<=", ">", ">="]


@dataclass
class Form:
    kind: str
    template: str
    holes: list[str]


def forms_by_hole() -> dict[str, list[Form]]:
    found = defaultdict(list)
    for kind in KINDS:
        for text in FORMS[kind] + [form.replace("any", kind) for form in FORMS_OF_ANY_KIND]:
            # DuckDB takes 36 hours for the least of those and a day.
            if kind == "interval" and text.startswith(("least", "greatest")):
                continue
            holes = re.findall(r"<(\w+)>", text)
            for hole in set(holes):
                found[hole].append(Form(kind, re.sub(r"<\w+>", "{}", text), holes))
    return found


FORMS_BY_HOLE = forms_by_hole()


def forms_around(value: Sql) -> list[Form]:
    """A CASE guards only a column. PostgreSQL, too, fails on `100 / 0` in a branch that is never taken."""
    return [form for form in FORMS_BY_HOLE[value.kind] if value.needs or "same" not in form.holes]


@dataclass
class Scope:
    """The columns that an expression may use, by what views hold of them."""

    dimensions: list[Sql] = field(default_factory=list)
    measured: list[Sql] = field(default_factory=list)
    others: list[Sql] = field(default_factory=list)

    def __add__(self, other: "Scope") -> "Scope":
        return Scope(
            self.dimensions + other.dimensions, self.measured + other.measured, self.others + other.others
        )

    def all(self) -> list[Sql]:
        return self.dimensions + self.measured + self.others


class Expressions:
    def __init__(self, random: Random):
        self.random, self.pick = random, random.choice

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def constant(self, kind: str) -> Sql:
        return sql(f"NULL::{TYPES[kind]}" if self.chance(0.06) else self.pick(CONSTANTS[kind]), kind=kind)

    def leaf(self, kind: str, columns: list[Sql]) -> Sql:
        fitting = [column for column in columns if column.kind == kind]
        return self.pick(fitting) if fitting and self.chance(0.6) else self.constant(kind)

    def wrap(self, inner: Sql, form: Form, columns: list[Sql]) -> Sql:
        place = self.pick([n for n, hole in enumerate(form.holes) if hole == inner.kind])
        parts: list[Sql] = []
        for n, hole in enumerate(form.holes):
            if n == place:
                parts.append(inner)
            elif hole == "same":
                parts.append(parts[-1])
            elif hole == "bool" and self.chance(0.8):
                parts.append(self.compare(self.pick(columns), columns))
            else:
                parts.append(self.leaf(hole, columns))
        return sql(form.template, *parts, kind=form.kind)

    def value(self, columns: list[Sql], kinds=KINDS) -> Sql:
        """Of one of these kinds, and mostly a bare column."""
        if self.chance(0.55) and (fitting := [column for column in columns if column.kind in kinds]):
            return self.pick(fitting)
        value = self.pick(columns)
        if self.chance(0.3):
            value = self.wrap(value, self.pick(forms_around(value)), columns)
        if forms := [form for form in forms_around(value) if form.kind in kinds]:
            return self.wrap(value, self.pick(forms), columns)
        return self.leaf(self.pick(kinds), columns)

    def compare(self, left: Sql, columns: list[Sql]) -> Sql:
        def other() -> Sql:
            if self.chance(0.05):
                return sql("NULL")
            if self.chance(0.2) and left.kind in COMPARABLE:
                return sql(self.pick(COMPARABLE[left.kind]))
            others = [column for column in columns if column is not left]
            return self.leaf(left.kind, others) if self.chance(0.35) else self.constant(left.kind)

        no = self.pick(["", "NOT "])
        match self.random.randrange(11):
            case 0:
                return sql(f"({{}} IS {no}NULL)", left, kind="bool")
            case 1 | 2:
                # Longer lists are looked up in a set, and shorter ones spelled out as comparisons.
                among = series(other() for _ in range(self.pick([1, 2, 3, 5])))
                return sql(f"({{}} {no}IN ({{}}))", left, among, kind="bool")
            case 3:
                return sql(f"({{}} {no}BETWEEN {{}} AND {{}})", left, other(), other(), kind="bool")
            case 4:
                return sql(f"({{}} IS {no}DISTINCT FROM {{}})", left, other(), kind="bool")
            case _:
                sides = (left, other()) if self.chance(0.8) else (other(), left)
                return sql(f"({{}} {self.pick(OPERATORS)} {{}})", *sides, kind="bool")

    def condition(self, columns: list[Sql]) -> Sql:
        left, either = self.value(columns), self.pick(["AND", "OR", "OR"])
        match self.random.randrange(20):
            case 0:
                return self.pick([self.constant("bool"), self.compare(self.constant(left.kind), [])])
            case 1 | 2:
                # Two tests of one value invite the optimizer to merge them.
                tests = self.compare(left, columns), self.compare(left, columns)
                return sql(f"({{}} {either} {{}})", *tests, kind="bool")
            case 3 | 4 | 5:
                tests = self.compare(left, columns), self.condition(columns)
                return sql(f"({{}} {either} {{}})", *tests, kind="bool")
            case 6:
                return sql("(NOT {})", self.condition(columns), kind="bool")
            case 7:
                parts = left, self.leaf(left.kind, columns), self.condition(columns)
                return sql(f"({{}} IS DISTINCT FROM {{}} {either} {{}})", *parts, kind="bool")
            case 8 | 9:
                return self.value(columns, ["bool"])
            case _:
                return self.compare(left, columns)

    def aggregate(self, columns: list[Sql], measured: list[Sql], window: bool = False) -> Sql:
        """A call over expressions of `columns`, or over a `measured` column as it is."""

        def argument(kinds) -> Sql:
            fitting = [column for column in measured if column.kind in kinds]
            if not fitting or self.chance(0.35):
                return self.value(columns, kinds)
            column = self.pick(fitting)
            if self.chance(0.8):
                return column
            parts = self.condition(columns), column, self.constant(column.kind)
            return sql("CASE WHEN {} THEN {} ELSE {} END", *parts, kind=column.kind)

        match self.random.randrange(12 if window else 16):
            case 0 | 1:
                call = sql("count(*)", kind="int")
            case 2:
                call = sql("count({})", argument(KINDS), kind="int")
            case 3 | 4 | 5:
                call = sql("sum({})", value := argument(NUMBERS), kind=value.kind)
            case 6 | 7 | 8:
                value = argument([kind for kind in KINDS if kind != "bool"])
                call = sql(self.pick(["min({})", "max({})"]), value, kind=value.kind)
            case 9 | 10:
                call = sql("avg({})", argument(NUMBERS), kind="rough")
            case 11:
                call = sql(self.pick(["bool_and({})", "bool_or({})"]), self.condition(columns), kind="bool")
            case 12:
                # Not of floats, since DuckDB refuses the spread of a NaN.
                name = self.pick(["stddev", "stddev_pop", "var_samp", "var_pop"])
                call = sql(name + "({})", argument(["int", "decimal"]), kind="rough")
            case 13:
                call = sql("count(DISTINCT {})", self.value(columns), kind="int")
            case 14:
                name, value = self.pick(["sum", "sum", "avg"]), self.value(columns, NUMBERS)
                call = sql(name + "(DISTINCT {})", value, kind=value.kind if name == "sum" else "rough")
            case _:
                call = self.rare_aggregate(columns)
        if self.chance(0.12):
            call = sql("{} FILTER (WHERE {})", call, self.condition(columns), kind=call.kind)
        return call

    def rare_aggregate(self, columns: list[Sql]) -> Sql:
        number, text = self.value(columns, ["int"]), sql("lower({})", self.value(columns, ["text"]))
        return self.pick(
            [
                sql("bit_or({})", number, kind="int"),
                sql("stddev(DISTINCT {})", number, kind="rough"),
                sql("percentile_cont(0.5) WITHIN GROUP (ORDER BY {})", number, kind="rough"),
                sql("percentile_disc(0.5) WITHIN GROUP (ORDER BY {})", number, kind="int"),
                sql("string_agg({}, ',' ORDER BY {})", text, text, kind="text"),
            ]
        )
