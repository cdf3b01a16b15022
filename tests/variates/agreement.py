"""Checks of draws against a known law, with tolerances in Monte Carlo standard errors."""

import numpy as np

# Several hundred checks share these limits; each passes a right sampler all but about once in 10^5.
STANDARD_ERRORS = 4.5
KOLMOGOROV_LIMIT = 2.5


def assert_mean(values, mean, variance):
    assert abs(values.mean() - mean) < STANDARD_ERRORS * np.sqrt(variance / values.size)


def assert_uniform(probabilities):
    size = probabilities.size
    distance = np.abs(np.sort(probabilities) - (np.arange(size) + 0.5) / size).max()
    assert distance < KOLMOGOROV_LIMIT / np.sqrt(size)
