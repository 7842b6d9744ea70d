"""Ctrl-C during a compiled kernel reaches the program as a KeyboardInterrupt, and only that."""

SCRIPT = """
import ctypes, signal
from typing import NamedTuple
import numpy as np
from egr_fem.runtime.jit.decorators import kernel

send = getattr(ctypes.CDLL(None), "raise")
send.argtypes, send.restype = [ctypes.c_int], ctypes.c_int

class Pair(NamedTuple):
    first: np.ndarray
    second: np.ndarray

@kernel
def interrupted(send, values):
    send(2)
    return Pair(values, values)

try:
    interrupted(send, np.ones(3))
except KeyboardInterrupt:
    print("interrupted", signal.getsignal(signal.SIGINT) is signal.default_int_handler)

signal.signal(signal.SIGINT, lambda *_: print("handled"))
print(interrupted(send, np.ones(3)).second.sum())
"""


def test_ctrl_c_inside_a_kernel_goes_to_the_programs_handler_afterwards(mpirun, tmp_path):
    """Without the deferral, numba crashes as it builds the named tuple."""
    (tmp_path / "script.py").write_text(
        "import signal; signal.signal(2, signal.default_int_handler)" + SCRIPT
    )
    done = mpirun(1, "python", "script.py", cwd=tmp_path, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert (done.returncode, done.stdout) == (0, "interrupted True\nhandled\n3.0\n"), done.stderr
