"""Brings a query's values into the few forms that the native module takes.

Those are None, bool, int, float, str, bytes, list and dict. Any other becomes a pair of its text and its Arrow
type: `date(2025, 1, 31)` is `("2025-01-31", "Date32")`.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, TypeAlias
from uuid import UUID

from ._arguments import text, unfit
from ._native import Mistake

Parameters: TypeAlias = Sequence[Any] | Mapping[str, Any] | None

MOST_DIGITS = 38
MOST_LEVELS = 32


def by_name(parameters: Parameters) -> dict[str, Any]:
    """A list gives the names `1`, `2` and so on."""
    if parameters is None:
        return {}
    if isinstance(parameters, Mapping):
        named = {text("a parameter's name", name): value for name, value in parameters.items()}
    elif isinstance(parameters, Sequence) and not isinstance(parameters, str | bytes):
        named = {str(number): value for number, value in enumerate(parameters, 1)}
    else:
        raise unfit("parameters", "a list or a dict", parameters)
    return {name: _plain(f"${name}", value, MOST_LEVELS) for name, value in named.items()}


def _plain(name: str, value: Any, levels: int) -> Any:
    if levels == 0:
        raise Mistake(f"`{name}` has more than {MOST_LEVELS} levels of lists and dicts; flatten it")
    match value := _unwrapped(name, value):
        case None | bool() | float() | bytes():
            return value
        case int():
            return value if -(2**63) <= value < 2**63 else _decimal(name, Decimal(value))
        case str():
            return text(name, value)
        case bytearray() | memoryview():
            return bytes(value)
        case UUID():
            return str(value)
        case Decimal():
            return _decimal(name, value)
        case datetime() if value.utcoffset() is not None:
            return _timestamp(value.astimezone(UTC).isoformat(), 'Some("UTC")')
        case datetime():
            return _timestamp(value.isoformat(), "None")
        case date():
            return value.isoformat(), "Date32"
        case time() if value.tzinfo is None:
            return value.isoformat(), "Time64(Nanosecond)"
        case timedelta():
            sign, span = ("-", -value) if value < timedelta() else ("", value)
            nanoseconds = (span.seconds * 10**6 + span.microseconds) * 1000 + getattr(span, "nanoseconds", 0)
            return f"{sign}{span.days} days {sign}{nanoseconds} nanoseconds", "Interval(MonthDayNano)"
        case Mapping():
            return {
                text(f"a key of {name}", key): _plain(name, item, levels - 1) for key, item in value.items()
            }
        # A data frame is a collection too, of its columns or their names.
        case Iterable() if hasattr(value, "__len__") and not hasattr(value, "columns"):
            return [_plain(name, item, levels - 1) for item in value]
    raise unfit(name, "a number, text, bytes, date, time with no zone, list or dict", value)


def _unwrapped(name: str, value: Any) -> Any:
    """A scalar of pandas, pyarrow or NumPy as Python's own."""
    library, kind = type(value).__module__.partition(".")[0], type(value).__name__
    if library == "pandas" and kind in ("NAType", "NaTType"):
        return None
    if library == "pyarrow" and hasattr(value, "as_py"):
        return value.as_py()
    if library != "numpy" or getattr(value, "ndim", None) != 0:
        return value
    if value.dtype.kind not in "mM" or not isinstance(value.item(), int):
        return value.item()
    # NumPy gives nanoseconds as a bare number.
    coarser = value.astype(f"{value.dtype.kind}8[us]")
    if coarser != value or isinstance(coarser.item(), int):
        raise Mistake(
            f"`{name}` is a NumPy time that Python's cannot hold; give a pandas.Timestamp or Timedelta"
        )
    return coarser.item()


def _timestamp(iso: str, zone: str) -> tuple[str, str]:
    unit = "Nanosecond" if re.search(r"\.\d{7}", iso) else "Microsecond"
    return iso, f"Timestamp({unit}, {zone})"


def _decimal(name: str, value: Decimal) -> tuple[str, str]:
    _, digits, exponent = value.as_tuple()
    if not isinstance(exponent, int) or max(len(digits) + max(exponent, 0), -exponent) > MOST_DIGITS:
        raise Mistake(f"`{name}` is no number of up to {MOST_DIGITS} digits; give it as a float")
    return f"{value:f}", f"Decimal128({MOST_DIGITS}, {max(-exponent, 0)})"
