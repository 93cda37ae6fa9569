"""Asks the queries of one graph after another, and keeps the score."""

import re
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from random import Random

from .answers import same, surplus, table
from .engines import Answer, DuckDB, Expected, Failure, Graphcube
from .graph import random_graph, write_cube
from .queries import Queries
from .tree import Sql, shrink

BUDGETS = ['budget = "all"', "views = 12", 'budget = "all"', 'budget = "120KB"', "views = 4"]
# One thread runs a plan in one partition, and more run it in stages.
THREADS = [1, 3, 1]
QUERIES_PER_GRAPH = 400


@dataclass
class Verdict:
    # "agreed", "refused" by both routes, or a difference such as "views are wrong".
    outcome: str
    detail: str
    # With views allowed.
    answer: Answer | None = None

    def kind(self) -> str:
        return reason(self.detail) if self.outcome == "refused" else self.outcome


@dataclass
class Score:
    asked: int = 0
    routes: Counter = field(default_factory=Counter)
    from_join_views: int = 0
    refused: Counter = field(default_factory=Counter)
    # For a reason of refusal, a minimal query that meets it.
    examples: dict[str, str] = field(default_factory=dict)
    unjudged: Counter = field(default_factory=Counter)
    differences: list[str] = field(default_factory=list)

    def routed(self) -> int:
        return self.routes.total() - self.routes["base"]

    def __str__(self) -> str:
        def reasons(counts: Counter) -> list[str]:
            return [f"{count:8} {why}{self.examples.get(why, '')}" for why, count in counts.most_common()]

        routes = ", ".join(f"{route} {count}" for route, count in sorted(self.routes.items()))
        lines = [
            f"asked: {self.asked}",
            f"routed to views: {self.routed()} ({routes}), to views of joins: {self.from_join_views}",
            f"refused by both routes: {self.refused.total()}",
            *reasons(self.refused),
            f"not asked, since DuckDB refuses them: {self.unjudged.total()}",
            *reasons(self.unjudged),
            f"differing: {len(self.differences)}",
        ]
        return "\n".join(lines)


def reason(message: str) -> str:
    """The start of a message, without the names and numbers of one query."""
    return re.sub(r"\d+", "N", re.split(r"\n|\(|\b[tcw]\d", message)[0])[:100].strip()


def describe(got: list[tuple], right: list[tuple]) -> str:
    extra, missing = surplus(got, right), surplus(right, got)
    if not extra and not missing:
        return f"the order is {got[:5]}, not {right[:5]}"
    return f"{len(got)} rows for {len(right)}, with {extra[:3]} and without {missing[:3]}"


def judge(ours: Graphcube, query: str, ordered: bool, right: Expected) -> Verdict:
    routed = ours.ask(query, views=True)
    # An answer that read no view is already that of the base tables.
    is_base = isinstance(routed, Answer) and routed.route == "base"
    base = routed if is_base else ours.ask(query, views=False)

    def fault(answer: Answer | Failure) -> tuple[str, str] | None:
        if isinstance(answer, Failure):
            return "refuse" if answer.is_refusal else "fail", answer.message
        if answer.rows and len(answer.rows[0]) != len(right.types):
            return "are wrong", f"{len(answer.rows[0])} columns for {len(right.types)}"
        got = table(answer.rows, right.types)
        return None if same(got, right.rows, ordered) else ("are wrong", describe(got, right.rows))

    faults = {"views": fault(routed), "base tables": fault(base)}
    faults = {route: found for route, found in faults.items() if found}
    if [what for what, _ in faults.values()] == ["refuse", "refuse"]:
        return Verdict("refused", base.message)
    outcome = " and ".join(f"{route} {what}" for route, (what, _) in faults.items()) or "agreed"
    details = dict.fromkeys(detail for _, detail in faults.values())
    return Verdict(outcome, "; ".join(details), routed if isinstance(routed, Answer) else None)


def shrunk(ours: Graphcube, duckdb: DuckDB, query: Sql, verdict: Verdict) -> tuple[str, Verdict]:
    def still_fails(text: str, ordered: bool) -> bool:
        right = duckdb.ask(text)
        return isinstance(right, Expected) and judge(ours, text, ordered, right).kind() == verdict.kind()

    text, ordered = shrink(query, still_fails)
    return text, judge(ours, text, ordered, duckdb.ask(text))


def cases(queries: Queries, duckdb: DuckDB, score: Score) -> Iterator[tuple[Sql, str, Expected]]:
    """Queries with their right answers. An empty answer tells little, so half of those are passed over."""
    while True:
        query = queries.query()
        right = duckdb.ask(text := str(query))
        if isinstance(right, Failure):
            score.unjudged[reason(right.message)] += 1
            assert score.unjudged.total() < 20 + score.asked / 10, f"DuckDB refuses too much\n{score}"
        elif right.rows or queries.chance(0.5):
            yield query, text, right


def play(start, folder: Path, seed: str, number: int, size: int, score: Score, to_shrink: int) -> None:
    """Asks `size` queries of one graph. Its cube is kept if any of them differs."""
    random = Random(f"{seed} {number}")
    graph = random_graph(random)
    queries, found = Queries(random, graph), len(score.differences)
    folder.mkdir()
    write_cube(folder, graph, BUDGETS[number % len(BUDGETS)], queries.workload())
    threads = THREADS[number % len(THREADS)]
    with closing(Graphcube(start, folder, threads)) as ours, closing(DuckDB(graph)) as duckdb:
        for query, text, right in islice(cases(queries, duckdb, score), size):
            verdict = judge(ours, text, query.kind == "ordered query", right)
            score.asked += 1
            if verdict.answer:
                score.routes[verdict.answer.route] += 1
                score.from_join_views += not ours.join_views.isdisjoint(verdict.answer.views)
            if verdict.outcome == "refused":
                score.refused[why := verdict.kind()] += 1
                if why not in score.examples and len(score.examples) < to_shrink:
                    text, verdict = shrunk(ours, duckdb, query, verdict)
                    score.examples[why] = f"\n{'':9}{text}\n{'':9}{verdict.detail}"
            elif verdict.outcome != "agreed":
                if len(score.differences) < to_shrink:
                    text, verdict = shrunk(ours, duckdb, query, verdict)
                place = f"{folder} --threads {threads}"
                score.differences.append(f"{text}\n  on {place}, {verdict.outcome}: {verdict.detail}")
    if len(score.differences) == found:
        shutil.rmtree(folder)


def run(start, seed: str, total: int, to_shrink: int) -> Score:
    """Even a short run meets every budget."""
    score, size = Score(), min(QUERIES_PER_GRAPH, -(-total // len(BUDGETS)))
    for number, done in enumerate(range(0, total, size)):
        play(start, start.folder / f"graph-{number}", seed, number, min(size, total - done), score, to_shrink)
    return score
