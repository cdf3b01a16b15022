"""What the evidence of correlated effects must not depend on, and its limits and those of the slab."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chibhs
from tests.support import assert_within_error, simulate


@cache
def trials(seed):
    """Unbalanced, with effects so strongly correlated that | and || differ."""
    rng = np.random.default_rng(seed)
    g, h, f, x = rng.integers(12, size=150), rng.integers(5, size=150), rng.integers(3, size=150), rng.normal(size=150)
    shared = rng.normal(size=12)[g]
    eta = shared * (1 + 0.7 * x + 0.6 * (f == 0)) + 0.5 * rng.normal(size=5)[h] * (1 - x)
    columns = {"g": g, "h": h, "f": np.array(list("abc"))[f], "x": x}
    return pd.DataFrame(columns).assign(y=eta + rng.normal(size=150), won=rng.logistic(size=150) < eta)


def evidence(formula, data, **options):
    return chibhs.evidence(formula, data, target_se=0.03, seed=1, jobs=1, **options)


@cache
def maximal():
    return evidence("y ~ x + (x + f | g) + (x | h)", trials(0))


@pytest.mark.slow
@settings(max_examples=6)
@given(st.permutations(["1", "x", "f"]), st.permutations("abc"), st.permutations(range(12)), st.booleans())
def test_the_order_of_effects_levels_and_brackets(effects, labels, subjects, is_swapped):
    data = trials(0)
    data = data.assign(f=data["f"].map(dict(zip("abc", labels, strict=True))), g=np.array(subjects)[data["g"]])
    brackets = [f"({' + '.join(effects)} | g)", "(x | h)"][:: -1 if is_swapped else 1]
    assert_within_error(evidence(f"y ~ x + {' + '.join(brackets)}", data), maximal().log_evidence, maximal().se)


@pytest.mark.slow
@pytest.mark.parametrize(("response", "likelihood"), [("y", "gaussian"), ("won", "logistic")])
@settings(max_examples=3)
@given(st.integers(0, 50), st.floats(5, 14))
def test_a_large_eta_makes_the_effects_independent(response, likelihood, seed, power):
    data = trials(seed)
    independent = evidence(f"{response} ~ x + (x + f || g)", data, likelihood=likelihood)
    found = evidence(f"{response} ~ x + (x + f | g)", data, likelihood=likelihood, correlation=chibhs.LKJ(10**power))
    assert_within_error(found, independent.log_evidence, independent.se)


def test_a_moderate_eta_does_not():
    assert maximal().log_evidence > evidence("y ~ x + (x + f || g) + (x || h)", trials(0)).log_evidence + 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["chib", "bridge"])
@pytest.mark.parametrize(("kind", "likelihood"), [("continuous", "gaussian"), ("count", "poisson")])
@settings(max_examples=2)
@given(st.integers(0, 50), st.floats(3, 12))
def test_a_wide_slab_leaves_the_horseshoe(kind, likelihood, method, seed, power):
    data = simulate(50, [1.0, 0, 0.3, 0], kind, seed)
    plain = evidence("y ~ .", data, likelihood=likelihood, method=method)
    prior = chibhs.RegularizedHorseshoe(slab_scale=10**power)
    found = evidence("y ~ .", data, prior=prior, likelihood=likelihood, method=method)
    assert_within_error(found, plain.log_evidence, plain.se)


@pytest.mark.parametrize("method", ["chib", "bridge"])
def test_a_narrow_slab_of_known_width_is_a_ridge(method):
    data = simulate(50, [1.0, 0, 0.3, 0])
    prior = "regularized_horseshoe(scale=1e9, slab_scale=0.2, slab_df=1e9)"
    ridge = evidence("y ~ .", data, prior="ridge(tau=0.2)", standardize="sd")
    assert_within_error(evidence("y ~ .", data, prior=prior, method=method), ridge.log_evidence)


SEPARATED = simulate(30, [1, 0], seed=3).assign(y=lambda data: data["x0"] > 0)


def test_a_slow_fit_of_separated_data_names_the_slab():
    with pytest.warns(chibhs.UnreliableWarning):
        plain, with_slab = [
            chibhs.fit("y ~ .", SEPARATED, likelihood="logistic", prior=prior, draws=80, seed=1)
            for prior in ("horseshoe", "regularized_horseshoe")
        ]
    assert "regularized_horseshoe" in plain.warnings[-1]
    assert "separate" not in " ".join(with_slab.warnings)


def test_the_slab_makes_a_flat_intercept_finite_under_separation():
    with pytest.raises(chibhs.ModelError, match=r"infinite.*regularized_horseshoe"):
        chibhs.evidence("y ~ .", SEPARATED, likelihood="logistic", intercept="flat")
    options = {"likelihood": "logistic", "prior": "regularized_horseshoe"}
    wide = evidence("y ~ .", SEPARATED, intercept="normal(sd=1000)", **options)
    expected = wide.log_evidence + np.log(1000 * np.sqrt(2 * np.pi))
    assert_within_error(evidence("y ~ .", SEPARATED, intercept="flat", **options), expected, wide.se)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["enumeration", "chain"])
@pytest.mark.parametrize(("kind", "likelihood"), [("continuous", "gaussian"), ("binary", "logistic")])
def test_a_search_under_a_narrow_slab_agrees_with_its_table(kind, likelihood, strategy):
    data, formulas = simulate(60, [1.5, 0.4], kind), ["y ~ 1", "y ~ x0", "y ~ x1", "y ~ x0 + x1"]
    options = {"prior": "regularized_horseshoe(slab_scale=0.3, slab_df=20)", "likelihood": likelihood}
    alone = [evidence(formula, data, **options) for formula in formulas]
    weights = np.exp([each.log_evidence - alone[-1].log_evidence for each in alone])
    expected = weights[2:].sum() / weights.sum()
    expected_se = expected * (1 - expected) * np.hypot(alone[1].se, alone[3].se)
    found = chibhs.search("y ~ .", data, strategy=strategy, model_prior="uniform", top=1, seed=1, jobs=1, **options)
    probability, se = found.terms.loc["x1", ["probability", "se"]]
    assert abs(probability - expected) < 4 * np.hypot(se, expected_se)
