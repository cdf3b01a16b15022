"""Infinite evidences, and evidences that may not share a table."""

import numpy as np
import pytest

import chibhs
from chibhs.model.comparability import require_comparable
from tests.support import model_of, simulate

DATA, WIDE = simulate(20, [1, 0, 0]), simulate(8, np.zeros(12))
SEPARATED = DATA.assign(y=(DATA["x0"] > 0).astype(int))
COUNTS = simulate(20, [0.5, 0], "count")


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (DATA.assign(y=3.0), {}, "is constant"),
        (DATA.assign(y=DATA["x1"] + 2), {"offset": "x1"}, "less the offset is constant"),
        (DATA.assign(x2=DATA["y"] * 1e-8 + 5e-8), {}, "fitted exactly by x2"),
        (DATA.assign(y=DATA["x0"] - DATA["x2"]), {"prior": "hyper_g"}, "fitted exactly by x0, x2"),
        (DATA.assign(x2=DATA["y"]), {"noise": "half_cauchy(1)", "likelihood": "laplace"}, "fitted exactly"),
        (WIDE.assign(x7=WIDE["y"]), {}, "fitted exactly by x7"),
        (WIDE, {"prior": "normal(sd=1)"}, "fit all 8 rows"),
        (DATA.assign(y=[1.0] * 17 + [2, 3, 4]), {"likelihood": "student_t"}, "17 of the 20 values"),
    ],
)
def test_noise_that_can_vanish_is_refused_and_the_remedy_works(data, options, cause):
    with pytest.raises(chibhs.ModelError, match=f"infinite: .*{cause}.*inverse_gamma"):
        model_of("y ~ .", data, **options)
    remedy = options | {
        "noise": "inverse_gamma(1, 1)",
        "prior": options.get("prior", "horseshoe").replace("hyper_g", "ridge"),
    }
    assert model_of("y ~ .", data, **remedy).noise == chibhs.InverseGamma(1, 1)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA.assign(x2=DATA["y"]), {"prior": "g"}),
        (DATA.assign(x2=DATA["y"]), {"prior": "ridge(tau=1)"}),
        (WIDE, {}),
        (DATA.assign(y=[1.0] * 16 + [2, 3, 4, 5]), {"likelihood": "student_t"}),
        (SEPARATED, {"likelihood": "logistic", "intercept": "flat", "prior": "normal(sd=1)"}),
    ],
)
def test_the_finite_neighbours_are_not_refused(data, options):
    assert model_of("y ~ .", data, **options).design.n == len(data)


@pytest.mark.parametrize(
    ("data", "likelihood", "cause"),
    [
        (DATA.assign(y=0), "poisson", "all zeros"),
        (DATA.assign(y=0), "logistic", "all failures"),
        (DATA.assign(y=1), "probit", "all successes"),
        (SEPARATED, "logistic", "separate"),
    ],
)
def test_an_unbounded_flat_intercept_is_refused(data, likelihood, cause):
    with pytest.raises(chibhs.ModelError, match=f"infinite: .*{cause}.*default intercept"):
        model_of("y ~ .", data, likelihood=likelihood, intercept="flat")


BINARY = COUNTS.assign(y=np.arange(20) % 2)


@pytest.mark.parametrize(
    ("data", "first", "second", "reason"),
    [
        (COUNTS, {}, {"likelihood": "poisson"}, "table of its own"),
        (BINARY, {"likelihood": "logistic"}, {"likelihood": "poisson"}, "table of its own"),
        (COUNTS, {}, {"formula": "log(y + 1) ~ x0"}, "different values"),
        (COUNTS, {}, {"intercept": "normal(sd=1)"}, "flat intercept"),
        (COUNTS, {}, {"noise": "half_cauchy(1)"}, "jeffreys"),
        (
            BINARY,
            {"likelihood": "logistic", "intercept": "flat"},
            {"likelihood": "probit", "intercept": "flat"},
            "proper",
        ),
        (COUNTS, {}, {"likelihood": "laplace", "prior": "lasso"}, None),
        (COUNTS, {"likelihood": "negbin", "intercept": "flat"}, {"likelihood": "poisson", "intercept": "flat"}, None),
        (BINARY, {"likelihood": "logistic"}, {"likelihood": "probit"}, None),
    ],
)
def test_which_models_may_be_compared(data, first, second, reason):
    models = [model_of(**{"formula": "y ~ x0", "data": data} | options) for options in (first, second)]
    if reason is None:
        assert require_comparable(models) is None
    else:
        with pytest.raises(chibhs.ModelError, match=reason):
            require_comparable(models)


def test_no_trials_in_any_row():
    with pytest.raises(chibhs.DataError, match="'t' is 0 in every row"):
        model_of("y ~ x", DATA.assign(y=0, t=0, x=DATA["x0"]), likelihood="logistic", trials="t")
