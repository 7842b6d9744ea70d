"""Holding back Ctrl-C and similar signals until a compiled kernel has returned.

numba calls Python code to turn a kernel's result into Python objects, and does not expect that code to raise.
But that is where Python handles a signal that came while the kernel ran. If the handler raises, the process
ends in a segmentation fault, or gets a `SystemError` in place of the `KeyboardInterrupt`.
"""

import signal
import threading
from typing import Any

from numba.core.registry import CPUDispatcher

DEFERRED = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM, signal.SIGUSR1, signal.SIGUSR2)
"""The signals with which users, timeouts and batch systems stop a program."""


class InterruptSafeDispatcher(CPUDispatcher):
    """A compiled function that passes signals on to their handlers only after each call from Python."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        # Only a handler written in Python can raise, and it runs only in the main thread.
        if threading.current_thread() is not threading.main_thread():
            return super().__call__(*arguments, **keywords)
        handlers = {number: old for number in DEFERRED if callable(old := signal.getsignal(number))}
        frames: dict[int, Any] = {}
        try:
            for number in handlers:
                signal.signal(number, frames.__setitem__)
            return super().__call__(*arguments, **keywords)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
            for number, handler in handlers.items():
                if number in frames:
                    handler(number, frames[number])
