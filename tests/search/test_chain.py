"""The chain against enumeration, which shares none of its moves."""

import numpy as np
import pandas as pd
import pytest

import chibhs
from chibhs.numerics import budget
from chibhs.selection.search.chain import jumps
from tests.oracles.paired import paired_design
from tests.support import simulate

pytestmark = pytest.mark.slow

CONTINUOUS = simulate(40, [0.5, 0.0, 0.3], correlation=0.7).assign(f=list("abcb") * 10)
BINARY, COUNTS = simulate(50, [1.0, 0.0, 0.5], "binary"), simulate(30, [0.4, 0.0, 0.2], "count")


def both(formula, data, **options):
    settings = {"seed": 1, "jobs": 1, "top": 1, "target_inclusion_se": 0.01} | options
    return [chibhs.search(formula, data, strategy=strategy, **settings) for strategy in ("enumeration", "chain")]


def largest_z(exact, chain):
    assert exact.reliable, exact.warnings
    assert chain.reliable, chain.warnings
    return (np.abs(chain.inclusion - exact.inclusion) / (np.hypot(chain.inclusion_se, exact.inclusion_se) + 1e-9)).max()


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("y ~ .", CONTINUOUS, {}),
        ("y ~ x0 * f + x2", CONTINUOUS, {"prior": "horseshoe+", "max_terms": 3}),
        ("y ~ x0 * f + x2", CONTINUOUS, {"prior": "zellner_siow", "model_prior": "uniform"}),
        ("y ~ .", CONTINUOUS, {"prior": "ridge", "always": "x1", "model_prior": "bernoulli(0.3)"}),
        ("y ~ . - f", CONTINUOUS, {"prior": "normal(mean=1, sd=2)"}),
        ("y ~ . - f", CONTINUOUS, {"prior": "lasso", "likelihood": "student_t", "intercept": "normal(sd=3)"}),
        ("y ~ .", BINARY, {"likelihood": "logistic"}),
        ("y ~ .", COUNTS, {"likelihood": "poisson"}),
        ("y ~ x0 + x2", COUNTS, {"likelihood": "negbin", "prior": "lasso"}),
    ],
    ids=lambda value: (
        value if isinstance(value, str) else "-".join(map(str, value.values())) if isinstance(value, dict) else ""
    ),
)
def test_the_chain_agrees_with_enumeration(formula, data, options):
    exact, chain = both(formula, data, **options)
    assert (exact.strategy, chain.strategy) == ("enumeration", "chain")
    assert largest_z(exact, chain) < 4


@pytest.mark.parametrize("prior", ["horseshoe(tau=1e-4)", "horseshoe(scale=1e-4)"])
def test_borderline_signals_under_a_tiny_tau(prior):
    columns, y = paired_design(100, 4, 1, signals=[12, 5, 4.5])
    data = pd.DataFrame(columns).add_prefix("x").assign(y=y)
    exact, chain = both("y ~ .", data, prior=prior, target_inclusion_se=0.005)
    assert largest_z(exact, chain) < 4
    assert (chain.inclusion_se > 0).all()


def test_a_wrong_move_would_be_seen(monkeypatch):
    right = jumps.Resize.__call__

    def biased(self, rng, step):
        moved, log_ratio = right(self, rng, step)
        return moved, log_ratio + 0.5 * (moved.state.included.sum(axis=1) - step.state.included.sum(axis=1))

    monkeypatch.setattr(jumps.Resize, "__call__", biased)
    assert largest_z(*both("y ~ .", CONTINUOUS, prior="ridge")) > 4


def test_several_scans_and_groups_of_chains():
    """There are more columns than one scan takes, and the chains' models differ greatly in size."""
    rng = np.random.default_rng(0)
    factors = {name: rng.permutation(200) % levels for name, levels in {"f": 50, "g": 45, "h": 40}.items()}
    data = simulate(200, [0.2, 0.0]).assign(**{name: codes.astype(str) for name, codes in factors.items()})
    assert largest_z(*both("y ~ .", data, prior="ridge(tau=0.5)", target_inclusion_se=0.02)) < 4


def test_near_copies_trade_places():
    data = simulate(200, [1.0, 0.0, 0.0, 0.0])
    data["x1"] = data["x0"] + 0.01 * data["x3"]
    assert largest_z(*both("y ~ x0 + x1 + x2", data, prior="g(g=1e8)")) < 4


def test_a_model_too_rare_to_count_gets_its_probability_from_pulled_runs():
    exact, chain = both("y ~ .", simulate(40, np.full(18, 0.1)), prior="g(g=2)", model_prior="uniform")
    known, found = (result.to_frame().iloc[0] for result in (exact, chain))
    expected = known["probability"] * np.exp(found["log_evidence"] - known["log_evidence"])
    assert abs(found["probability"] - expected) < 4 * found["probability_se"] < expected
    assert "no model was visited often" in chain.notes[-1]


def test_a_large_space_takes_the_chain_and_finds_the_signals():
    data = simulate(80, np.append([1.5, -1.5], np.zeros(38)))
    found = chibhs.search("y ~ .", data, prior="g", top=3, target_inclusion_se=0.02, seed=1)
    assert (found.strategy, found.median_model) == ("chain", "y ~ x0 + x1")
    assert found.to_frame().loc[0, "formula"] == "y ~ x0 + x1"


def test_a_chain_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(budget, "WORK_CAP", 0.01)
    found = chibhs.search("y ~ .", simulate(20, np.zeros(40)), prior="ridge", top=1, jobs=1, seed=1)
    assert not found.reliable
    assert any("cap on work" in warning for warning in found.warnings)
