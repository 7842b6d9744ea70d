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

# conda writes this folder into the compiler's flags without quotes, so a space in its name would split them.
if " " in sys.prefix:
    escaped = sys.prefix.replace(" ", "\\ ")
    names = ("CC", "CXX", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED", "LDCXXSHARED")
    flags = {name: sysconfig.get_config_var(name).replace(sys.prefix, escaped) for name in names}
    for path in Path(sysconfig.get_path("stdlib")).glob("_sysconfigdata_*.py"):
        text = path.read_text()
        path.unlink()  # The file may be a hard link into conda's cache of packages.
        path.write_text(f"{text}\nbuild_time_vars.update({flags!r})\n")
    for path in prefix.glob("lib/gcc/*/*/*specs"):
        text = path.read_text()
        path.unlink()
        path.write_text(text.replace(sys.prefix, escaped))
