"""Each further likelihood's density has a total of 1, and agrees with its draws, tails, mean and score."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from chibhs.data.design import Bounds
from chibhs.model.catalogue import likelihood_named
from chibhs.model.likelihoods.base import Observed
from chibhs.model.likelihoods.censored import Censored

POSITIVE = ["lognormal", "gamma", "weibull", "loglogistic"]
DISCRETE = [
    "ordinal",
    "ordinal(link=probit)",
    *(f"{a}({b})" for a in ("zero_inflated", "hurdle") for b in ("poisson", "negbin")),
]
ALL = [*POSITIVE, "beta", "hurdle(lognormal)", "hurdle(gamma)", *DISCRETE]
DRAWS, LIMIT_IN_SE = 20_000, 5.0
SETTINGS = st.fixed_dictionaries(
    {
        "eta": st.floats(-1.5, 1.5),
        "noise_variance": st.floats(0.02, 0.2) | st.floats(0.2, 2.0),
        "size": st.floats(0.4, 50),
        "precision": st.floats(8, 300),
        "zeros": st.floats(0.02, 0.95),
        "cutpoints": st.lists(st.floats(0.05, 1.5), min_size=4, max_size=4).map(lambda gaps: np.cumsum(gaps) - 2),
    }
)


def law_of(name):
    return likelihood_named(name).with_categories(list("12345"))


def arguments(setting, count):
    values = {name: np.reshape(value, (1, -1)) for name, value in setting.items()}
    return np.full((1, count), setting["eta"]), values


def cells(name):
    """Ascending responses, and the measure of the cell about each."""
    if name in DISCRETE:
        y = np.arange(1.0, 6.0) if name.startswith("ordinal") else np.arange(1000.0)
        return y, np.ones(len(y))
    step = 0.002
    if name == "beta":
        y = expit(np.arange(-30, 30, step))
        return y, step * y * (1 - y)
    y = np.exp(np.arange(-70, 45, step))
    return (np.append(0, y), np.append(1, step * y)) if name.startswith("hurdle") else (y, step * y)


def masses(name, setting):
    y, widths = cells(name)
    return y, np.exp(law_of(name).log_density(Observed.of(y), *arguments(setting, len(y)))[0]) * widths


@pytest.mark.parametrize("name", ALL)
@settings(max_examples=10)
@given(SETTINGS)
def test_the_density_totals_one_and_is_that_of_the_draws(name, setting):
    y, mass = masses(name, setting)
    assert mass.sum() == pytest.approx(1, abs=1e-7)
    drawn = law_of(name).draw(np.random.default_rng(1), *arguments(setting, DRAWS), np.ones(DRAWS))[0]
    places = np.unique(np.searchsorted(np.cumsum(mass), [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]).clip(max=len(y) - 2))
    chances, edges = np.cumsum(mass)[places], (y[places] + y[places + 1]) / 2
    counts = (drawn[:, None] < edges).sum(axis=0)
    tails = np.minimum(stats.binom.cdf(counts, DRAWS, chances), stats.binom.sf(counts - 1, DRAWS, chances))
    assert tails.min() > stats.norm.sf(LIMIT_IN_SE)


@pytest.mark.parametrize("name", ALL)
@settings(max_examples=10)
@given(SETTINGS)
def test_the_mean_and_the_score_are_those_of_the_density(name, setting):
    (y, mass), law = masses(name, setting), law_of(name)
    if name != "loglogistic" or setting["noise_variance"] < 0.3:
        assert law.mean(*arguments(setting, 1), np.ones(1))[0, 0] == pytest.approx(mass @ y, rel=1e-6)
    data = Observed.of(y[np.searchsorted(np.cumsum(mass), [0.01, 0.5, 0.99])])
    eta, values = arguments(setting, 3)
    slope = (law.log_density(data, eta + 1e-5, values) - law.log_density(data, eta - 1e-5, values)) / 2e-5
    np.testing.assert_allclose(law.score(data, eta, values), slope, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", [*POSITIVE, "hurdle(lognormal)", "hurdle(gamma)"])
@settings(max_examples=10)
@given(SETTINGS)
def test_a_censored_row_has_the_mass_of_its_interval(name, setting):
    y, mass = masses(name, setting)
    low, high = np.searchsorted(np.cumsum(mass * (y > 0)), np.array([0.2, 0.7]) * mass[y > 0].sum())
    lower, upper = np.sqrt(y[[low, high]] * y[[low + 1, high + 1]])
    bounds = Bounds(np.array([-np.inf, lower, upper]), np.array([lower, upper, np.inf]))
    data = Observed(np.array([lower, (lower + upper) / 2, upper]), np.ones(3), bounds)
    found = np.exp(Censored(law_of(name)).log_density(data, *arguments(setting, 3)))[0]
    np.testing.assert_allclose(found, np.add.reduceat(mass, [0, low + 1, high + 1]), atol=2e-5)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("gaussian", stats.norm(0.5, 0.1)),
        ("laplace", stats.laplace(0.5, 0.1)),
        ("student_t", stats.t(5, 0.5, 0.1)),
        ("lognormal", stats.lognorm(0.1, scale=np.exp(0.5))),
        ("weibull", stats.weibull_min(10, scale=np.exp(0.5))),
        ("loglogistic", stats.fisk(10, scale=np.exp(0.5))),
        ("gamma", stats.gamma(100, scale=np.exp(0.5) / 100)),
    ],
)
def test_tails_and_narrow_intervals_keep_their_digits_far_out(name, law):
    bounds = Bounds(np.array([-np.inf, 3.0, 2.9, 0.1]), np.array([0.1, np.inf, 2.9 + 1e-9, 0.1]))
    data = Observed(np.array([0.1, 3.0, 2.9, 0.1]), np.ones(4), bounds)
    found = Censored(law_of(name)).log_density(data, *arguments({"eta": 0.5, "noise_variance": 0.01}, 4))[0]
    expected = [law.logcdf(0.1), law.logsf(3.0), law.logpdf(2.9) + np.log(1e-9), law.logpdf(0.1)]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("eta", [-1e4, -299.0, 299.0, 1e4])
def test_a_rating_far_from_its_fit_costs_the_whole_distance(eta):
    values = {"cutpoints": np.array([[-1.0, 0.0, 1.0, 2.0]])}
    found = law_of("ordinal").log_density(Observed.of(np.array([1.0, 5.0])), np.full((1, 2), eta), values)[0]
    np.testing.assert_allclose(found, [-eta - 1, 0] if eta > 0 else [0, eta - 2], atol=1e-9)
