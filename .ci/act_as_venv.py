"""Make the conda environment of this Python behave like a virtual environment, which needs no conda."""

import os
import sys
import sysconfig
import venv
from pathlib import Path

prefix = Path(sys.prefix)

# This writes bin/activate, and its versions for other shells.
builder = venv.EnvBuilder(prompt="egr-fem")
builder.setup_scripts(builder.ensure_directories(sys.prefix))

# This keeps the packages in ~/.local, which were built for other libraries, off the module path.
(prefix / "pyvenv.cfg").write_text(f"home = {prefix / 'bin'}\ninclude-system-site-packages = false\n")

# Python runs each line of this file when it starts.
Path(sysconfig.get_path("purelib"), "egr-fem-environment.pth").write_text(
    # DOLFINx looks for its C compiler on the path, which has this environment only after activation.
    f"import os; folder = {str(prefix / 'bin')!r}; folder in os.get_exec_path() or "
    f"os.environ.update(PATH={os.pathsep!r}.join([folder, *os.get_exec_path()]))\n"
    # A script may start MPI before it imports egr_fem. See egr_fem/runtime/network.py for the reason.
    "import os; os.getenv('MPI_LOCALNRANKS') in (None, os.getenv('PMI_SIZE')) or "
    "os.environ.setdefault('MPIR_CVAR_CH4_NETMOD', 'ofi')\n"
)
