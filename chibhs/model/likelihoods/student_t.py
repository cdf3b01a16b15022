"""The Student-t likelihood."""

from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from scipy.special import betaln, stdtr

from chibhs.arrays import Floats
from chibhs.model.likelihoods.supports import SMALLEST_CHANCE, ScaleMixture


@dataclass(frozen=True)
class StudentT(ScaleMixture):
    """y = eta + sigma t, where t has `df` degrees of freedom."""

    name = "student_t"
    other_names = MappingProxyType({"student": name})
    seconds_per_row = 4e-8

    df: float = 5.0

    @property
    def tail_index(self) -> float:
        return self.df

    def error_log_density(self, error: Floats) -> Floats:
        constant = -betaln(self.df / 2, 0.5) - 0.5 * np.log(self.df)
        density: Floats = constant - (self.df + 1) / 2 * np.log1p(error**2 / self.df)
        return density

    def error_log_cdf(self, error: Floats) -> Floats:
        chance = np.asarray(stdtr(self.df, error), dtype=float)
        logs: Floats = np.log(np.maximum(chance, SMALLEST_CHANCE))
        if (is_far := chance < SMALLEST_CHANCE).any():
            # So far out, the tail is the density over its rate of decay, to about one part in error^2.
            far = error[is_far]
            logs[is_far] = self.error_log_density(far) + np.log(-1 / far - far / self.df)
        return logs

    def mean_weight(self, error: Floats) -> Floats:
        return (self.df + 1) / (self.df + error**2)

    def draw_weights(self, rng: np.random.Generator, error: Floats) -> Floats:
        return 2 * rng.standard_gamma((self.df + 1) / 2, error.shape) / (self.df + error**2)

    def draw_errors(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        return rng.standard_t(self.df, shape)
