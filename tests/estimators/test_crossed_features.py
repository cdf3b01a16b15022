"""Modes and slow directions that arise only where features meet, against answers that use no chain."""

from functools import cache
from math import lgamma

import numpy as np
import pandas as pd
import pytest

import chibhs
from chibhs.estimators import collapsed
from chibhs.numerics.importance import lower_bound
from chibhs.sampling.modes import survey
from chibhs.sampling.modes.bound import surveyed_bound
from chibhs.sampling.problem import Problem
from tests.oracles.adaptive import averaged, solve
from tests.oracles.crossed import crossed
from tests.oracles.latent import Latent
from tests.support import assert_within_error, model_of

pytestmark = pytest.mark.slow

METHODS = ["chib", "bridge"]
DATES = "y ~ start + stop + (1 | g)"
ORDER = " < ".join(f"f[{letter}]" for letter in "abcdefghi")


def dates(likelihood):
    """Each level has a start and a stop. Their difference has an effect, which the levels' own effects can mimic."""
    rng, level = np.random.default_rng(0), np.arange(120) % 30
    start, length = rng.uniform(0, 3000, 30)[level], rng.normal(10, 1, 30)[level]
    eta = 0.8 * (length - 10)
    y = rng.poisson(np.exp(3 + eta)) if likelihood in ("poisson", "negbin") else 4 * eta + rng.standard_t(5, 120)
    return DATES, pd.DataFrame({"y": y, "start": start, "stop": start + length, "g": level}), {"likelihood": likelihood}


def outlying_level():
    """Student-t either ignores the two rows of level 0, or follows them with a large group scale."""
    rng, level = np.random.default_rng(0), np.append([0, 0], 1 + np.arange(48) % 12)
    x = rng.normal(size=50)
    data = pd.DataFrame({"y": x + rng.standard_t(5, 50) + 60 * (level == 0), "x": x, "g": level})
    return "y ~ x + (1 | g)", data, {"likelihood": "student_t"}


def missing_code(code, heaviest=1.0):
    """Level 0 has one row, which holds a code. With so few levels, following it is cheaper than ignoring it."""
    rng, level = np.random.default_rng(0), np.append(0, 1 + np.arange(47) % 3)
    x, w = rng.normal(size=48), np.where(np.arange(48) < 45, 1.0, heaviest)
    y = np.where(level == 0, code, x + rng.standard_t(5, 48) / np.sqrt(w))
    data = pd.DataFrame({"y": y, "x": x, "g": level, "w": w})
    return "y ~ x + (1 | g)", data, {"likelihood": "student_t"} | ({"weights": "w"} if heaviest > 1 else {})


def effect_for_each_row(likelihood):
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    eta = x + rng.normal(0, 0.7, 80)
    y = rng.poisson(np.exp(2 + eta)) if likelihood == "negbin" else 1 * (rng.logistic(size=80) < eta)
    return "y ~ x + (1 | g)", pd.DataFrame({"y": y, "x": x, "g": range(80)}), {"likelihood": likelihood}


def wide_weights():
    rng = np.random.default_rng(0)
    (a, b), w = rng.normal(size=(2, 60)), rng.permutation(np.geomspace(1e-4, 1e4, 60))
    data = pd.DataFrame({"y": a + rng.standard_t(5, 60) / np.sqrt(w), "a": a, "b": b, "w": w})
    return "y ~ a + b", data, {"likelihood": "student_t", "weights": "w"}


def nine_levels(slope, likelihood="gaussian"):
    rng, level = np.random.default_rng(0), np.arange(72) % 9
    y = rng.poisson(np.exp(2 + slope * level / 4)) if likelihood == "poisson" else slope * level + rng.normal(size=72)
    data = pd.DataFrame({"y": y, "f": np.array(list("abcdefghi"))[level]})
    return f"y ~ f where {ORDER}", data, {"likelihood": likelihood}


CASES = {
    "dates, Student-t": dates("student_t"),
    "dates, Poisson": dates("poisson"),
    "dates, negative binomial": dates("negbin"),
    "an outlying level": outlying_level(),
    "a code in a level of one row": missing_code(999_999),
    "a code in a level of one light row": missing_code(99_999, heaviest=1e8),
    "an effect for each binary row": effect_for_each_row("logistic"),
    "an effect for each count": effect_for_each_row("negbin"),
    "weights that span 1e8": wide_weights(),
    "an order of nine levels": nine_levels(0.3),
    "a contradicted order": nine_levels(-0.5),
    "a contradicted order of counts": nine_levels(-0.5, "poisson"),
}


@cache
def known(name, formula=None):
    own, data, options = CASES[name]
    answer = solve(Latent(formula or own, data, rows=[0], **options))
    assert answer.trusted
    return answer


def assert_mean(found, moment, draws):
    assert abs(found - moment.mean) < 4 * np.hypot(moment.se, moment.sd / np.sqrt(draws))


@pytest.mark.parametrize("name", CASES)
def test_each_method_is_right_and_knows_it(name):
    formula, data, options = CASES[name]
    for method in ("auto", *METHODS):
        found = chibhs.evidence(formula, data, method=method, seed=1, **options)
        assert_within_error(found, known(name).log_evidence, known(name).se)


@pytest.mark.parametrize("index", range(8))
def test_the_first_designs_of_the_study(index):
    case = crossed(index)
    found, answer = chibhs.evidence(case.formula, case.data, seed=index, **case.options), case.answer()
    assert_within_error(found, answer.log_evidence, answer.se)


