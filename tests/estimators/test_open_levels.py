"""A level with no event, whose slope is limited on one side by its prior alone, against a plain grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import chibhs
from tests.support import assert_within_error

pytestmark = pytest.mark.slow

ERRORS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}
ROWS, OPEN_ROWS = 80, 8


def trial(likelihood):
    """Every row that is still going at the time 1 is censored there, and so is the whole of the rare level."""
    is_rare = np.arange(ROWS) < OPEN_ROWS
    times = np.where(is_rare, np.inf, np.exp(0.7 * ERRORS[likelihood].rvs(size=ROWS, random_state=3) - 0.2))
    return pd.DataFrame({"time": np.minimum(times, 1), "event": times < 1, "rare": 1.0 * is_rare})


def by_grid(data, law):
    """Over the common level's centre, log sigma, and the slope over sigma, which is N(0, (lambda tau)^2)."""
    logs = np.log(data["time"].to_numpy())
    events, censored = logs[data["event"]], (~data["event"]).sum() - OPEN_ROWS
    centres, log_sigmas, places = np.linspace(-1.5, 1.5, 121), np.linspace(-1.3, 0.7, 81), np.linspace(-20, 20, 801)
    # The slope is 1e-3 sinh(place) on the column of length 1. log(lambda tau) has the density 2 u / (pi^2 sinh u).
    slopes, log_scales = 1e-3 * np.sinh(places), np.arange(-25.025, 25, 0.05)
    scale_prior = 2 * log_scales / (np.pi**2 * np.sinh(log_scales))
    cdf = 0.05 * stats.norm.cdf(slopes[:, None] / np.exp(log_scales)) @ scale_prior
    effects = 1e-3 * np.sinh(places[1:] - 0.025) / np.linalg.norm(data["rare"] - data["rare"].mean())
    total = []
    for sigma in np.exp(log_sigmas):
        closed = (law.logpdf((events - centres[:, None]) / sigma) - np.log(sigma) - events).sum(axis=1)
        closed += censored * law.logsf(-centres / sigma)
        with np.errstate(over="ignore"):
            survival = law.sf(-centres[:, None] / sigma - effects) ** OPEN_ROWS
        total.append(logsumexp(closed, b=survival @ np.diff(cdf)))
    # The flat intercept has the density of the geometric mean, and 1 / sigma^2 is 2 for log sigma.
    return logsumexp(total) + np.log(0.025 * 0.025 * 2) + logs.mean()


@pytest.mark.parametrize("method", ["chib", "bridge"])
@pytest.mark.parametrize("likelihood", ERRORS)
def test_the_evidence_has_the_whole_tail_of_the_slope(likelihood, method):
    data = trial(likelihood)
    found = chibhs.evidence("Surv(time, event) ~ rare", data, likelihood=likelihood, method=method, seed=1)
    assert_within_error(found, by_grid(data, ERRORS[likelihood]))
