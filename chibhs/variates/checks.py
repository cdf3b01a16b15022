"""Checks on the parameters of a distribution."""

import numpy as np
from numpy.typing import ArrayLike

from chibhs.arrays import Floats
from chibhs.errors import NumericalError

# Each rejection sampler here accepts over half of its proposals, so chance alone never reaches this.
MAX_ROUNDS = 200


def finite(values: ArrayLike, name: str) -> Floats:
    """Return `values` as floats, or raise a NumericalError if any is NaN or infinite."""
    array = np.asarray(values, dtype=np.float64)
    if not np.isfinite(array).all():
        raise NumericalError(f"The {name} is not finite.")
    return array


def positive(values: ArrayLike, name: str) -> Floats:
    """Return `values` as floats, or raise a NumericalError unless all are finite and above zero."""
    array = finite(values, name)
    if not (array > 0).all():
        raise NumericalError(f"The {name} is not positive.")
    return array
