"""Whole queries, each with one right answer.

A *block* is all of a SELECT but its list: `FROM voyage t1 WHERE … GROUP BY t1.cargo`, with what that list
may use, here `t1.cargo` and some aggregates. A list makes it a *relation*, which can be ordered, combined
with others, or be the source of another block.

Where the order of rows matters, as under LIMIT or for `lag`, it goes by every column that is shown. Rows
that tie then look the same, and it is all one which of them comes first.
"""

import re
from dataclasses import dataclass, replace

from .expressions import KINDS, OPERATORS, Scope
from .sources import JOINS, Source, Sources
from .tree import Sql, clause, nodes, series, sql

DIRECTIONS = ["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"]
SET_OPERATORS = ["UNION ALL"] * 5 + ["UNION", "UNION", "INTERSECT", "EXCEPT", "INTERSECT ALL", "EXCEPT ALL"]
# Rows that tie are all inside these frames or all outside.
FRAMES_OF_PEERS = [
    "",
    " RANGE BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
    " GROUPS BETWEEN 1 PRECEDING AND CURRENT ROW",
]
FRAMES_OF_ROWS = [
    " ROWS UNBOUNDED PRECEDING",
    " ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING",
    " ROWS BETWEEN 2 PRECEDING AND 1 PRECEDING",
    " ROWS BETWEEN 1 FOLLOWING AND UNBOUNDED FOLLOWING",
]
GUARDS = {
    "int": ("{} <> 0", "100 / {}"),
    "float": ("{} < 1000", "CAST(floor({}) AS int)"),
    "text": ("{} IN ('7', '8')", "CAST({} AS int)"),
}


@dataclass
class Block:
    text: Sql
    # What it would show by itself.
    values: list[Sql]
    # What expressions over it may use.
    columns: list[Sql]
    measured: list[Sql]


@dataclass
class Output:
    name: str
    kind: str
    # `… AS name`
    item: Sql
    measured: bool = False

    def reference(self, prefix: str = "") -> Sql:
        return sql(prefix + self.name, kind=self.kind, needs=self.item)


@dataclass
class Relation:
    text: Sql
    outputs: list[Output]


def exact(values: list[Sql]) -> list[Sql]:
    return [value for value in values if value.kind != "rough"]


def names_a_key_twice(keys: list[Sql]) -> bool:
    """After `USING (k)`, PostgreSQL and we take `k` and `t1.k` for one key of grouping sets, and DuckDB for two."""
    texts = {str(key) for key in keys}
    return any(re.sub(r"\bt\d+\.", "", text) in texts - {text} for text in texts)


