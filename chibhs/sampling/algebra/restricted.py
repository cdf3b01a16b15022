"""A Gaussian conditional that is confined to a region, by the method of Geweke, Hajivassiliou and Keane.

Each contrast is drawn within its bounds, given those before it. The product of the chances of those bounds is the
Gaussian density over that of the draw, so its mean is the probability of the region, however small that is.

Where the data contradict the region, a contrast that ignored the later bounds would be drawn far from where they
need it. So each draw's mean is shifted towards the region, by Botev's (2017) minimax tilt.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.region import Region
from chibhs.sampling.algebra.gaussian import CholeskyConditional, Conditional, Marginal, Noise
from chibhs.sampling.algebra.triangular import diagonals, solve_rows
from chibhs.variates.truncated_normal import log_normal_mass, normal_moments_between, normal_quantile_between

# Newton's method for the tilt. Any tilt gives the right mean weight, so it need not converge.
_TILTING_STEPS = 5
# Its equations square the ratio of a bound's entries, so its last is taken as at least this share of the largest.
_LEAST_PIVOT = 1e-5
# A shift of this many sds costs little even if it is wrong, so only a larger one is checked.
_HARMLESS_TILT = 1.0
# A tilt is dropped if its typical log weight is this far below that of no tilt.
_OVERSHOT_NATS = 0.5
# Rounds of expectation propagation. Its sites only guide an approximation, so they need not converge either.
_PROPAGATIONS = 6
# A bound that leaves more than this share of the variance hardly acts, and gets no site.
_INACTIVE_VARIANCE = 0.99


class Contrasts:
    """The Gaussian law of a region's contrasts, which are `mean` + sigma `directions` e for standard normal e.

    `mean` is (chains, contrasts) and `directions` is (chains, contrasts, width). The columns of `basis` are orthonormal
    and span the directions, so that contrast k depends only on the first k coordinates of z = `basis`' e. With a tilt
    mu, z_k is drawn from N(mu_k, 1) within its bounds, and

        log weight = sum_k [log P(the bounds of z_k, under N(mu_k, 1)) + mu_k^2 / 2 - mu_k z_k].
    """

    def __init__(self, region: Region, mean: Floats, directions: Floats) -> None:
        self._region, self._mean = region, mean
        basis, upper = np.linalg.qr(directions.mT)
        signs = np.where(diagonals(upper) < 0, -1.0, 1.0)[:, None]
        self.basis, self._lower = basis * signs, upper.mT * signs
        # Where scales differ by 1e16 a pivot is all rounding error, and may be 0. It is given the size of that error.
        pivots = np.arange(mean.shape[1])
        least = np.finfo(float).eps * np.abs(self._lower).max(axis=2)
        self._lower[:, pivots, pivots] = np.maximum(diagonals(self._lower), least)
        self._tilted: tuple[Floats, Floats] | None = None

    def from_uniforms(self, uniforms: Floats, noise_sd: Floats) -> tuple[Floats, Floats]:
        """Turn `uniforms` of shape (chains, contrasts) into a z that lies in the region, and its log weight."""
        return self._sequential_pass(uniforms, noise_sd, are_values=False)

    def log_probability(self, uniforms: Floats, noise_sd: Floats) -> Floats:
        """Return log weights whose exponentials average to the probability of the region.

        `uniforms` is (chains, contrasts - 1), since the weight does not depend on the last contrast's draw.
        """
        return self.from_uniforms(np.column_stack([uniforms, np.full(len(uniforms), 0.5)]), noise_sd)[1]

    def log_weight(self, values: Floats, noise_sd: Floats) -> Floats:
        """Return the log weight of contrasts that have these `values`, which is (chains, contrasts)."""
        return self._sequential_pass(values, noise_sd, are_values=True)[1]

    def stand_ins(self, noise_sd: float) -> tuple[Floats, Floats]:
        """Return pseudo-observations of the first chain's coefficients, with sd sigma, that act much as the bounds do.

        These are the sites of expectation propagation (Minka, 2001): each in turn is set so that the Gaussian has the
        mean and variance that its bound would give it. The result is their rows, as (sites, width), and their
        responses.
        """
        bounds = self._region.bounds
        rows = bounds[:, 2:] @ self._lower[0] * noise_sd
        edges = bounds[:, 0] + noise_sd * bounds[:, 1] + bounds[:, 2:] @ self._mean[0]
        precisions, weighted_means = np.zeros((2, len(bounds)))
        for index in np.tile(np.arange(len(bounds)), _PROPAGATIONS if len(bounds) > 1 else 1):
            precisions[index] = weighted_means[index] = 0.0
            spread = np.linalg.solve(np.eye(rows.shape[1]) + (rows.T * precisions) @ rows, rows[index])
            centre, sd = spread @ (weighted_means @ rows), np.sqrt(spread @ rows[index])
            mean, variance, _ = normal_moments_between(np.array([-(edges[index] + centre) / sd]), np.array([np.inf]))
            if variance[0] < _INACTIVE_VARIANCE:
                precisions[index] = (1 / variance[0] - 1) / sd**2
                weighted_means[index] = precisions[index] * centre + mean[0] / (variance[0] * sd)
        roots = noise_sd * np.sqrt(precisions[active := precisions > 0])
        values = weighted_means[active] / precisions[active] + bounds[active, 2:] @ self._mean[0]
        return roots[:, None] * (bounds[active, 2:] @ self._region.contrasts), roots * values

    def _sequential_pass(self, given: Floats, noise_sd: Floats, are_values: bool) -> tuple[Floats, Floats]:
        """Take the contrasts in turn, from uniforms or from their own values, and return z and its log weight."""
        if self._tilted is None or not np.array_equal(self._tilted[0], noise_sd):
            self._tilted = (noise_sd, self._safe_tilt(noise_sd))
        return self._tilted_pass(given, noise_sd, self._tilted[1], are_values)

    def _safe_tilt(self, noise_sd: Floats) -> Floats:
        """Return the tilt, or 0 for a chain where Newton's method has overshot.

        Every tilt has the same mean weight, so a poor one shows as a low weight for the draw at the medians.
        """
        tilt = self._tilt(noise_sd)
        if not (np.abs(tilt) > _HARMLESS_TILT).any():
            return tilt
        medians = np.full(tilt.shape, 0.5)
        tilted, plain = (self._tilted_pass(medians, noise_sd, each, False)[1] for each in (tilt, 0 * tilt))
        return np.where((tilted > plain - _OVERSHOT_NATS)[:, None], tilt, 0.0)

    def _tilted_pass(self, given: Floats, noise_sd: Floats, tilt: Floats, are_values: bool) -> tuple[Floats, Floats]:
        (noise, values), total = np.zeros((2, *self._mean.shape)), np.zeros(len(self._mean))
        for index, shift in enumerate(tilt.T):
            row = noise_sd[:, None] * self._lower[:, index]
            centre, sd = self._mean[:, index] + np.vecdot(row, noise), row[:, index]
            low, high = ((limit - centre) / sd - shift for limit in self._region.limits(index, values, noise_sd))
            total += log_normal_mass(low, high)
            own = given[:, index]
            noise[:, index] = (own - centre) / sd if are_values else shift + normal_quantile_between(own, low, high)
            values[:, index] = centre + sd * noise[:, index]
        return noise, total + np.vecdot(tilt, tilt / 2 - noise)

    def _tilt(self, noise_sd: Floats) -> Floats:
        """Find the shift mu of each contrast's noise z that makes the largest weight least (Botev, 2017).

        Write the bounds as l < (I + B) z < u, with B strictly lower triangular. Then mu = B'm and z = mu + m, where m_k
        is the mean of a standard normal between the bounds of z_k - mu_k. Newton's method solves for m, and each step
        takes for B the bounds that are tightest at the last z.
        """
        region, (chains, count) = self._region, self._mean.shape
        (means, tilt), identity = np.zeros((2, chains, count)), np.eye(count)
        if count == 1:
            return tilt
        # Each bound in the noise: its own z_k is above or below `edges` less `rows` times the earlier ones.
        rows = region.bounds[:, 2:] @ self._lower * noise_sd[:, None, None]
        edges = region.bounds[:, 0] + noise_sd[:, None] * region.bounds[:, 1] + self._mean @ region.bounds[:, 2:].T
        own = rows[:, np.arange(len(region.last)), region.last]
        own = np.copysign(np.maximum(np.abs(own), _LEAST_PIVOT * np.abs(rows).max(axis=2)), own)
        rows, edges = rows / own[..., None] - identity[region.last], -edges / own
        sides, chain, signs = region.sides, np.arange(chains)[:, None, None], np.array([1, -1])[:, None, None]
        for _ in range(_TILTING_STEPS):
            limits = (edges - np.vecdot(rows, (tilt + means)[:, None]))[:, None, None] * signs
            limits = np.where(sides, limits, -np.inf)
            low, high = limits[:, 0].max(axis=2) - tilt, -limits[:, 1].max(axis=2) - tilt
            target, variance, lower_share = normal_moments_between(low, high)
            tightest = rows[chain, limits.argmax(axis=3)]
            earlier = lower_share[..., None] * tightest[:, 0] + (1 - lower_share[..., None]) * tightest[:, 1]
            coupling = earlier + earlier.mT + earlier @ earlier.mT
            jacobian = identity + (1 - variance)[..., None] * coupling
            means = means + np.linalg.solve(jacobian, (target - means)[..., None])[..., 0]
            tilt = np.vecdot(earlier.mT, means[:, None])
        return tilt


@dataclass(eq=False)
class Restricted(Conditional):
    """A conditional whose random draws lie in a `region`, and have the importance weights of `log_inside`.

    Its determinant, squares and mean are those of the `whole` law. It has no marginal in closed form.
    """

    whole: CholeskyConditional
    region: Region

    @cached_property
    def contrasts(self) -> Contrasts:
        """With A = LL', the contrasts Rb have the directions R L^-T."""
        factor, rows = self.whole.factor, self.region.contrasts
        directions = solve_rows(factor[:, :-1, :-1], np.broadcast_to(rows, (len(factor), *rows.shape)))
        return Contrasts(self.region, np.vecdot(directions, factor[:, -1:, :-1]), directions)

    @property
    def unrestricted(self) -> Conditional:
        return self.whole

    @property
    def half_log_determinant(self) -> Floats:
        return self.whole.half_log_determinant

    @property
    def squares(self) -> Floats:
        return self.whole.squares

    def marginal(self, size: int) -> Marginal:
        raise NotImplementedError

    def log_inside(self, coefficients: Floats, noise_sd: Floats) -> Floats:
        return self.contrasts.log_weight(coefficients @ self.region.contrasts.T, noise_sd)

    def draw(self, noise: Noise, noise_sd: Floats, last: Floats) -> Floats:
        if not isinstance(noise, np.random.Generator):
            return self.whole.draw(noise, noise_sd, last)
        basis = self.contrasts.basis
        along = self.contrasts.from_uniforms(1 - noise.random((len(basis), basis.shape[2])), noise_sd)[0]
        white = noise.standard_normal(basis.shape[:2])
        white += np.vecdot(basis, along[:, None] - white[:, None] @ basis)
        return self.whole.draw(white, noise_sd, last)

    def centre(self, noise_sd: Floats) -> Floats:
        basis = self.contrasts.basis
        along = self.contrasts.from_uniforms(np.full((len(basis), basis.shape[2]), 0.5), noise_sd)[0]
        return self.whole.draw(np.vecdot(basis, along[:, None]), noise_sd, np.zeros(0))

    def adopt(self, other: Self, chains: Bools) -> Self:
        return type(self)(self.whole.adopt(other.whole, chains), self.region)
