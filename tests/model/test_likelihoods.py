import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import chibhs
from chibhs.model.likelihoods.base import Observed
from tests.support import model_of

ETA, Y, TRIALS = np.array([[-6.0, -0.3, 0.8, 5.0]]), np.array([0.0, 2.0, 1.0, 7.0]), np.array([3.0, 2.0, 1.0, 9.0])
MEAN, VALUES = np.exp(ETA), dict.fromkeys(["noise_variance", "size"], np.array([[2.25]]))
EXPECTED = {
    chibhs.Gaussian(): stats.norm.logpdf(Y, ETA, 1.5),
    chibhs.StudentT(df=3): stats.t.logpdf(Y, 3, ETA, 1.5),
    chibhs.Laplace(): stats.laplace.logpdf(Y, ETA, 1.5),
    chibhs.Logistic(): stats.binom.logpmf(Y, TRIALS, expit(ETA)),
    chibhs.Probit(): stats.binom.logpmf(Y, TRIALS, stats.norm.cdf(ETA)),
    chibhs.Poisson(): stats.poisson.logpmf(Y, MEAN),
    chibhs.NegativeBinomial(): stats.nbinom.logpmf(Y, 2.25, 2.25 / (2.25 + MEAN)),
}


@pytest.mark.parametrize("likelihood", EXPECTED, ids=str)
def test_the_density_has_every_constant_and_the_score_is_its_slope(likelihood):
    def density(shift):
        return likelihood.log_density(Observed(Y, TRIALS), ETA + shift, VALUES)

    np.testing.assert_allclose(density(0), EXPECTED[likelihood], rtol=1e-8, atol=1e-12)
    score = likelihood.score(Observed(Y, TRIALS), ETA, VALUES)
    np.testing.assert_allclose(score, (density(1e-5) - density(-1e-5)) / 2e-5, rtol=1e-6, atol=1e-9)


def table(y, **columns):
    return pd.DataFrame({"y": y, "x": [0.5, 1.0, -1.0, 2.0], **columns})


@pytest.mark.parametrize("y", [[False, True, True, False], ["no", "yes", "yes", "no"]])
def test_a_binary_response_may_be_booleans_or_labels(y):
    model = model_of("y ~ x", table(y), likelihood="logistic")
    assert model.observed.y.tolist() == [0, 1, 1, 0]
    assert isinstance(y[0], bool) or "'yes' is the success" in model.notes[0]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (table([1, -2, 3, -1]), {"likelihood": "poisson"}, "'y' is -2 in row 2"),
        (table([1, 2, 3.5, 1]), {"likelihood": "negbin"}, "'y' is 3.5 in row 3"),
        (table([1, 2, 3, 1], m=[2] * 4), {"likelihood": "logistic", "trials": "m"}, "'y' is 3 in row 3.*'m'"),
        (table([0, 1, 2, 1]), {"likelihood": "probit"}, "'y' is 2 in row 3"),
        (table(list("abac")), {"likelihood": "logistic"}, "'y' has 3 labels.*row 4"),
        (table(list("abab")), {}, "use the likelihood 'logistic'"),
        (table([1, np.inf, 3, 1]), {}, "'y'.*row 2"),
        (table([1, 2, 3, 1], t=[1, 1, 0, 1]), {"likelihood": "poisson", "offset": "log(t)"}, "row 3"),
        (table([1, 2, 3, 1], m=[3] * 4), {"likelihood": "poisson", "trials": "m"}, "logistic or probit"),
        (table([1, 2, 3, 1]), {"likelihood": "poisson", "noise": "jeffreys"}, "no noise scale"),
        (table([1, 2, 3, 1]), {"likelihood": "laplace", "prior": "g"}, "needs the gaussian"),
        (table([1, 2, 3, 1], x=list("abab")), {"prior": "normal(mean=1, sd=1)"}, "non-zero mean"),
    ],
)
def test_what_a_likelihood_excludes_is_named(data, options, message):
    with pytest.raises(chibhs.ChibhsError, match=message) as caught:
        chibhs.evidence("y ~ x", data, **options)
    assert isinstance(caught.value, ValueError)
