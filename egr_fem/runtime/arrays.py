"""Type aliases for the arrays in signatures. Each docstring gives the shapes and units of its arrays."""

from typing import Any

import numpy as np
import numpy.typing as npt

type Floats = npt.NDArray[np.floating]
type Indices = npt.NDArray[np.integer]
type Mask = npt.NDArray[np.bool_]

type Array = npt.NDArray[Any]
"""An array of any dtype."""
