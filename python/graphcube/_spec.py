"""What a cube is made from: specs as dicts, tables in memory, and `init`, which proposes the one for the other."""

import json
import os
import sys
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeAlias

from . import _arguments as arguments
from . import _native
from ._native import Mistake
from ._progress import warn


class ArrowStream(Protocol):
    """A table of pandas, Polars, pyarrow, DuckDB or any other library that has Arrow's stream protocol."""

    def __arrow_c_stream__(self) -> object: ...


Tables: TypeAlias = Mapping[str, ArrowStream]


def _is(table: object, library: str, kind: str) -> bool:
    return library in sys.modules and isinstance(table, getattr(sys.modules[library], kind))


def is_mutable(table: object) -> bool:
    return _is(table, "pandas", "DataFrame") or _is(table, "polars", "DataFrame")


def _typed(kind: Any) -> Any:
    """A type of Polars with text in place of Null, which Polars exports with a buffer that Arrow forbids."""
    pl = sys.modules["polars"]
    if isinstance(kind, pl.List):
        return pl.List(_typed(kind.inner))
    if isinstance(kind, pl.Struct):
        return pl.Struct({field.name: _typed(field.dtype) for field in kind.fields})
    return pl.String if kind == pl.Null else kind


def _stream(table: Any) -> object:
    if _is(table, "pandas", "DataFrame"):
        # Left to itself, pandas would drop a named index that counts up, and add a nameless one that does not.
        levels = [name for name in table.index.names if name is not None and name not in table.columns]
        frame = table.reset_index(levels) if levels else table
        table = arguments.library("pyarrow", "pandas").Table.from_pandas(frame, preserve_index=False)
    elif _is(table, "polars", "LazyFrame"):
        return _stream(table.collect())
    elif _is(table, "polars", "DataFrame"):
        table = table.cast(
            {name: _typed(kind) for name, kind in table.schema.items() if _typed(kind) != kind}
        )
    if not hasattr(table, "__arrow_c_stream__"):
        raise Mistake(f"give a table of pandas, Polars or Arrow, not {type(table).__name__}")
    return table.__arrow_c_stream__()


def imported(tables: Tables) -> dict[str, _native.Table]:
    if not isinstance(tables, Mapping):
        raise arguments.unfit("tables", 'a dict such as {"people": frame}', tables)
    found = {}
    for name, table in tables.items():
        try:
            found[arguments.text("a table's name", name)] = _native.Table(_stream(table))
        except Exception as error:
            raise Mistake(f"table `{name}`: {error}") from error
    return found


def _as_in_toml(value: Any, place: str) -> Any:
    match value:
        case Mapping():
            keys = {arguments.text(f"a key of {place}", key): item for key, item in value.items()}
            return {
                key: _as_in_toml(item, f"{place}.{key}") for key, item in keys.items() if item is not None
            }
        case list() | tuple():
            return [_as_in_toml(item, place) for item in value]
        case os.PathLike():
            return arguments.path(place, value)
        case str() | int() | float():
            return value
        case _ if hasattr(value, "__arrow_c_stream__"):
            raise Mistake(f"{place} is a table; write a name there, and give the table under it in `tables`")
    raise arguments.unfit(place, "text, a number, a path, a list or a dict", value)


def to_json(spec: Mapping[str, Any]) -> str:
    """A key that is None is left out, since TOML has no such value."""
    return json.dumps(_as_in_toml(spec, "spec"))


class Proposal(dict[str, Any]):
    """A spec that `init` has guessed. It is a dict to change at will, and to give to `open`."""

    text: str
    """The spec as it was proposed, as a `cube.toml` whose comments say what was guessed."""
    doubts: list[str]
    """The guesses that had a close rival, each with the way to choose that one."""

    def __init__(self, text: str, doubts: list[str]) -> None:
        super().__init__(tomllib.loads(text))
        self.text, self.doubts = text, doubts


def init(sources: Tables | arguments.Path | Iterable[arguments.Path]) -> Proposal:
    """Proposes a spec for a dict of tables by name, or for files, folders, globs or URLs.

    It guesses which tables are vertices and which are edges, and their dimensions and measures. Doubts, and faults in
    the data, come as warnings. Paths in the spec are relative to the working folder.
    """
    given: dict[str, _native.Table] | list[str]
    if isinstance(sources, Mapping):
        given = imported(sources)
    elif hasattr(sources, "__arrow_c_stream__"):
        raise Mistake('a table needs a name; write init({"edges": table})')
    else:
        paths = sources if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
        given = [arguments.path("sources", path) for path in paths]
    if not given:
        raise Mistake("there is nothing to look at; give tables or paths")
    text, warnings, doubts = _native.propose(given)
    for message in warnings + [f"unclear: {doubt}" for doubt in doubts]:
        warn(message)
    return Proposal(text, doubts)
