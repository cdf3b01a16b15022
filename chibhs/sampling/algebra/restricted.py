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
# Rounds over the bounds; and the share of the variance that a bound leaves, above which it gets no stand-in.
_PROPAGATIONS, _IDLE_BOUND = 6, 0.99


class Contrasts:
    """Of a `region`, when they are `mean` plus sigma times `directions` times standard normal noise."""

    def __init__(self, region: Region, mean: Floats, directions: Floats) -> None:
        self._region, self._mean = region, mean
        basis, upper = np.linalg.qr(directions.mT)
        signs = np.where(diagonals(upper) < 0, -1.0, 1.0)[:, None]
        self.basis, self._lower = basis * signs, upper.mT * signs
        self._tilted: tuple[Floats, Floats] | None = None

    def from_uniforms(self, uniforms: Floats, noise_sd: Floats) -> tuple[Floats, Floats]:
        """The noise along `basis` that puts the contrasts inside, and its log weight."""
        return self._walk(uniforms, noise_sd, are_values=False)

    def log_probability(self, uniforms: Floats, noise_sd: Floats) -> Floats:
        """Of the region, but for a mean over `uniforms`: one for each contrast but the last."""
        return self.from_uniforms(np.column_stack([uniforms, np.full(len(uniforms), 0.5)]), noise_sd)[1]

    def log_weight(self, values: Floats, noise_sd: Floats) -> Floats:
        return self._walk(values, noise_sd, are_values=True)[1]

    def stand_ins(self, noise_sd: float) -> tuple[Floats, Floats]:
        """Pseudo-observations of the first chain's coefficients, with the sd sigma, that act much as the bounds do.

        These are the sites of expectation propagation (Minka, 2001): each in turn is set so that the Gaussian has the
        mean and variance that its bound would give it. Gives their rows and their responses.
        """
        bounds = self._region.bounds
        rows = bounds[:, 2:] @ self._lower[0] * noise_sd
        edges = bounds[:, 0] + noise_sd * bounds[:, 1] + bounds[:, 2:] @ self._mean[0]
        precisions, pulls = np.zeros((2, len(bounds)))
        for index in np.tile(np.arange(len(bounds)), _PROPAGATIONS if len(bounds) > 1 else 1):
            precisions[index] = pulls[index] = 0.0
            spread = np.linalg.solve(np.eye(rows.shape[1]) + (rows.T * precisions) @ rows, rows[index])
            centre, sd = spread @ (pulls @ rows), np.sqrt(spread @ rows[index])
            mean, variance, _ = normal_moments_between(np.array([-(edges[index] + centre) / sd]), np.array([np.inf]))
            if variance[0] < _IDLE_BOUND:
                precisions[index] = (1 / variance[0] - 1) / sd**2
                pulls[index] = precisions[index] * centre + mean[0] / (variance[0] * sd)
        roots = noise_sd * np.sqrt(precisions[acts := precisions > 0])
        values = pulls[acts] / precisions[acts] + bounds[acts, 2:] @ self._mean[0]
        return roots[:, None] * (bounds[acts, 2:] @ self._region.contrasts), roots * values

    def _walk(self, given: Floats, noise_sd: Floats, are_values: bool) -> tuple[Floats, Floats]:
        (noise, values), total = np.zeros((2, *self._mean.shape)), np.zeros(len(self._mean))
        if self._tilted is None or not np.array_equal(self._tilted[0], noise_sd):
            self._tilted = (noise_sd, self._tilt(noise_sd))
        for index, shift in enumerate((tilt := self._tilted[1]).T):
            row = noise_sd[:, None] * self._lower[:, index]
            centre, sd = self._mean[:, index] + np.vecdot(row, noise), row[:, index]
            low, high = ((limit - centre) / sd - shift for limit in self._region.limits(index, values, noise_sd))
            total += log_normal_mass(low, high)
            own = given[:, index]
            noise[:, index] = (own - centre) / sd if are_values else shift + normal_quantile_between(own, low, high)
            values[:, index] = centre + sd * noise[:, index]
        return noise, total + np.vecdot(tilt, tilt / 2 - noise)

    def _tilt(self, noise_sd: Floats) -> Floats:
        """The shift mu of each contrast's noise z that makes the largest weight least.

        Write the bounds as l < (I + B) z < u, with B strictly lower triangular. Then mu = B'm and z = mu + m, where
        m_k is the mean of a standard normal between the bounds of z_k - mu_k. Newton's method solves for m, and each
        step takes for B the bounds that are tightest at the last z.
        """
        region, (chains, count) = self._region, self._mean.shape
        (pulls, tilt), identity = np.zeros((2, chains, count)), np.eye(count)
        if count == 1:
            return tilt
        # Each bound in the noise: its own z_k is above or below `edges` less `rows` times the earlier ones.
        rows = region.bounds[:, 2:] @ self._lower * noise_sd[:, None, None]
        edges = region.bounds[:, 0] + noise_sd[:, None] * region.bounds[:, 1] + self._mean @ region.bounds[:, 2:].T
        own = rows[:, np.arange(len(region.last)), region.last]
        rows, edges = rows / own[..., None] - identity[region.last], -edges / own
        sides, chain = region.sides, np.arange(chains)[:, None, None]
        for _ in range(_TILTING_STEPS):
            limits = (edges - np.vecdot(rows, (tilt + pulls)[:, None]))[:, None, None] * np.array([1, -1])[
                :, None, None
            ]
            limits = np.where(sides, limits, -np.inf)
            low, high = limits[:, 0].max(axis=2) - tilt, -limits[:, 1].max(axis=2) - tilt
            mean, variance, lower_share = normal_moments_between(low, high)
            tightest = rows[chain, limits.argmax(axis=3)]
            earlier = lower_share[..., None] * tightest[:, 0] + (1 - lower_share[..., None]) * tightest[:, 1]
            coupling = earlier + earlier.mT + earlier @ earlier.mT
            jacobian = identity + (1 - variance)[..., None] * coupling
            pulls = pulls + np.linalg.solve(jacobian, (mean - pulls)[..., None])[..., 0]
            tilt = np.vecdot(earlier.mT, pulls[:, None])
        return tilt


@dataclass(eq=False)
class Restricted(Conditional):
    """Its determinant, squares and mean are those of the `whole` law. `log_inside` corrects its draws."""

    whole: CholeskyConditional
    region: Region

    @cached_property
    def contrasts(self) -> Contrasts:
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
