"""Passes on what the engine reports during a call: warnings, notes for the log, and a line of progress."""

import logging
import sys
import time
import warnings
from types import FrameType
from typing import Self

QUIET_SECONDS = 1.0
BAR = 24


class CubeWarning(UserWarning):
    """Something that the command would print after `warning:`, such as skipped edges or a stale version."""


def warn(message: str) -> None:
    """Blames the line that called into this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CubeWarning, stacklevel=level)


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or to a notebook."""
    in_notebook = "ipykernel" in sys.modules or "marimo" in sys.modules
    return sys.stderr is not None and (in_notebook or sys.stderr.isatty())


class Progress:
    """Listens to one call. With `shown` None, it draws a build that is long, if someone is there to see it."""

    def __init__(self, shown: bool | None) -> None:
        self._shown = _is_watched() if shown is None else shown
        self._began = time.monotonic()
        self._quiet = QUIET_SECONDS if shown is None else 0
        self._stage, self._done, self._total = "", 0, 0
        self._line = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._draw("")

    def __call__(self, events: list[tuple[str, str, int]]) -> None:
        for kind, text, amount in events:
            match kind:
                case "stage":
                    self._stage, self._done, self._total = text, 0, amount
                case "advance":
                    self._done += amount
                case "note":
                    logging.getLogger("graphcube").info(text)
                case "warning":
                    self._draw("")
                    warn(text)
        seconds = time.monotonic() - self._began
        if self._shown and self._stage and seconds >= self._quiet:
            self._draw(f"{printable(self._stage)} {self._bar()}{seconds:.0f} s")

    def _bar(self) -> str:
        if not self._total:
            return ""
        share = min(self._done / self._total, 1)
        return f"[{'#' * int(share * BAR):{BAR}}] {share:4.0%} "

    def _draw(self, line: str) -> None:
        if line != self._line:
            print(f"\r{line:{len(self._line)}}", end="" if line else "\r", file=sys.stderr, flush=True)
            self._line = line


def printable(text: str) -> str:
    """Control characters came from data, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
