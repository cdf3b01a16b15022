"""A likelihood whose censored rows contribute the probability of their interval, in place of a density."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.model.likelihoods.base import Adapted, Measure, Observed, Working
from chibhs.model.parameters import NOISE, Values
from chibhs.variates.truncated_normal import normal_quantile_between

# Two tails' logs that are closer than this have too few digits to subtract, and the density is level between them.
_NARROW = 1e-7


@dataclass(frozen=True)
class Censored(Adapted):
    """Row i contributes P(lower_i < y_i <= upper_i), or the density of y_i if that is known exactly."""

    seconds_per_row = 1.5e-7

    @property
    def measure(self) -> Measure:
        return self.base.measure._replace(extremes=("left-censored values", "right-censored values"))

    def log_density(self, data: Observed, eta: Floats, values: Values) -> Floats:
        assert data.bounds is not None
        (lower, upper), (left, right, between) = data.bounds, data.censored_rows
        density, (known, closed) = np.empty(eta.shape), data.closed_rows

        def at(rows: Ints) -> tuple[Floats, Values]:
            own = {name: each.take(rows, 1) if each.shape[1] == len(lower) else each for name, each in values.items()}
            return eta.take(rows, 1), own

        def tail(bounds: Floats, rows: Ints, above: bool) -> Floats:
            return self.base.log_tail(bounds[rows], *at(rows), above)

        density[:, known] = self.base.log_density(closed, *at(known))
        for bounds, rows, above in ((upper, left, False), (lower, right, True)):
            if len(rows):
                density[:, rows] = tail(bounds, rows, above)
        if len(between):
            # The difference is taken in whichever tail is the smaller, since the larger may have rounded to 1.
            below, beyond = tail(upper, between, False), tail(lower, between, True)
            outer = np.minimum(below, beyond)
            gap = outer - np.where(below < beyond, tail(lower, between, False), tail(upper, between, True))
            level = np.minimum(density[:, between] + np.log(upper[between] - lower[between]), outer)
            density[:, between] = np.where(gap < _NARROW, level, outer + np.log(-np.expm1(-np.maximum(gap, _NARROW))))
        return density

    def augment(self, rng: np.random.Generator, data: Observed, eta: Floats, values: Values) -> Working:
        """Draw the censored values of a Gaussian likelihood from their truncated normals (Chib, 1992)."""
        assert data.bounds is not None
        rows, response = ~data.is_exact, np.tile(self.linear_response(data), (len(eta), 1))
        centre, sd = eta[:, rows], np.broadcast_to(np.sqrt(values[NOISE]), eta.shape)[:, rows]
        ends = ((self.to_linear(bound[rows]) - centre) / sd for bound in data.bounds)
        response[:, rows] = centre + sd * normal_quantile_between(1 - rng.random(centre.shape), *ends)
        return Working(response, None)

    def mean_weights(self, data: Observed, eta: Floats, values: Values) -> Floats:
        return np.full(eta.shape, 1.0 if self.base.is_gaussian else np.inf)

    def open_sides(self, data: Observed) -> Floats:
        assert data.bounds is not None
        lower, upper = (np.isinf(self.to_linear(bound)) for bound in data.bounds)
        return 1.0 * upper - lower
