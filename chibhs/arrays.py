"""Names for the array types used throughout, and two operations that every layer needs."""

from typing import TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]


def centred(values: Floats) -> Floats:
    """Each column less its mean: twice, since once leaves the rounding error of a large mean."""
    once = values - values.mean(axis=0)
    twice: Floats = once - once.mean(axis=0)
    return twice


def upper_factor(matrices: Floats) -> Floats:
    """R of the QR decomposition: a triangular matrix with the same cross products."""
    return cast(Floats, np.linalg.qr(matrices, mode="r"))
