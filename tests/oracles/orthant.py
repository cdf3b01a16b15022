"""A condition as positive coordinates, and a Gaussian confined to them.

The condition is signs of numeric terms, as in `x > 0 and z < 0`, or an order of all of one factor's levels.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import qr
from scipy.special import erfcx, log_ndtr, ndtri_exp

from tests.oracles.priors import log_normal
from tests.oracles.triangular import back_solve, factor

# Past this many standard deviations a truncated normal is exponential, and the exact moments lose their digits.
_FAR = 50.0


class Orthant:
    """New coordinates, of which the last `size` must be positive. `reported` gives each printed name's weights.

    `log_constant` is the log of the Jacobian, less that of the condition's prior probability.
    """

    def __init__(self, condition, reported, data):
        k, contrasts, log_probability = len(reported["intercept"]), [], 0.0
        for clause in filter(None, condition.split(" and ")):
            if sign := re.fullmatch(r"(\w+) ([<>]) 0", clause):
                contrasts.append(reported[sign[1]] * (1 if sign[2] == ">" else -1))
                log_probability -= np.log(2)
            else:
                names = clause.split(" < ")
                contrasts += [reported[high] - reported[low] for low, high in pairwise(names)]
                counts = data[names[0].partition("[")[0]].value_counts()
                assert len(counts) == len(names)
                log_probability += log_order_probability([counts[name.partition("[")[2][:-1]] for name in names])
        self.size, change = len(contrasts), np.eye(k)
        if contrasts:
            contrasts = np.array(contrasts) / np.linalg.norm(contrasts, axis=1, keepdims=True)
            change = np.vstack([change[np.sort(qr(contrasts, pivoting=True)[2][self.size :])], contrasts])
        self.to_coefficients = np.linalg.inv(change)
        self.log_constant = -np.linalg.slogdet(change)[1] - log_probability


def log_order_probability(counts):
    """The prior probability that levels with these numbers of rows have rising effects; 1 / k! only if they are equal.

    On an orthonormal basis the effects differ as independent normals with the variances 1 / count do.
    """
    x, below = np.linspace(-9, 9, 20_001) / np.sqrt(min(counts)), 1.0
    for count in counts:
        below = cumulative_trapezoid(below * np.exp(log_normal(x, 0, 1 / count)), x, initial=0)
    return np.log(below[-1])


class Positive(NamedTuple):
    """A normal distribution, truncated at zero."""

    mean: np.ndarray
    sd: np.ndarray

    def draw(self, rng):
        return self.mean - self.sd * ndtri_exp(log_ndtr(self.mean / self.sd) - rng.exponential(size=self.sd.shape))

    def log_density(self, x):
        return log_normal(x, self.mean, self.sd**2) - log_ndtr(self.mean / self.sd)

    def moments(self):
        a = self.mean / self.sd
        far, hazard = np.minimum(a, -_FAR), np.sqrt(2 / np.pi) / erfcx(-a.clip(-_FAR, 20) / np.sqrt(2))
        mean = np.where(a < -_FAR, -1 / far, a + hazard)
        return self.sd * mean, self.sd**2 * np.where(a < -_FAR, far**-2, 1 - hazard * (a + hazard))


def confined(mean, sd, site, width=1.0):
    """N(mean, sd^2) with its Gaussian `site` taken out, and the inequality that the site stood for put in."""
    precision = np.maximum(sd**-2 - site[0], 1e-8 * sd**-2)
    spread = precision**-0.5
    return Positive(np.maximum((mean / sd**2 - site[1]) / precision, -1e4 * spread), width * spread)


def sites_of(root, sites):
    """Expectation propagation (Minka, 2001) for the Gaussian [U | U mean] confined to positive values.

    Gives the same form with the sites multiplied in, and the sites.
    """
    r = len(root)
    normal, diagonal = np.einsum("ijb,ilb->jlb", root[:, :r], root), (range(r), range(r))

    def with_sites():
        bordered = normal.copy()
        bordered[diagonal] += sites[0]
        bordered[:, r] += sites[1]
        return factor(bordered, 1e-14 * normal[diagonal])

    if r == 1:
        sites = np.zeros_like(sites)
    # One site is exact at once. Several, updated together, overshoot unless they are damped.
    for damping in [1.0] if r == 1 else [0.8] * (3 if sites.any() else 7):
        root = with_sites()
        inverse = back_solve(root, np.eye(r)[:, :, None] * np.ones(root.shape[-1]))
        cavity = confined(np.einsum("ijb,jb->ib", inverse, root[:, r]), np.linalg.norm(inverse, axis=1), sites)
        mean, variance = cavity.moments()
        new = np.array([1 / variance - cavity.sd**-2, mean / variance - cavity.mean / cavity.sd**2])
        sites = sites + damping * (new - sites)
    return with_sites(), sites
