"""Checks the arguments of calls, so that a wrong one is named, and finds the libraries that some calls need."""

import importlib
import operator
import os
from collections.abc import Iterable
from typing import Any, TypeAlias

from ._native import Mistake

Path: TypeAlias = str | os.PathLike[str]
Texts: TypeAlias = str | Iterable[str] | None


def unfit(name: str, wanted: str, value: object) -> Mistake:
    return Mistake(f"`{name}` must be {wanted}, not {type(value).__name__}")


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise unfit(name, "text", value)
    try:
        value.encode()
    except UnicodeEncodeError as error:
        raise Mistake(f"`{name}` is not valid Unicode: {error}") from None
    return value


def optional_text(name: str, value: object) -> str | None:
    return None if value is None else text(name, value)


def texts(name: str, value: Texts) -> list[str]:
    if value is None:
        return []
    return [
        text(name, item)
        for item in ([value] if isinstance(value, str) or not isinstance(value, Iterable) else value)
    ]


def names(name: str, value: Texts) -> list[str]:
    """As on the command line, one text may list several."""
    return texts(name, value.split(",") if isinstance(value, str) else value)


def path(name: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise unfit(name, "a path", value)
    return text(name, os.fspath(value))


def count(name: str, value: Any) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise unfit(name, "a whole number", value)
    if not 0 <= value < 2**63:
        raise Mistake(f"`{name}` cannot be {value}; give a number from 0 to 2**63 - 1")
    return operator.index(value)


def library(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise Mistake(f"{purpose} needs {name}; run `pip install {name}`") from error
