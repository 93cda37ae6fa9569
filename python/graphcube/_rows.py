"""Rows from the engine. They stay in Arrow's buffers until they are asked for as Python's values."""

import html
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Literal, overload

from . import _native
from ._arguments import library
from ._progress import printable

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

SHOWN_ROWS = 10
SHOWN_LETTERS = 60
CONVERTED_AT_ONCE = 8192


class Rows:
    """A table in memory, which can be read any number of times.

    pyarrow, Polars and DuckDB take it as it is, by Arrow's stream protocol. Iterating gives each row as a dict, which
    needs no other library.
    """

    def __init__(self, native: _native.Rows) -> None:
        self._native = native

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return self._native.names()

    def __arrow_c_schema__(self) -> object:
        return self._native.schema()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._native.stream()

    def __len__(self) -> int:
        return len(self._native)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for start in range(0, len(self), CONVERTED_AT_ONCE):
            yield from self._dicts(start, CONVERTED_AT_ONCE)

    @overload
    def __getitem__(self, index: int) -> dict[str, Any]: ...
    @overload
    def __getitem__(self, index: slice) -> list[dict[str, Any]]: ...
    def __getitem__(self, index: int | slice) -> dict[str, Any] | list[dict[str, Any]]:
        rows = range(len(self))[index]
        if isinstance(rows, int):
            return self._dicts(rows, 1)[0]
        return self._dicts(rows.start, len(rows)) if rows.step == 1 else [self[row] for row in rows]

    def _dicts(self, start: int, count: int) -> list[dict[str, Any]]:
        names = self.columns
        return [
            dict(zip(names, row, strict=True)) for row in zip(*self._native.values(start, count), strict=True)
        ]

    def to_arrow(self) -> "pyarrow.Table":
        """A pyarrow table on the same buffers."""
        return library("pyarrow", "to_arrow()").table(self)

    def to_polars(self) -> "polars.DataFrame":
        """A Polars data frame. It needs no pyarrow."""
        frame: polars.DataFrame = library("polars", "to_polars()").DataFrame(self)
        return frame

    def to_pandas(self) -> "pandas.DataFrame":
        """A pandas data frame. Integers stay integers where some are NULL, and are not rounded to floats."""
        pd, pa = library("pandas", "to_pandas()"), library("pyarrow", "to_pandas()")

        def series(column: Any) -> Any:
            if pa.types.is_decimal(column.type) and column.type.scale == 0:
                with suppress(pa.ArrowInvalid):
                    column = column.cast(pa.int64())
            if not (column.null_count and pa.types.is_integer(column.type)):
                return column.to_pandas(integer_object_nulls=True)
            kind = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
            return column.to_pandas(types_mapper=lambda _: kind)

        return pd.DataFrame(dict(zip(self.columns, map(series, pa.table(self).columns), strict=True)))

    def _preview(self) -> list[list[str]]:
        def cell(value: object) -> str:
            shown = "NULL" if value is None else str(value)
            return printable(shown[:SHOWN_LETTERS]) + "…" * (len(shown) > SHOWN_LETTERS)

        rows = zip(*self._native.values(0, SHOWN_ROWS), strict=True)
        return [[cell(value) for value in row] for row in [self.columns, *rows]]

    def _caption(self) -> str:
        rows = "1 row" if len(self) == 1 else f"{len(self):,} rows"
        return rows if len(self) <= SHOWN_ROWS else f"the first {SHOWN_ROWS} of {rows}"

    def __repr__(self) -> str:
        rows = self._preview()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, f"({self._caption()})"])

    def _repr_html_(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        header, *rows = self._preview()
        body = "".join(line("td", row) for row in rows)
        # The class keeps MathJax from reading `$` in a cell as a formula.
        head = f'<table class="tex2jax_ignore mathjax_ignore"><thead>{line("th", header)}</thead>'
        return f"{head}<tbody>{body}</tbody></table><small>{self._caption()}</small>"


class Routed:
    """How a query was answered."""

    version: int
    """The version of the cube that was read."""
    route: Literal["cuboid", "substructure", "base"]
    """Whether it read views alone, joined views of a pattern's parts, or read the base tables."""
    views: list[str]
    """The names of the views that it read."""
    rows_read: int
    """The rows of views and base tables that it had to read."""
    reason: str
    """Why no cheaper view would do."""

    def __init__(self, version: int, explanation: str) -> None:
        how = json.loads(explanation)
        self.version, self.route, self.views = version, how["route"], how["views"]
        self.rows_read, self.reason = how["rows_read"], how["reason"]


class Result(Rows, Routed):
    """All the rows of a query, and how they were found."""

    def __init__(self, native: _native.Rows, version: int, explanation: str) -> None:
        Rows.__init__(self, native)
        Routed.__init__(self, version, explanation)

    def _caption(self) -> str:
        return f"{super()._caption()}; route: {self.route}"


class Stream(Routed):
    """The rows of a query, computed as they are read. They can be read once, by `batches` or Arrow's stream protocol."""

    def __init__(self, native: _native.Stream, version: int, explanation: str) -> None:
        super().__init__(version, explanation)
        self._native = native

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return self._native.names()

    def __arrow_c_schema__(self) -> object:
        return self._native.schema()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._native.stream()

    def batches(self) -> Iterator[Rows]:
        """Some thousands of rows at a time. Dropping the iterator ends the query."""
        return map(Rows, self._native.batches())

    def __repr__(self) -> str:
        return f"<graphcube.Stream of {self.columns}>"