class Queries(Sources):
    """A `depth` says how many more levels of subqueries may follow."""

    def query(self) -> Sql:
        self.begin_query()
        self.named: list[tuple[str, Relation, Sql]] = []
        relation = self.relation(depth=self.pick([1, 1, 1, 1, 2]), rough=True)
        if relation.text.kind == "query" and any(output.kind == "float" for output in relation.outputs):
            relation = self.telling_nan_from_null(relation) if self.chance(0.5) else relation
        named = clause("WITH {} ", [definition for *_, definition in self.named])
        return sql("{}{}", named, relation.text, kind=relation.text.kind)

    def telling_nan_from_null(self, relation: Relation) -> Relation:
        """JSON has null for both."""
        alias = self.name("t")
        values = [output.reference(f"{alias}.") for output in relation.outputs]
        values += [sql("({} IS NULL)", value, kind="bool") for value in values if value.kind == "float"]
        return self.select(Block(sql(f" FROM ({{}}) {alias}", relation.text), values, [], []), values)

    def relation(self, depth: int, rough: bool = False) -> Relation:
        form = self.pick(["plain"] * 6 + ["set", "set", "ordered", "ordered", "window", "window"])
        if form == "set":
            relation = self.set_operation(depth)
            return self.ordered(relation, []) if self.chance(0.15) else relation
        block = self.block(depth)
        values = (block.values if rough and form == "plain" else exact(block.values)) or block.columns[:1]
        if form == "window":
            return self.select(block, values + self.windows(values, rough))
        if self.chance(0.2):
            values = [*values, self.value(block.columns)]
        if form == "ordered":
            hidden = [self.pick(block.columns)] if self.chance(0.3) else []
            # A constant in ORDER BY would be taken for a position.
            return self.ordered(self.select(block, values), [key for key in hidden if key.needs or key.parts])
        return self.select(block, values, distinct=values == exact(values) and self.chance(0.15))

    def select(self, block: Block, values: list[Sql], distinct=False, like: list[Output] = ()) -> Relation:
        """Its first columns take their names from those that it is `like`."""
        outputs = []
        for n, value in enumerate(values):
            name, needs = (like[n].name, like[n].item) if n < len(like) else (self.name("c"), None)
            item = sql(f"{{}} AS {name}", value, needs=needs)
            outputs.append(Output(name, value.kind, item, value in block.measured))
        items = series(output.item for output in outputs)
        template = "SELECT DISTINCT {}{}" if distinct else "SELECT {}{}"
        return Relation(sql(template, items, block.text, kind="query"), outputs)

    def select_like(self, outputs: list[Output], depth: int, more: int = 0) -> Relation:
        if self.chance(0.12):
            block = Block(sql(""), [], [self.constant(output.kind) for output in outputs], [])
        else:
            block = self.block(depth)
        values = [
            self.leaf(output.kind, block.measured)
            if output.measured
            else self.value(block.columns, [output.kind])
            for output in outputs
        ]
        return self.select(block, values + [self.value(block.columns) for _ in range(more)], like=outputs)

    def set_operation(self, depth: int) -> Relation:
        block = self.block(depth - 1)
        # A constant that tells the arms apart lets a filter rule out a whole arm.
        tag = [self.constant("text")] if self.chance(0.4) else []
        first = self.select(block, tag + exact(block.values) or block.columns[:1])
        arms = [
            sql(f" {self.pick(SET_OPERATORS)} {{}}", self.select_like(first.outputs, depth - 1).text)
            for _ in range(self.pick([1, 1, 2]))
        ]
        return Relation(sql("{}{}", first.text, clause("{}", arms, ""), kind="query"), first.outputs)

    def order(self, keys: list[Sql]) -> Sql:
        keys = [sql("{}" + self.pick(DIRECTIONS), key) for key in keys]
        return series(keys, "ORDER BY {}", fixed=True)

    def ordered(self, relation: Relation, hidden: list[Sql]) -> Relation:
        keys = [output.reference() for output in relation.outputs]
        self.random.shuffle(keys)
        limits = [sql(f" LIMIT {self.pick([0, 1, 1, 1, 2, 2, 3, 5, 9])}")] if self.chance(0.8) else []
        limits += [sql(f" OFFSET {self.pick([1, 2])}")] if self.chance(0.25) else []
        parts = relation.text, self.order(hidden + keys), clause("{}", limits, "")
        return replace(relation, text=sql("{} {}{}", *parts, kind="ordered query"))

    def windows(self, shown: list[Sql], rough: bool) -> list[Sql]:
        """At most one goes by the order of single rows, since two might break a tie in different ways."""
        calls = [self.window(shown, by_rows=self.chance(0.5))]
        calls += [self.window(shown, by_rows=False)] if self.chance(0.25) else []
        return calls if rough else exact(calls)

    def window(self, shown: list[Sql], by_rows: bool) -> Sql:
        value, keys, frame = self.pick(shown), self.random.sample(shown, len(shown)), ""
        if self.chance(0.5):
            call = self.aggregate(shown, [], window=True)
            frame = self.pick(FRAMES_OF_ROWS if by_rows else FRAMES_OF_PEERS)
            if not by_rows and keys[0].kind == "int" and self.chance(0.4):
                frame = " RANGE BETWEEN 2 PRECEDING AND 1 FOLLOWING"
        elif not by_rows:
            name = self.pick(["rank", "rank", "dense_rank", "percent_rank", "cume_dist"])
            call = sql(f"{name}()", kind="int" if name in ("rank", "dense_rank") else "rough")
        elif self.chance(0.4):
            call = sql(self.pick(["row_number()", "row_number()", "ntile(3)"]), kind="int")
        elif self.chance(0.5):
            default = clause(", 2, {}", [self.constant(value.kind)] if self.chance(0.3) else [])
            call = sql(self.pick(["lag({}{})", "lead({}{})"]), value, default, kind=value.kind)
        else:
            template = self.pick(["first_value({})", "last_value({})", "nth_value({}, 2)"])
            call, frame = sql(template, value, kind=value.kind), self.pick(FRAMES_OF_ROWS)
        partition = clause("PARTITION BY {} ", [sql("{}", self.pick(shown))] if self.chance(0.5) else [])
        order = self.order(keys if by_rows else keys[:1])
        if not by_rows and not frame and self.chance(0.25):
            order = sql("")
        return sql(f"{{}} OVER ({{}}{{}}{frame})", call, partition, order, kind=call.kind)

    def block(self, depth: int) -> Block:
        source = self.source(depth)
        columns, measured = self.usable(source.scope), source.scope.measured
        filters = source.filters + [
            self.filter(columns, depth) for _ in range(self.pick([0, 0, 0, 1, 1, 1, 2]))
        ]
        guard, guarded = self.guarded_call(columns) if self.chance(0.06) else ([], [])
        text = sql(" FROM {}{}", source.text, clause(" WHERE {}", filters + guard, " AND "))
        if guarded or self.chance(0.78):
            block = self.grouped(text, columns, measured, depth)
            return replace(block, values=block.values + guarded)
        values = [self.value(columns) for _ in range(self.pick([1, 2, 2]))]
        values += [self.pick(measured)] if measured and self.chance(0.6) else []
        if depth > 0 and self.chance(0.3):
            values.append(self.pick([self.scalar_subquery, self.subquery_test])(columns))
        return Block(text, values, columns, measured)

    def guarded_call(self, columns: list[Sql]) -> tuple[list[Sql], list[Sql]]:
        """A filter, and a call that would fail on the rows, or cells, which it leaves out."""
        column, name = self.pick(columns), self.pick(["sum", "max", "count"])
        if column.kind not in GUARDS or not column.needs:
            return [], []
        test, argument = GUARDS[column.kind]
        guard = sql(test, column)
        return [guard], [sql(f"{name}({argument})", column, kind="int", needs=guard)]

    def grouped(self, rows: Sql, columns: list[Sql], measured: list[Sql], depth: int) -> Block:
        chosen = [self.value(columns) for _ in range(self.pick([0, 1, 1, 1, 2, 2, 3]))]
        # A constant in GROUP BY would be taken for a position.
        chosen = {str(key): key for key in chosen if any(node.needs for node in nodes(key, {}))}
        keys = [sql("{}", key, kind=key.kind) for key in chosen.values()]
        calls = [self.aggregate(columns, measured) for _ in range(self.pick([1, 1, 2, 3]))]
        grouping = clause(" GROUP BY {}", keys)
        if keys and self.chance(0.22) and not names_a_key_twice(keys):
            grouping = self.grouping_sets(keys)
            calls += [sql("grouping({})", self.pick(keys), kind="int")] if self.chance(0.4) else []
        visible = keys + exact(calls) or [sql("count(*)", kind="int")]
        having = [self.condition(visible)] if self.chance(0.2) else []
        having += [self.subquery_test(visible, correlated=False)] if depth > 0 and self.chance(0.03) else []
        text = sql("{}{}{}", rows, grouping, clause(" HAVING {}", having, " AND "))
        return Block(text, keys + calls, visible, [])

    def grouping_sets(self, keys: list[Sql]) -> Sql:
        match self.random.randrange(5):
            case 0:
                return clause(" GROUP BY ROLLUP ({})", keys)
            case 1:
                return clause(" GROUP BY CUBE ({})", keys)
            case 2:
                return clause(" GROUP BY ROLLUP (({}))", keys)
            case 3:
                return clause(" GROUP BY {}", [*keys[:-1], sql("ROLLUP ({})", keys[-1])])
            case _:
                some = [self.random.sample(keys, self.random.randint(0, len(keys))) for _ in range(2)]
                sets = [sql("({})", clause("{}", chosen)) for chosen in [keys, *some]]
                return clause(" GROUP BY GROUPING SETS ({})", sets)

    def filter(self, columns: list[Sql], depth: int) -> Sql:
        if depth <= 0 or self.chance(0.8):
            return self.condition(columns)
        test = self.subquery_test(columns)
        if self.chance(0.25):
            return sql("({} OR {})", test, self.condition(columns), kind="bool")
        return sql("(NOT {})", test, kind="bool") if self.chance(0.1) else test

    def subquery_rows(self, outer: list[Sql], correlated: bool) -> tuple[Sql, Source]:
        source = self.any_table()
        columns = self.usable(source.scope)
        filters = source.filters + ([self.condition(columns)] if self.chance(0.5) else [])
        for _ in range(self.pick([1, 1, 1, 2]) if correlated else 0):
            known, operator = self.pick(outer), self.pick(["="] * 6 + ["<", "<>", "IS NOT DISTINCT FROM"])
            filters.append(sql(f"({{}} {operator} {{}})", self.value(columns, [known.kind]), known))
        return sql(" FROM {}{}", source.text, clause(" WHERE {}", filters, " AND ")), source

    def scalar_subquery(self, outer: list[Sql], correlated: bool = True) -> Sql:
        rows, source = self.subquery_rows(outer, correlated and self.chance(0.5))
        columns = self.usable(source.scope)
        if self.chance(0.12):
            value = self.pick(columns)
            return sql("(SELECT {}{} {} LIMIT 1)", value, rows, self.order([value]), kind=value.kind)
        while (call := self.aggregate(columns, source.scope.measured)).kind == "rough":
            pass
        return sql("(SELECT {}{})", call, rows, kind=call.kind)

    def subquery_test(self, outer: list[Sql], correlated: bool = True) -> Sql:
        form, no = self.pick(["in"] * 4 + ["exists"] * 3 + ["scalar"] * 3 + ["any"]), self.pick(["", "NOT "])
        if form == "scalar":
            value = self.scalar_subquery(outer, correlated)
            parts = self.value(outer, [value.kind]), value
            return sql(f"({{}} {self.pick(OPERATORS)} {{}})", *parts, kind="bool")
        share = 0.85 if form == "exists" else 0.25
        rows, source = self.subquery_rows(outer, correlated and self.chance(share))
        if form == "exists":
            return sql(f"({no}EXISTS (SELECT 1{{}}))", rows, kind="bool")
        inner = self.value(self.usable(source.scope), list({column.kind: 0 for column in outer}))
        operator = f"{no}IN" if form == "in" else f"{self.pick(OPERATORS)} {self.pick(['ANY', 'ALL'])}"
        parts = self.value(outer, [inner.kind]), inner, rows
        return sql(f"({{}} {operator} (SELECT {{}}{{}}))", *parts, kind="bool")

    def source(self, depth: int) -> Source:
        nested = ["derived"] * 5 + ["values", "using", "using"] if depth > 0 else []
        match self.pick(["table"] * 12 + ["pattern"] * 3 + ["ids"] * 2 + nested):
            case "table":
                return self.any_table()
            case "pattern":
                return self.pattern(self.pick(self.patterns), size=self.pick([3, 3, 3, 4]))
            case "ids":
                return self.along_ids(self.random, self.pick([2, 2, 3]), outer=True)
            case "derived":
                return self.derived(depth)
            case "values":
                sides = [self.derived(depth) if self.chance(0.4) else self.any_table() for _ in range(2)]
                return self.on_values(*sides)
            case _:
                return self.using(depth)

    def derived(self, depth: int) -> Source:
        """A subquery, in place or named by WITH. One with a name may be read again."""
        if self.named and self.chance(0.6):
            name, relation, definition = self.pick(self.named)
            return self.aliased(sql(name, needs=definition), relation.outputs)
        if self.chance(0.3):
            relation = self.set_operation(depth)
        else:
            relation = self.relation(depth - 1)
        if self.chance(0.7):
            return self.aliased(sql("({})", relation.text), relation.outputs)
        name = self.name("w")
        self.named.append((name, relation, definition := sql(f"{name} AS ({{}})", relation.text)))
        return self.aliased(sql(name, needs=definition), relation.outputs)

    def aliased(self, table: Sql, outputs: list[Output]) -> Source:
        alias, scope = self.name("t"), Scope()
        for output in outputs:
            (scope.measured if output.measured else scope.dimensions).append(output.reference(f"{alias}."))
        return Source(sql(f"{{}} {alias}", table), scope)

    def using(self, depth: int) -> Source:
        join = self.pick(JOINS)
        if self.chance(0.3):
            *names, key = self.pick([("port", "firm", "region"), ("voyage", "lease", "due")])
            left, right = (self.table(name) for name in names)
            text = sql(f"{{}} {join} {{}} USING ({key})", left.text, right.text)
            merged = sql(key, kind="text" if key == "region" else "date", needs=text)
            return Source(text, Scope([merged] * 4) + left.scope + right.scope)
        block = self.block(depth - 1)
        first = self.select(block, [self.value(block.columns, KINDS), *exact(block.values)[:1]])
        key = first.outputs[0]
        second = self.select_like([key], depth - 1, more=1)
        left, right = (self.aliased(sql("({})", side.text), side.outputs) for side in (first, second))
        text = sql(f"{{}} {join} {{}} USING ({key.name})", left.text, right.text)
        if self.chance(0.4):
            return self.aliased(sql("(SELECT * FROM {})", text), first.outputs + second.outputs[1:])
        return Source(text, Scope([key.reference()] * 2) + left.scope + right.scope)
