"""The ridge prior."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.priors.base import Spectrum
from chibhs.model.priors.shrinkage import Shrinkage
from chibhs.quadrature import log_integral


@dataclass(frozen=True)
class Ridge(Shrinkage):
    """beta_j ~ N(0, tau^2 sigma^2), with tau ~ C+(`scale`) or fixed at `tau`."""

    name = "ridge"
    has_exact_form = True

    def exact_log_bayes_factor(self, spectrum: Spectrum) -> float:
        singular, explained, unexplained, n = spectrum

        def given(log_tau: Floats) -> Floats:
            spread = 1 + np.exp(2 * log_tau[..., None]) * singular**2
            left_over = unexplained + (explained / spread).sum(axis=-1)
            factor: Floats = -0.5 * np.log(spread).sum(axis=-1) - (n - 1) / 2 * np.log(left_over)
            return factor

        if self.tau is not None:
            return float(given(np.log(np.array(self.tau))))
        log_scale = np.log(self.scale)
        lower, upper = min(log_scale, -np.log(singular[0])) - 30, max(log_scale, -np.log(singular[-1])) + 60
        return float(
            log_integral(
                lambda log_tau: given(log_tau) + self.global_scale.log_density(log_tau),
                np.array(lower),
                np.array(upper),
                nodes=2049,
            )
        )
