"""Short names for the types of numpy arrays."""

from typing import cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
Indices = NDArray[np.uint32]  # unsigned, which spares kernels the check for a negative index
Records = NDArray[np.record]


def record_type(**fields: DTypeLike) -> np.dtype[np.record]:
    """The type of a table's rows, whose fields kernels reach as attributes."""
    return cast(np.dtype[np.record], np.dtype((np.record, list(fields.items())), align=True))
