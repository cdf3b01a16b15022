"""Infinite evidences of group terms, flat terms and Cauchy priors, each beside a finite neighbour.

With an exact fit of rank r, the integrand in a group scale s is s^(n - r) times its prior, whose tail has the power 1
for a half-Cauchy and 2 x shape for an inverse gamma. With separation it is s^f, for f flat coefficients left free.
"""

import numpy as np
import pandas as pd
import pytest

import chibhs
from tests.designs.study import check, describe
from tests.support import model_of

RNG = np.random.default_rng(0)
G, H = np.repeat(np.arange(6), 4), np.tile(np.arange(4), 6)
X, Z, NOISE, BY_G, BY_H = *RNG.normal(size=(3, 24)), RNG.normal(size=6)[G], RNG.normal(size=4)[H]
TABLE = pd.DataFrame({"g": G, "h": H, "id": np.arange(24), "x": X, "z": Z, "w": RNG.lognormal(size=24)}).assign(
    f=np.array(list("abcdef"))[G], c=np.array(list("abcd"))[H], nearly_id=np.maximum(np.arange(24), 1)
)
FLAT_X, CAUCHY = {"term_priors": {"x": "flat"}}, {"intercept": "cauchy(scale=1)"}
LOGISTIC, POISSON, STUDENT = ({"likelihood": name} for name in ("logistic", "poisson", "student_t"))
FLAT = {"intercept": "flat"}


def shape(value):
    return {"groups": f"inverse_gamma(shape={value}, scale=1)"}


def spoilt(values, count):
    """With other values in so many rows, each of another level."""
    return values + NOISE * ((H == 0) & (count > G))


def cases(*rows):
    return pytest.mark.parametrize(
        ("formula", "y", "options"), rows, ids=[f"{formula} {describe(options)}" for formula, _, options in rows]
    )


@cases(
    ("y ~ (1 | g)", BY_G, {}),
    ("y ~ (1 | g)", BY_G, {"prior": "jzs", "weights": "w", "noise": "half_cauchy(1)"}),
    ("y ~ (1 | g)", BY_G, shape(9)),
    ("y ~ x + (1 | g)", BY_G + X, {}),
    ("y ~ (0 + x | g)", 3 + BY_G * X, {}),
    ("y ~ (c || g)", BY_G, {}),
    ("y ~ (1 | g) + (1 | h)", BY_G + BY_H, {}),
    ("y ~ x + (1 | g) + (1 | h) + (1 | id)", BY_G + BY_H + X, {}),
    ("y ~ (1 | nearly_id)", NOISE[TABLE["nearly_id"]], {}),
    ("y ~ x + z", X, FLAT_X | {"prior": "g"}),
    ("y ~ f", BY_G, {"prior": "jzs"}),
    ("y ~ x", X, {"prior": "hyper_g_n"}),
    ("y ~ x", X, {"prior": "ridge(tau=1)", "term_priors": {"x": "cauchy(scale=1)"}}),
    ("y ~ f * c", NOISE, {"term_priors": {"f": "flat", "c": "flat", "f:c": "normal(sd=1)"}}),
    ("y ~ 1", 2 + 0 * X, CAUCHY),
    ("y ~ 0", 0 * X, {}),
    ("y ~ 0", spoilt(0 * X, 4), STUDENT),
    ("y ~ 1", spoilt(0 * X, 4), STUDENT | CAUCHY),
    ("y ~ (1 | g)", spoilt(BY_G, 2), STUDENT),
    ("y ~ f", spoilt(BY_G, 2), STUDENT),
    ("y ~ f", spoilt(BY_G, 3), STUDENT | {"term_priors": {"f": "flat"}}),
)
def test_noise_that_can_vanish_is_refused_and_the_remedy_works(formula, y, options):
    with pytest.raises(chibhs.ModelError, match=r"infinite: .*inverse_gamma"):
        model_of(formula, TABLE.assign(y=y), **options)
    remedy = options | {"noise": "inverse_gamma(1, 1)", "prior": "ridge"}
    assert model_of(formula, TABLE.assign(y=y), **remedy).noise == chibhs.InverseGamma(1, 1)


