"""A response's mean as one function of eta, which every draw shares but for a factor."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.parameters import Values

# These reach far into both tails of any link. A parameter that changes the curve's shape shows at one of them.
_PROBES = np.array([0.0, -30.0, -10.0, -3.0, -1.0, 1.0, 3.0, 10.0, 30.0])
# A relative difference below this is rounding error, which an exponential multiplies by its argument.
_ROUNDING = 1e-12


class MeanCurve(NamedTuple):
    """One trial's mean is `function` of eta, times the draw's entry of any `factors`.

    The factor of a lognormal response is exp(sigma^2 / 2), for example, and that of a zero-inflated one is 1 - pi.
    """

    function: Callable[[Floats], Floats]
    factors: Floats | None

    @classmethod
    def of(cls, mean: Callable[[Floats, Values, Floats], Floats], values: Values, draws: int) -> Self | None:
        """Find the curve from a likelihood's `mean`, or return None if the `values` change its shape, as cutpoints do.

        The likelihood is tried and not asked, so that one which overrides `mean` cannot inherit a wrong answer.
        """
        table = mean(np.tile(_PROBES, (draws, 1)), values, np.ones(len(_PROBES)))
        if not (np.isfinite(table).all() and (table[:, 0] > 0).all()):
            return None
        factors, first = table[:, 0] / table[0, 0], {name: own[:1] for name, own in values.items()}
        if not np.allclose(table, np.outer(factors, table[0]), rtol=_ROUNDING, atol=0):
            return None

        def function(eta: Floats) -> Floats:
            return mean(eta.reshape(1, -1), first, np.broadcast_to(1.0, eta.size)).reshape(eta.shape)

        return cls(function, None if (factors == 1).all() else factors)
