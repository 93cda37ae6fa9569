"""What follows FROM: a table, or tables joined along their ids.

A view of a join serves only the queries with that same join. So each graph has a few *patterns* that its
queries keep coming back to, such as `voyage t1 JOIN port t2 ON t2.id = t1.goal JOIN lease t3 ON t3.site =
t2.id`, and for each a few columns that they prefer.
"""

from dataclasses import dataclass, field
from itertools import count
from random import Random

from .expressions import Expressions, Scope
from .graph import COLUMNS, ID_KINDS, IDS, KEYS, Table, ends
from .tree import Sql, clause, series, sql

JOINS = ["JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]


@dataclass
class Source:
    text: Sql
    scope: Scope
    # Conditions that belong in WHERE.
    filters: list[Sql] = field(default_factory=list)
    # The columns that hold an id, each with its label.
    ids: list[tuple[Sql, str]] = field(default_factory=list)


class Sources(Expressions):
    def __init__(self, random: Random, graph: dict[str, Table]):
        super().__init__(random)
        self.graph = graph
        # Each is the seed from which that pattern is made again.
        self.patterns = [random.random() for _ in range(3)]
        self.begin_query()

    def begin_query(self) -> None:
        self.numbers = count(1)
        # Most queries keep to what views can answer.
        self.routable = self.chance(0.85)

    def name(self, letter: str) -> str:
        return f"{letter}{next(self.numbers)}"

    def usable(self, scope: Scope) -> list[Sql]:
        """The columns to filter and group by."""
        return (scope.dimensions if self.routable else []) or scope.all() or [self.constant("int")]

    def table(self, name: str) -> Source:
        alias, table = self.name("t"), self.graph[name]
        source = Source(sql(f"{name} {alias}"), Scope())

        def add(group: list[Sql], column: str, kind: str) -> Sql:
            group.append(sql(f"{alias}.{column}", kind=kind, needs=source.text))
            return group[-1]

        scope = source.scope
        for key, label in KEYS[name].items():
            source.ids.append((add(scope.others, key, ID_KINDS[label]), label))
        for column, kind in COLUMNS[name].items():
            group = scope.dimensions if column in table.dimensions else scope.others
            stored = add(scope.measured if column in table.measured else group, column, kind)
            if column in table.measured and column in table.dimensions:
                group.append(stored)
            if kind == "decimal" and self.chance(0.3):
                # No stored fraction reaches a half, so it is all one whether a cast rounds or truncates.
                group.append(sql("CAST({} AS int)", stored, kind="int"))
        for side, _, label in ends(name):
            for column, kind in COLUMNS[label].items():
                is_dimension = column in self.graph[label].dimensions
                add(scope.dimensions if is_dimension else scope.others, f"{side}_{column}", kind)
        return source

    def any_table(self) -> Source:
        source = self.table(self.pick(["voyage", "voyage", "voyage", "lease", "lease", "port", "firm"]))
        if len(source.ids) == 2 and source.ids[0][1] == source.ids[1][1] and self.chance(0.1):
            source.filters.append(sql("{} <> {}", source.ids[0][0], source.ids[1][0]))
        return source

    def along_ids(self, shape: Random, size: int, outer: bool) -> Source:
        """`shape` decides the tables and how they meet, so that a seed gives the same ones again."""
        first = self.table(shape.choice(["voyage", "lease", "port"]))
        scope, ids, joins, filters = first.scope, first.ids, [], []
        in_where = not outer and self.chance(0.15)
        for _ in range(size - 1):
            known, label = shape.choice(ids)
            name = shape.choice([name for name, keys in KEYS.items() if label in keys.values()])
            if name in IDS and known.template.endswith(".id"):
                name = "lease"
            joined = self.table(name)
            key = shape.choice([key for key, its_label in joined.ids if its_label == label])
            scope, ids, link = scope + joined.scope, ids + joined.ids, sql("{} = {}", key, known)
            if in_where:
                joins.append(sql(" CROSS JOIN {}", joined.text))
                filters.append(link)
            else:
                more = [self.condition(self.usable(scope))] if outer and self.chance(0.3) else []
                kind = self.pick(["JOIN", *JOINS]) if outer else "JOIN"
                joins.append(sql(f" {kind} {{}} ON {{}}{{}}", joined.text, link, clause(" AND {}", more)))
        (one, label), (other, its_label) = shape.sample(ids, 2)
        if label == its_label and shape.random() < 0.4:
            filters.append(sql(f"{{}} {shape.choice(['=', '<>', '<>', '<'])} {{}}", one, other))
        return Source(sql("{}{}", first.text, clause("{}", joins, "")), scope, filters)

    def pattern(self, seed: float, size: int = 3) -> Source:
        """With a `size` over 3, it contains the usual pattern of that seed."""
        shape = Random(seed)
        source = self.along_ids(shape, size, outer=False)
        dimensions, measured = (
            [column for column in columns if not column.parts]
            for columns in (source.scope.dimensions, source.scope.measured)
        )
        preferred = shape.sample(dimensions, 3), shape.sample(measured, min(2, len(measured)))
        source.scope = Scope(*preferred, source.scope.others)
        return source

    def workload(self) -> list[str]:
        """For each pattern, a query that needs all that is preferred of it."""
        queries = []
        for seed in self.patterns:
            source = self.pattern(seed)
            keys, calls = series(source.scope.dimensions), [sql("count(*)")]
            for column in source.scope.measured:
                names = ["count", "min", "max"] + ["sum"] * (column.kind in ("int", "float", "decimal"))
                calls += [sql(name + "({})", column) for name in names]
            where = clause(" WHERE {}", source.filters, " AND ")
            query = sql("SELECT {}, {} FROM {}{} GROUP BY {}", keys, series(calls), source.text, where, keys)
            queries.append(str(query))
        return queries

    def on_values(self, left: Source, right: Source) -> Source:
        """Two sources joined on what may be NULL, NaN or of either zero."""
        scope, key = left.scope + right.scope, self.value(self.usable(left.scope))
        operator = self.pick(["=", "=", "=", "=", "IS NOT DISTINCT FROM", "<"])
        tests = [sql(f"({{}} {operator} {{}})", key, self.value(self.usable(right.scope), [key.kind]))]
        tests += [self.condition(self.usable(scope))] if self.chance(0.3) else []
        parts = left.text, right.text, series(tests, separator=" AND ")
        return Source(sql(f"{{}} {self.pick(JOINS)} {{}} ON {{}}", *parts), scope)