@cases(
    ("y ~ x", X > 0, LOGISTIC | FLAT_X | {"standardize": "none", "intercept": "flat"}),
    ("y ~ x", X.mean() < X, LOGISTIC | FLAT_X),
    ("y ~ x", X > 0.5, LOGISTIC | FLAT_X | CAUCHY),
    ("y ~ x + z", Z + X > 0, LOGISTIC | FLAT_X | CAUCHY),
    ("y ~ x + z", Z.mean() < Z, LOGISTIC | FLAT_X),
    ("y ~ x", 0 * G, POISSON | FLAT_X | CAUCHY),
    ("y ~ f", (G > 0) * (1 + H), POISSON | FLAT | {"term_priors": {"f": "flat"}}),
    ("y ~ x + z", 3 * (Z.max() == Z), POISSON | FLAT | FLAT_X),
    ("y ~ (1 | g)", G % 2, LOGISTIC | FLAT),
    ("y ~ (1 | id)", NOISE > 0, LOGISTIC | FLAT | {"prior": "jzs"}),
    ("y ~ x + (1 | g)", G % 2, LOGISTIC | FLAT | FLAT_X | shape(1)),
    ("y ~ (1 | g) + (1 | h)", BY_G + BY_H > 0, LOGISTIC | FLAT | shape(0.25)),
)
def test_flat_coefficients_that_can_grow_are_refused_and_the_remedy_works(formula, y, options):
    data = TABLE.assign(y=np.asarray(y, dtype=int))
    with pytest.raises(chibhs.ModelError, match=r"infinite: .*flat"):
        model_of(formula, data, **options)
    assert model_of(formula, data, **options | {"intercept": None, "term_priors": None}).intercept.proper


def test_dependent_flat_terms_are_refused():
    with pytest.raises(chibhs.ModelError, match=r"infinite: .*linearly dependent"):
        model_of("y ~ x + z", TABLE.assign(y=NOISE, z=2 * X + 1), term_priors={"x": "flat", "z": "flat"})


@cases(
    ("y ~ (1 | id)", NOISE, {}),
    ("y ~ x + (c || g) + (1 | h)", NOISE, {}),
    ("y ~ (1 | g)", BY_G, shape(9.5)),
    ("y ~ (1 | g) + (1 | h)", BY_G + BY_H, shape(4)),
    ("y ~ (1 | g) + (1 | h)", BY_G + BY_H + 1e-4 * NOISE, {}),
    ("y ~ (1 | nearly_id)", NOISE[TABLE["nearly_id"]], shape(1)),
    ("y ~ (1 | nearly_id)", NOISE[TABLE["nearly_id"]], {"noise": "half_cauchy(1)"}),
    ("y ~ x + (1 | g)", BY_G + X, {"prior": "g"}),
    ("y ~ f * c", NOISE, {"prior": "jzs"}),
    ("y ~ f * c", NOISE, {"prior": "normal(sd=1)"} | CAUCHY),
    ("y ~ 0", 2 + 0 * X, {}),
    ("y ~ 0", spoilt(0 * X, 5), STUDENT),
    ("y ~ 1", spoilt(2 + 0 * X, 4), STUDENT | CAUCHY),
    ("y ~ (1 | g)", spoilt(BY_G, 3), STUDENT),
    ("y ~ (1 | id)", NOISE, STUDENT),
    ("y ~ f", spoilt(BY_G, 3), STUDENT),
    ("y ~ x", 1 * (X > 0.5), LOGISTIC | FLAT_X),
    ("y ~ x", 1 * (X > 0.5), LOGISTIC | CAUCHY | {"prior": "jzs"}),
    ("y ~ x", 0 * G, POISSON | FLAT_X),
    ("y ~ z", 3 * (Z.max() == Z), POISSON | FLAT),
    ("y ~ (1 | g)", G % 2, LOGISTIC),
    ("y ~ (1 | g)", G % 2, LOGISTIC | FLAT | shape(1)),
    ("y ~ (1 | g)", (G % 2) | (TABLE["id"] == 0), LOGISTIC | FLAT),
    ("y ~ (1 | g) + (1 | h)", 1 * (BY_G + BY_H > 0), LOGISTIC | FLAT),
)
def test_the_finite_neighbours_are_not_refused(formula, y, options):
    assert model_of(formula, TABLE.assign(y=y), **options).design.n == len(TABLE)


@pytest.mark.slow
@cases(("y ~ (1 | id)", NOISE, {"prior": "jzs"}), ("y ~ (1 | nearly_id)", NOISE[TABLE["nearly_id"]], shape(2)))
def test_a_finite_exact_fit_has_the_right_evidence(formula, y, options):
    check(formula, TABLE.assign(y=y), **options)
