"""The ridge prior."""

from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.priors.base import Spectrum
from chibhs.model.priors.shrinkage import Shrinkage
from chibhs.numerics.quadrature import log_integral

# The range of log tau runs this far below the prior's scale and the data's, where the integrand falls as tau.
_REACH_BELOW = 30
# It runs further above them, since a nearly exact fit can put the peak far beyond both.
_REACH_ABOVE = 60
# There may be two peaks, each as narrow as 1 / sqrt(2 p), and the first rule must meet both.
_FIRST_NODES = 1025


@dataclass(frozen=True)
class Ridge(Shrinkage):
    """beta_j ~ N(0, tau^2 sigma^2), where tau is half-Cauchy with this `scale`, or is fixed at `tau`."""

    name = "ridge"
    has_exact_form = True

    def exact_log_bayes_factor(self, spectrum: Spectrum) -> float:
        """Return the log Bayes factor against the intercept alone, by quadrature over log tau unless tau is fixed.

        Let the columns have singular values d_i, with shares e_i of y's sum of squares along them and u left over. Then

            BF(tau) = prod_i (1 + tau^2 d_i^2)^(-1/2) (u + sum_i e_i / (1 + tau^2 d_i^2))^(-(n - 1) / 2).
        """
        singular, explained, unexplained, n = spectrum

        def given(log_tau: Floats) -> Floats:
            spread = 1 + np.exp(2 * log_tau[..., None]) * singular**2
            left_over = unexplained + (explained / spread).sum(axis=-1)
            factor: Floats = -0.5 * np.log(spread).sum(axis=-1) - (n - 1) / 2 * np.log(left_over)
            return factor

        if self.tau is not None:
            return float(given(np.log(np.array(self.tau))))
        log_scale = np.log(self.scale)
        lower = min(log_scale, -np.log(singular[0])) - _REACH_BELOW
        upper = max(log_scale, -np.log(singular[-1])) + _REACH_ABOVE
        law = self.global_scale.law
        return log_integral(
            lambda log_tau, _: given(log_tau) + law.log_density(log_tau), lower, upper, _FIRST_NODES
        ).item()
