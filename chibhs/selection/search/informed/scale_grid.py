"""A shrinkage prior as a finite mixture of normals, by the trapezoid rule in the log of a term's scale s = tau lambda.

    p(beta | tau) = sum over the nodes g of w_g N(beta; 0, s_g^2),    w_g = step p(log s_g - log tau).

The integrand is analytic, so the error falls exponentially with 1 / step. The nodes do not move with tau, which changes
only their weights. Scales far below a slope's standard error all fit the data alike, so each such node is shared
between 0 and the lowest node that is kept, in the proportions that keep its variance. Node 0 has the scale 0.

Each node's weight is also split between two roles. A term with a large scale is in a slot, and one with a small scale
is in the background. In between it may have either role, so that a term can pass from one to the other.
"""

from typing import NamedTuple

import numpy as np

from chibhs.arrays import Floats
from chibhs.model.priors.base import Prior

# The lowest scale, in standard errors. The error that it leaves in a term's log odds is of the order of its 4th power.
_LOWEST = 0.1
# The highest, which is far above any z-score whose fit leaves the cross products their digits.
_HIGHEST = 1e6
# The step in log s. Under Cauchy tails the rule's relative error is about 2 exp(-pi^2 / (2 step)), or 1e-4.
_STEP = 0.5
# Light tails make the integrand of a large slope narrow, so they take this step.
_FINE_STEP = 0.2
# The nodes that are shared out reach this far below the lowest, in log s, past which they hold no variance to speak of.
_REACH_BELOW = 10.0
# Between these scales, in standard errors, the chance of a slot rises from 0 to 1. The background mixes slowly above
# them, and slots are dear.
_SLOT_SCALES = (2.0, 6.0)
# No weight is below this, so that every state has a finite log density.
_LEAST_WEIGHT = 1e-150


class Mixture(NamedTuple):
    """Each node's variance, its weight, and its chance of a slot, as (chains, nodes) or (1, nodes).

    Only the first `small` nodes can be in the background.
    """

    variances: Floats
    weights: Floats
    slot_shares: Floats
    small: int

    @property
    def of_background(self) -> Floats:
        return (self.weights * (1 - self.slot_shares))[:, : self.small]

    @property
    def of_slots(self) -> Floats:
        return self.weights * self.slot_shares + _LEAST_WEIGHT * (self.variances > 0)


class ScaleGrid:
    """The mixture for a `prior`, where the best determined slope has this `standard_error`, in units of sigma.

    `column_variance` is the sample variance of every column, which a slab needs. A prior with no local scale has one
    node beside 0, which is at tau.
    """

    def __init__(self, prior: Prior, standard_error: float, column_variance: float) -> None:
        self.law, self.standard_error, self._column_variance = prior.local_scale, standard_error, column_variance
        self._step = _STEP if prior.has_cauchy_local_scale else _FINE_STEP
        self._lowest, self._below = np.log(_LOWEST * standard_error), round(_REACH_BELOW / self._step)
        places = np.arange(-self._below, np.log(_HIGHEST / _LOWEST) / self._step)
        self._log_scales, self._kept_shares = self._lowest + self._step * places, np.exp(2 * self._step * places)
        self._variances = np.append(0.0, np.exp(2 * self._log_scales[self._below :]))[None]
        self._slot_shares = np.append(0.0, self._slot_share(self._log_scales[self._below :]))[None]

    def _slot_share(self, log_scale: Floats) -> Floats:
        share: Floats = np.interp(log_scale, np.log(np.multiply(_SLOT_SCALES, self.standard_error)), (0.0, 1.0))
        return share

    def at(self, log_tau: Floats, log_slab: Floats | None) -> Mixture:
        """Return each chain's mixture. A slab c adds `column_variance` / c^2 to the precision of every node."""
        mixture = self._at_tau(log_tau) if self.law is None else self._on_grid(log_tau)
        if log_slab is None:
            return mixture
        added = self._column_variance * np.exp(-2 * log_slab[:, None])
        return mixture._replace(variances=mixture.variances / (1 + mixture.variances * added))

    def _at_tau(self, log_tau: Floats) -> Mixture:
        log_scale, nothing = np.maximum(log_tau, self._lowest), np.zeros(len(log_tau))
        kept = np.exp(2 * (log_tau - log_scale))
        columns = ((nothing, np.exp(2 * log_scale)), (1 - kept, kept), (nothing, self._slot_share(log_scale)))
        variances, weights, shares = map(np.column_stack, columns)
        return Mixture(variances, weights + _LEAST_WEIGHT, shares, 2)

    def _on_grid(self, log_tau: Floats) -> Mixture:
        assert self.law is not None
        every, below = self._step * np.exp(self.law.log_density(self._log_scales - log_tau[:, None])), self._below
        weights, raised = every[:, below - 1 :].copy(), every[:, :below] @ self._kept_shares[:below]
        # The mass below the lowest node is summed where it is small, and otherwise is what the others leave.
        lower = np.where(log_tau > self._lowest, every[:, :below].sum(axis=1), 1 - every[:, below:].sum(axis=1))
        weights[:, 0], weights[:, 1] = lower - raised, weights[:, 1] + raised
        small = int(np.count_nonzero(self._slot_shares < 1))
        return Mixture(self._variances, np.maximum(weights, _LEAST_WEIGHT), self._slot_shares, small)
