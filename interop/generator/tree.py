"""SQL as a tree that can be cut down.

`SELECT a + 1 AS c1, b AS c2 FROM t ORDER BY c1, c2` has two kinds of cut: `a + 1` can give way to `a`, and
`b AS c2` can be dropped. What depends on a dropped part goes with it, as far as the nearest list. So the
second cut also takes `c2` out of the order, and leaves a valid query.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass


@dataclass(eq=False, slots=True)
class Sql:
    """A template with a `{}` for each part."""

    template: str
    parts: tuple["Sql", ...] = ()
    # The type of an expression, or "query", or "ordered query" if the order of its rows is certain.
    kind: str | None = None
    # What a name refers to.
    needs: "Sql | None" = None

    def __str__(self) -> str:
        return render(self, {})


@dataclass(eq=False, slots=True)
class Series(Sql):
    """A list, in a template with one `{}` for all of it."""

    separator: str = ", "
    # Like WHERE, it may be left out when it is empty.
    optional: bool = False
    # Like the keys that make an order certain, its parts may not be dropped for their own sake.
    fixed: bool = False


# What stands in place of a node, or None if it is dropped.
Cuts = dict[Sql, Sql | None]


def sql(template: str, *parts: Sql, kind: str | None = None, needs: Sql | None = None) -> Sql:
    return Sql(template, parts, kind, needs)


def series(parts, template="{}", separator=", ", **options) -> Series:
    return Series(template, tuple(parts), separator=separator, **options)


def clause(template: str, parts, separator=", ") -> Series:
    return series(parts, template, separator, optional=True)


def render(root: Sql, cuts: Cuts) -> str | None:
    """The text that is left after `cuts`, if any."""
    known: dict[Sql, str | None] = {}

    def text(node: Sql) -> str | None:
        if node not in known:
            known[node] = (cuts[node] and text(cuts[node])) if node in cuts else compose(node)
        return known[node]

    def compose(node: Sql) -> str | None:
        if node.needs and text(node.needs) is None:
            return None
        parts = [text(part) for part in node.parts]
        if not isinstance(node, Series):
            return None if None in parts else node.template.format(*parts)
        if kept := [part for part in parts if part is not None]:
            return node.template.format(node.separator.join(kept))
        return "" if node.optional else None

    return text(root)


def nodes(root: Sql, cuts: Cuts) -> Iterator[Sql]:
    """Those that are left, the outer ones first."""
    queue = [root]
    for node in queue:
        while node in cuts:
            node = cuts[node]
        if node:
            yield node
            queue.extend(node.parts)


def smaller(root: Sql, cuts: Cuts) -> Iterator[tuple[Sql, Sql | None]]:
    """Every further cut that could be made."""
    for node in nodes(root, cuts):
        if isinstance(node, Series) and not node.fixed:
            yield from ((part, None) for part in node.parts)
        if node.kind and not node.kind.endswith("query"):
            inner = [part for part in nodes(node, cuts) if part.kind == node.kind and part is not node]
            yield from ((node, part) for part in reversed(inner))


def shrink(root: Sql, still_fails: Callable[[str, bool], bool]) -> tuple[str, bool]:
    """A query from which nothing more can be cut without curing it, and whether its order counts."""
    cuts: Cuts = {}
    best, tried = str(root), set()

    def improves(query: Sql, trial: Cuts) -> bool:
        nonlocal best
        text = render(query, trial)
        if text is None or len(text) >= len(best) or text in tried:
            return False
        tried.add(text)
        fails = still_fails(text, query.kind == "ordered query")
        best = text if fails else best
        return fails

    while True:
        before = best
        for query in reversed(list(nodes(root, cuts))):
            if query.kind in ("query", "ordered query") and improves(query, cuts):
                root = query
        for node, replacement in list(smaller(root, cuts)):
            if node not in cuts and improves(root, cuts | {node: replacement}):
                cuts[node] = replacement
        if best == before:
            return best, root.kind == "ordered query"
