"""What the command prints: progress and warnings to standard error, the result to standard output."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from egr_fem.io.report.rows import Rows

_ERASE_LINE = "\r\x1b[K"


class Display:
    """Prints on rank 0 alone. On a terminal one line shows the stage; elsewhere each stage gets its own."""

    def __init__(self, *, root: bool, quiet: bool, verbose: bool, started: float) -> None:
        self.root = root
        self.verbose = verbose
        self.started = started
        self.talks = root and not quiet
        self.in_place = self.talks and not verbose and sys.stderr.isatty()

    def stage(self, name: str) -> None:
        """Announce that a stage starts."""
        if self.talks:
            line = f"[{time.perf_counter() - self.started:6.1f} s] {name}"
            print(
                f"{_ERASE_LINE}{line} ..." if self.in_place else f"{line}\n",
                end="",
                file=sys.stderr,
                flush=True,
            )

    @contextmanager
    def working(self) -> Iterator[None]:
        """Show the library's log meanwhile, in full if asked to, and then clear the line of progress."""
        logger = logging.getLogger("egr_fem")
        handler = logging.StreamHandler()
        handler.setFormatter(logging.Formatter(_ERASE_LINE * self.in_place + " " * 11 + "%(message)s"))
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
        """Print warnings, even under --quiet."""
        for text in warnings if self.root else ():
            print(f"{_ERASE_LINE * self.in_place}egr-fem: warning: {text}", file=sys.stderr, flush=True)

    def table(self, rows: Rows) -> None:
        """Print the figures of a result."""
        if self.talks:
            width = max(len(name) for name, _ in rows)
            print("\n".join(f"{name:{width}}  {text}" for name, text in rows), flush=True)
