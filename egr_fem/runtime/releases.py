"""The releases of other libraries that egr_fem works with.

pip enforces the bounds in pyproject.toml, but conda, Spack and `pip install --no-deps` do not. So the
libraries whose older releases could give wrong numbers without an error are checked again at run time.
"""

import re
import warnings

from egr_fem.runtime.errors import InputError

DOLFINX_SERIES = ("0.9", "0.10", "0.11")
"""The series of DOLFINx that are tested, from the oldest to the newest."""

OLDEST = {
    "DOLFINx": (DOLFINX_SERIES[0], "have another interface"),
    "gmsh": ("4.13.1", "make meshes that give wrong energies"),
    "MDAnalysis": ("2.11", "have not been tested with its readers of topologies"),
}
"""For each library: its oldest usable release, and what is wrong with those before it."""


def release_of(version: str) -> tuple[int, ...]:
    """Return the numbers that start a version, such as (0, 11, 0) for "0.11.0.post0"."""
    numbers = re.match(r"\d+(\.\d+)*", version)
    return tuple(map(int, numbers[0].split("."))) if numbers else ()


def require_release(library: str, version: str) -> None:
    """Raise `InputError` if `version` is too old a release of `library`, which is a key of `OLDEST`."""
    oldest, fault = OLDEST[library]
    if release_of(version) < release_of(oldest):
        raise InputError(
            f"{library} {version} is installed, and egr-fem needs {oldest} or later: earlier releases {fault}"
        )


def warn_of_newer_dolfinx(version: str) -> None:
    """Warn if `version` of DOLFINx belongs to a series that is newer than any that was tested."""
    if release_of(version)[:2] > release_of(DOLFINX_SERIES[-1]):
        warnings.warn(
            f"egr-fem has been tested with DOLFINx {', '.join(DOLFINX_SERIES)}, but not with {version}",
            RuntimeWarning,
            stacklevel=2,
        )