@pytest.mark.parametrize("name", ["dates, Student-t", "dates, Poisson", "an outlying level"])
def test_a_fit_and_its_predictions_weigh_the_modes(name):
    formula, data, options = CASES[name]
    found = chibhs.fit(formula, data, seed=1, **options)
    summary = found.summary().rename({"Intercept": "intercept"})
    assert found.reliable, found.warnings
    for term, moment in known(name).coefficients.items():
        assert_mean(summary.at[term, "mean"], moment, summary.at[term, "ess"])
    assert_mean(found.predict(data[:1])["mean"].item(), known(name).predictions[0], summary["ess"].min())


@pytest.mark.parametrize("strategy", ["enumeration", "chain"])
def test_a_search_finds_the_pair_that_the_group_effects_hide(strategy):
    formula, data, options = CASES[name := "dates, Student-t"]
    answers = [known(name, f"y ~ {terms} + (1 | g)") for terms in ("1", "start", "stop", "start + stop")]
    odds = np.exp([answer.log_evidence - answers[-1].log_evidence for answer in answers])
    found = chibhs.search(formula, data, strategy=strategy, model_prior="uniform", jobs=1, seed=1, **options)
    assert found.reliable, found.warnings
    for term, holds in (("start", [1, 3]), ("stop", [2, 3])):
        assert abs(found.inclusion[term] - odds[holds].sum() / odds.sum()) < 4 * found.inclusion_se[term] + 0.002
        # Below 100 effective draws, an average is marked unreliable.
        assert_mean(found.coefficients.at[term, "mean"], averaged(answers)[0][term], 100)


def far_levels(formula, method, of_g, of_h=1.0):
    rng, rows = np.random.default_rng(0), np.arange(60)
    x, noise, g, h = *rng.normal(size=(2, 60)), rows % 6, rows // 12
    y = x + noise + of_g * rng.normal(size=6)[g] + of_h * rng.normal(size=5)[h]
    return chibhs.evidence(formula, pd.DataFrame({"y": y, "x": x, "g": g, "h": h}), prior="g", method=method, seed=1)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize("groups", ["(1 | g)", "(x || g)", "(1 | g) + (1 | h)"])
@pytest.mark.parametrize("size", [3e5, 1e9])
def test_group_effects_that_dwarf_the_noise(groups, size, method):
    """Effects k times as large cost k for each of five contrasts, and k for the half-Cauchy's tail."""
    near, far = far_levels(f"y ~ x + {groups}", "auto", 1e3), far_levels(f"y ~ x + {groups}", method, size)
    assert_within_error(far, near.log_evidence - 6 * np.log(size / 1e3), np.hypot(near.se, 1e-3))


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_two_such_group_terms_are_right_up_to_a_limit_and_refused_past_it(method):
    formula = "y ~ x + (1 | g) + (1 | h)"
    near, far = far_levels(formula, "auto", 1e3, 1e3), far_levels(formula, method, 2e5, 2e5)
    assert_within_error(far, near.log_evidence - (6 + 5) * np.log(200), np.hypot(near.se, 1e-3))
    with pytest.raises(chibhs.ModelError, match="group effects fit the response"):
        far_levels(formula, method, 1e8, 1e8)


def test_an_order_of_exchangeable_levels_has_its_prior_probability_by_symmetry():
    formula, data, _ = CASES["an order of nine levels"]
    region = chibhs.evidence(formula, data, method="chib", seed=1).ordinates.iloc[-1]
    assert (region["block"], region["log_density"], region["se"]) == ("region", pytest.approx(lgamma(10)), 0)


@pytest.mark.parametrize("name", [name for name, (formula, *_) in CASES.items() if "where" not in formula])
def test_the_bound_lies_below_the_evidence(name):
    formula, data, options = CASES[name]
    bound = surveyed_bound(np.random.default_rng(1), Problem(model_of(formula, data, **options)))
    assert -np.inf < bound < known(name).log_evidence


def test_the_bound_holds_however_skewed_the_weights():
    rng = np.random.default_rng(1)
    assert max(lower_bound(rng.normal(-(sd**2) / 2, sd, 64)) for sd in np.geomspace(0.1, 10, 2000)) < 0


@pytest.mark.parametrize("method", METHODS)
def test_chains_that_the_group_effects_hold_fall_below_the_bound(method, monkeypatch):
    """Both methods agree on the wrong answer, so `verify` alone would pass it."""
    monkeypatch.setattr(survey, "_lacking", lambda *arguments: [])
    monkeypatch.setattr(survey, "select_signals", lambda *arguments: survey.Selection([], [], np.zeros(2), 1.0))
    formula, data, options = CASES[name := "dates, Student-t"]
    with pytest.warns(chibhs.UnreliableWarning, match="below a lower bound"):
        found = chibhs.evidence(formula, data, method=method, verify=True, seed=1, **options)
    assert not found.reliable
    assert found.log_evidence < known(name).log_evidence - 3


def test_verification_holds_a_cubature_to_the_bound(monkeypatch):
    right = collapsed._ScalePosterior._log_density
    monkeypatch.setattr(collapsed._ScalePosterior, "_log_density", lambda *arguments: right(*arguments) - 5)
    with pytest.warns(chibhs.UnreliableWarning, match="below a lower bound"):
        assert not chibhs.evidence(*dates("gaussian")[:2], method="qmc", verify=True, seed=1).reliable
