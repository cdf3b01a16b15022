"""The peaks of the posterior along tau, and along sigma, with every local scale at 1.

A prior far narrower than the signal makes two: one in which the data overrule it, and one in which it holds and
the noise takes the blame. One singular value decomposition gives both profiles.
"""

from typing import Literal, NamedTuple

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.sampling.algebra.quadratic import Quadratic
from chibhs.sampling.problem import Problem

_SPACING, _MARGIN = 0.25, 3.0
_DIP = 2.0
# Local scales and a coarse grid both blur the heights, so a peak is kept until it is this far behind.
_NEGLIGIBLE_NATS = 30.0


class Peak(NamedTuple):
    tau: float
    noise_sd: float


class Profile(NamedTuple):
    """The peaks that may matter, where there are several. `valley` is the lowest point between the outermost."""

    scale: Literal["tau", "sigma"]
    peaks: list[Peak]
    valley: float


def profiles(rng: np.random.Generator, problem: Problem, quadratic: Quadratic, here: Peak) -> list[Profile]:
    """`here` gives the value of whichever scale a profile does not vary."""
    varies_noise = problem.model.noise is not None and not problem.noise_factors_out
    if not (problem.has_global or varies_noise):
        return []
    spectrum, found = _Spectrum(problem, quadratic), []
    if problem.has_global:
        found.append(spectrum.along_tau(rng, here.noise_sd))
    if varies_noise:
        found.append(spectrum.along_sigma(here.tau))
    return [profile for profile in found if profile.peaks]


class _Spectrum:
    def __init__(self, problem: Problem, quadratic: Quadratic) -> None:
        centred, response = quadratic.centred
        left, self._singular, _ = np.linalg.svd(centred, full_matrices=False)
        along = response @ left
        self._problem, self._along = problem, along**2
        self._beside = max(float(np.sum((response - left @ along) ** 2)), 1e-24 * float(response @ response), 1e-300)
        self._level, self._level_weight = quadratic.response[0, 0] ** 2, quadratic.columns.matrix[0, -1] ** 2

    def _integrated(self, variances: Floats) -> tuple[Floats, Floats]:
        """Half the log determinant and the sum of squares, where the slopes' variance is this times sigma^2."""
        spread = 1 + variances[:, None] * self._singular**2
        return 0.5 * np.log(spread).sum(axis=1), self._beside + (self._along / spread).sum(axis=1)

    def along_tau(self, rng: np.random.Generator, noise_sd: float) -> Profile:
        problem, noise = self._problem, self._problem.model.noise
        assert problem.global_scale is not None
        longest = max(self._singular[0], 1e-100)
        units = -np.log([1 / problem.global_scale.scale, longest, max(self._singular[-1], 1e-10 * longest)])
        log_tau = np.arange(units.min() - _MARGIN, units.max() + 4 * _MARGIN, _SPACING)
        half_log_determinant, squares = self._integrated(np.exp(2 * log_tau))
        log_fit, sds = -squares / 2, np.ones(len(squares))
        if noise is not None:
            shape, scale = noise.conjugate_form(rng, np.array([noise_sd**2]))
            shape, scales = shape + (problem.n - 1) / 2, scale + squares / 2
            log_fit, sds = -shape * np.log(scales), np.sqrt(scales / shape)
        peaks, valley = _peaks(log_fit - half_log_determinant + problem.global_scale.log_density(log_tau))
        return Profile("tau", [Peak(np.exp(log_tau[k]), sds[k]) for k in peaks], np.exp(log_tau[valley]))

    def along_sigma(self, tau: float) -> Profile:
        problem, noise = self._problem, self._problem.model.noise
        assert noise is not None
        most = self._beside + self._along.sum() + self._level
        ends = 0.5 * np.log(np.array([max(self._beside, 1e-12 * most), most]) / problem.n)
        variance = np.exp(2 * np.arange(ends[0] - _MARGIN, ends[1] + _MARGIN, _SPACING / 4))
        slopes = np.full(len(variance), tau**2)
        if not problem.slopes_scale_with_noise:
            slopes = 1 / (problem.fixed_precision[:-1].max() * variance)
        half_log_determinant, squares = self._integrated(slopes)
        heights = noise.log_density(variance) - (problem.n - 3) / 2 * np.log(variance)
        heights -= half_log_determinant + squares / (2 * variance)
        if problem.has_normal_intercept:
            spread = variance + self._level_weight / problem.fixed_precision[-1]
            heights -= 0.5 * (np.log(spread) + self._level / spread)
        # The grid can pass this far below the top of a narrow peak.
        peaks, valley = _peaks(heights, slack=problem.n * (_SPACING / 8) ** 2)
        sds = np.sqrt(variance)
        return Profile("sigma", [Peak(tau, sds[k]) for k in peaks], sds[valley])


def _peaks(heights: Floats, slack: float = 0.0) -> tuple[Ints, int]:
    """The highest point of each stretch between deep dips, if there are several, and the deepest dip."""
    depths = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]) - heights
    stretches = np.split(np.arange(len(heights)), np.flatnonzero(np.diff(depths > _DIP)) + 1)[::2]
    peaks = np.array([stretch[heights[stretch].argmax()] for stretch in stretches])
    matters = (heights[peaks] > heights.max() - _NEGLIGIBLE_NATS - slack) & (len(peaks) > 1)
    return peaks[matters], int(depths.argmax())
