import numpy as np
import pytest
from scipy import integrate, special, stats

import chibhs
from chibhs.model import catalogue
from chibhs.model.components import LocalScales
from chibhs.model.spelling import parse

GRID = np.linspace(-60, 60, 24_001)


def horseshoe_plus_cdf(x):
    return integrate.quad(lambda e: stats.halfcauchy.cdf(x / e) * stats.halfcauchy.pdf(e), 0, np.inf)[0]


LOCAL_CDFS = {
    chibhs.Horseshoe(): stats.halfcauchy.cdf,
    chibhs.HorseshoePlus(): horseshoe_plus_cdf,
    chibhs.Lasso(): lambda x: stats.expon.cdf(x**2),
}


@pytest.mark.parametrize("prior", LOCAL_CDFS, ids=str)
def test_a_local_scale_has_the_right_density_and_draws(prior):
    cumulative = integrate.cumulative_simpson(np.exp(prior.log_density(GRID)), x=GRID, initial=0)
    draws = np.sqrt(prior.draw(np.random.default_rng(1), (100_000,)))
    assert cumulative[-1] == pytest.approx(1, abs=1e-8)
    for log_x in (-3, -1, 0, 0.5, 1):
        expected = LOCAL_CDFS[prior](np.exp(log_x))
        assert np.interp(log_x, GRID, cumulative) == pytest.approx(expected, abs=1e-6)
        assert abs(np.mean(draws < np.exp(log_x)) - expected) < 4 * np.sqrt(expected * (1 - expected) / len(draws))


@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("prior", [*LOCAL_CDFS, chibhs.Ridge()], ids=str)
def test_the_slopes_density_integrates_to_one(prior, width):
    log_radius = np.linspace(-22, 3 if prior.name in ("lasso", "ridge") else 22, 881)
    scales = LocalScales([prior.local_scale] * len(log_radius), np.full(len(log_radius), width))
    density = scales.log_marginal(np.exp(2 * log_radius))
    sphere = 2 * np.pi ** (width / 2) / special.gamma(width / 2)
    assert sphere * np.trapezoid(np.exp(density + width * log_radius), log_radius) == pytest.approx(1, abs=1e-6)


def test_the_slopes_density_has_its_closed_forms():
    beta, one = np.array([1e-6, 0.1, 1.0, 7.0, 30.0]), np.ones(5, dtype=int)
    horseshoe = beta**2 / 2 + np.log(special.exp1(beta**2 / 2)) - 0.5 * np.log(2 * np.pi**3)
    assert chibhs.Horseshoe().log_marginal(beta**2, one) == pytest.approx(horseshoe, abs=1e-7)
    assert chibhs.Lasso().log_marginal(beta**2, one) == pytest.approx(stats.laplace.logpdf(beta, 0, 0.5**0.5), abs=1e-7)


def test_the_other_priors_match_scipy():
    x = np.array([1e-3, 0.4, 9.0])
    inverse_gamma = stats.invgamma.logpdf(x**2, 3, scale=2) + np.log(2 * x**2)
    assert chibhs.InverseGamma(3, 2).log_density(np.log(x)) == pytest.approx(inverse_gamma)
    assert chibhs.HalfCauchy(2).log_density(np.log(x)) == pytest.approx(stats.halfcauchy.logpdf(x, scale=2) + np.log(x))
    size = chibhs.NegativeBinomial().parameters[0].log_prior(x**-2)
    assert size == pytest.approx(stats.expon.logpdf(x) + np.log(x**3 / 2))
    assert chibhs.ZellnerSiow().log_density(np.log(x), 8) == pytest.approx(
        stats.invgamma.logpdf(x, 0.5, scale=4) + np.log(x)
    )
    assert chibhs.HyperG(5).log_density(np.log(x), 8) == pytest.approx(stats.lomax.logpdf(x, 1.5) + np.log(x))


@pytest.mark.parametrize(
    ("text", "prior"),
    [
        ("Horseshoe+ ( scale = 1e-2 )", chibhs.HorseshoePlus(scale=0.01)),
        ("lasso(tau=5)", chibhs.Lasso(tau=5)),
        ("normal(mean=-1, sd=2)", chibhs.Normal(mean=-1, sd=2)),
        ("g(g=n)", chibhs.G()),
    ],
)
def test_spellings_read_back(text, prior):
    assert parse(text, catalogue.PRIORS, "prior") == parse(str(prior), catalogue.PRIORS, "prior") == prior


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horshoe", "Did you mean 'horseshoe'"),
        ("ridge(scal=1)", "Did you mean 'scale'"),
        ("ridge(scale=print(1))", "must be a number"),
        ("ridge(scale=-1)", "positive"),
        ("ridge(scale=nan)", "finite"),
        ("ridge(scale=2, tau=1)", "not both"),
        ("normal", "needs sd"),
        ("hyper_g(a=2)", "above 2"),
    ],
)
def test_bad_spellings_are_refused(text, message):
    with pytest.raises(chibhs.ModelError, match=message):
        parse(text, catalogue.PRIORS, "prior")
