"""The types of arrays in signatures. Shapes and units stand in the docstrings."""

from typing import Any

import numpy as np
import numpy.typing as npt

type Floats = npt.NDArray[np.floating]
type Indices = npt.NDArray[np.integer]
type Mask = npt.NDArray[np.bool_]

type Array = npt.NDArray[Any]
"""For code that takes arrays of several kinds."""
