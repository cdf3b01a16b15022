"""A Gaussian conditional that is confined to a region, by the method of Geweke, Hajivassiliou and Keane.

Each contrast is drawn within its bounds, given those before it. The product of the chances of those bounds is the
Gaussian density over that of the draw, so its mean is the probability of the region, however small that is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from chibhs.arrays import Bools, Floats
from chibhs.model.region import Region
from chibhs.sampling.algebra.gaussian import CholeskyConditional, Conditional, Marginal, Noise
from chibhs.sampling.algebra.triangular import diagonals, solve_rows
from chibhs.variates.truncated_normal import log_normal_mass, normal_quantile_between


class Contrasts:
    """Of a `region`, when they are `mean` plus sigma times `directions` times standard normal noise."""

    def __init__(self, region: Region, mean: Floats, directions: Floats) -> None:
        self._region, self._mean = region, mean
        basis, upper = np.linalg.qr(directions.mT)
        signs = np.where(diagonals(upper) < 0, -1.0, 1.0)[:, None]
        self.basis, self._lower = basis * signs, upper.mT * signs

    def from_uniforms(self, uniforms: Floats, noise_sd: Floats) -> tuple[Floats, Floats]:
        """The noise along `basis` that puts the contrasts inside, and its log weight."""
        return self._walk(uniforms, noise_sd, are_values=False)

    def log_probability(self, uniforms: Floats, noise_sd: Floats) -> Floats:
        """Of the region, but for a mean over `uniforms`: one for each contrast but the last."""
        return self.from_uniforms(np.column_stack([uniforms, np.full(len(uniforms), 0.5)]), noise_sd)[1]

    def log_weight(self, values: Floats, noise_sd: Floats) -> Floats:
        return self._walk(values, noise_sd, are_values=True)[1]

    def _walk(self, given: Floats, noise_sd: Floats, are_values: bool) -> tuple[Floats, Floats]:
        (noise, values), total = np.zeros((2, *self._mean.shape)), np.zeros(len(self._mean))
        for index in range(values.shape[1]):
            row = noise_sd[:, None] * self._lower[:, index]
            centre, sd = self._mean[:, index] + np.vecdot(row, noise), row[:, index]
            low, high = ((limit - centre) / sd for limit in self._region.limits(index, values, noise_sd))
            total += log_normal_mass(low, high)
            own = given[:, index]
            noise[:, index] = (own - centre) / sd if are_values else normal_quantile_between(own, low, high)
            values[:, index] = centre + sd * noise[:, index]
        return noise, total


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

    def adopt(self, other: Self, chains: Bools) -> Self:
        return type(self)(self.whole.adopt(other.whole, chains), self.region)
