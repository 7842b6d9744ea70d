"""What the command prints: progress and warnings to standard error, the result to standard output."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from egr_fem.io.report.rows import Rows

_ERASE_LINE = "\r\x1b[K"

_LOG_INDENT = " " * 11
"""As wide as the time before a stage's name, so that the log lines up under the names."""


class Display:
    """Prints on rank 0 alone. On a terminal one line shows the stage; elsewhere each stage gets its own.

    Args:
        root: Whether this is rank 0.
        quiet: Print only warnings.
        verbose: Print the library's whole log.
        started: When the command began, by `time.perf_counter`.
    """

    def __init__(self, *, root: bool, quiet: bool, verbose: bool, started: float) -> None:
        self.root = root
        self.verbose = verbose
        self.started = started
        self.talks = root and not quiet
        self.in_place = self.talks and not verbose and sys.stderr.isatty()
        self._erase = _ERASE_LINE if self.in_place else ""

    def stage(self, name: str) -> None:
        """Announce that the stage `name` starts."""
        if not self.talks:
            return
        line = f"[{time.perf_counter() - self.started:6.1f} s] {name}"
        text = f"{_ERASE_LINE}{line} ..." if self.in_place else f"{line}\n"
        print(text, end="", file=sys.stderr, flush=True)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Show the library's log meanwhile, in full if asked to, and then clear the line of progress."""
        logger = logging.getLogger("egr_fem")
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter(self._erase + _LOG_INDENT + "%(message)s"))
        # Without a handler, logging would print warnings itself, on every rank.
        chosen = handler if self.talks else logging.NullHandler()
        level = logger.level
        logger.addHandler(chosen)
        logger.setLevel(logging.DEBUG if self.verbose else level)
        try:
            yield
        finally:
            logger.removeHandler(chosen)
            logger.setLevel(level)
            if self.in_place:
                print(_ERASE_LINE, end="", file=sys.stderr, flush=True)

    def warn(self, warnings: Iterable[str]) -> None:
        """Print `warnings`, even under --quiet."""
        if not self.root:
            return
        for text in warnings:
            print(f"{self._erase}egr-fem: warning: {text}", file=sys.stderr, flush=True)

    def table(self, rows: Rows) -> None:
        """Print `rows`, the names and figures of a result."""
        if self.talks:
            width = max(len(name) for name, _ in rows)
            print("\n".join(f"{name:{width}}  {text}" for name, text in rows), flush=True)
