"""Exceptions, notes and progress."""

import logging
import sys
import time
from collections.abc import Callable

log = logging.getLogger("flexplore")


class BadInput(ValueError):
    """A bad option, model, log or state. The message names the cause, and nothing was learned."""


class Failure(RuntimeError):
    """Any other failure: a fit that runs away, a full disk, or an explorer that is closed."""


ServerError = Failure


def note(text: str) -> None:
    level = logging.WARNING if text.startswith("warning:") else logging.INFO
    log.log(level, "flexplore: %s", text)


def cause_of(error: BaseException) -> str:
    """One line. The TorchScript interpreter puts its traceback first."""
    text = str(error)
    if isinstance(error, BadInput):
        return text
    lines = text.rpartition("Error: ")[2].strip().splitlines()
    return lines[0] if lines else type(error).__name__


class _ProgressLine:
    """One line that a terminal or a notebook keeps rewriting, or else a new one at times."""

    def __init__(self) -> None:
        self._rewrites = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._due = time.monotonic() + (0.5 if self._rewrites else 2)
        self._width = 0

    def __call__(self, text: str) -> None:
        if not text:
            if self._width:
                print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
        elif time.monotonic() < self._due:
            return
        elif self._rewrites:
            self._width = max(self._width, len(text))
            print(f"\r{text:{self._width}}", end="", file=sys.stderr, flush=True)
        else:
            self._due = time.monotonic() + 10
            print(f"flexplore: still {text}", file=sys.stderr, flush=True)


Progress = bool | Callable[[str], object]


def shower(progress: Progress) -> Callable[[str], object] | None:
    """What takes the library's lines of progress, of which the last is empty."""
    if callable(progress):
        return lambda text: text and progress(text)
    return _ProgressLine() if progress and sys.stderr is not None else None
