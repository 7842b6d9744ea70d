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
    """Prints the command's output, on rank 0 alone.

    On a terminal, the current stage is shown on one line that is overwritten. In a file or a pipe, each stage
    gets a line of its own.

    Args:
        root: Whether this process is rank 0.
        quiet: Whether to print nothing but warnings.
        verbose: Whether to print the library's whole log.
        started: The value of `time.perf_counter` when the command began.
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
        """Show the library's log during a `with` block, and clear the progress line afterwards."""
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
        """Print the `rows` of a result, each a name and its value, as two aligned columns."""
        if self.talks:
            width = max(len(name) for name, _ in rows)
            print("\n".join(f"{name:{width}}  {text}" for name, text in rows), flush=True)
