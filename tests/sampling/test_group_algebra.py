"""The sparse elimination of the group effects, against one dense matrix of every column."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from chibhs.model.levels import left_by
from chibhs.sampling.algebra import group_products
from chibhs.sampling.problem import Problem
from tests.support import model_of

CHAINS, ROWS = 3, 120
RNG = np.random.default_rng(0)
UNBALANCED = pd.DataFrame(
    {"g": RNG.integers(30, size=ROWS), "h": RNG.integers(7, size=ROWS), "k": RNG.integers(3, size=ROWS)}
).assign(f=RNG.choice(list("abc"), ROWS), x=RNG.normal(size=ROWS), w=RNG.lognormal(size=ROWS), y=RNG.normal(size=ROWS))
BALANCED = UNBALANCED.assign(g=np.arange(ROWS) // 6, h=np.arange(ROWS) % 6, f=list("aabbcc") * 20)
DESIGNS = {
    "one factor": ("y ~ x + (1 | g)", UNBALANCED, {}),
    "no slopes": ("y ~ (1 | h) + (1 | g)", UNBALANCED, {}),
    "nested": ("y ~ x + (1 | k/h)", UNBALANCED, {"weights": "w"}),
    "crossed slopes": ("y ~ x + f + (x || h) + (f || g) + (1 | k)", UNBALANCED, {"weights": "w"}),
    "alike levels": ("y ~ x + f + (f || g) + (1 | h)", BALANCED, {}),
    "some alike levels": ("y ~ f + (1 | g) + (1 | h)", BALANCED.iloc[8:], {}),
}


def dense_effects(terms):
    parts = [np.eye(term.grouping.size)[term.grouping.codes][:, :, None] * term.columns[:, None] for term in terms]
    return np.hstack([part.reshape(len(part), -1) for part in parts])


class Both:
    """The package's conditional, and the dense `precision`, `mean` and least `squares` of the same law."""

    def __init__(self, name, is_shared=True, log_sd=0.0):
        rng, (formula, data, options) = np.random.default_rng(1), DESIGNS[name]
        problem = self.problem = Problem(model_of(formula, data, "ridge", **options))
        design = problem.model.design
        response, weights = rng.normal(size=(CHAINS, design.n)), rng.lognormal(size=(CHAINS, design.n))
        if is_shared:
            response, weights = response[[0] * CHAINS], np.ones(weights.shape)
        self.quadratic = problem.fixed_quadratic(response[0]) if is_shared else problem.quadratic(response, weights)
        variance = rng.lognormal(2 * log_sd, 1.5, (CHAINS, len(design.groups)))
        self.state = problem.blank_state(CHAINS).replace(**problem.group_scales.unpacked(variance))
        self.own = np.column_stack([rng.lognormal(size=(CHAINS, design.p)), np.zeros(CHAINS)])
        self.law = problem.condition(self.quadratic, self.state, self.own)

        columns = design.weighted(np.column_stack([dense_effects(design.groups), design.matrix, np.ones(design.n)]))
        of_effects = np.repeat(1 / variance, [term.width for term in design.groups], axis=1)
        penalties = np.sqrt(np.hstack([of_effects, self.own]))[:, None] * np.eye(columns.shape[1])
        stacked = np.concatenate([np.sqrt(weights)[..., None] * columns, penalties], axis=1)
        target = np.hstack([np.sqrt(weights) * response, np.zeros(penalties.shape[:2])])
        self.precision, self.mean = stacked.mT @ stacked, np.vecdot(np.linalg.pinv(stacked), target[:, None])
        self.squares = ((target - np.vecdot(stacked, self.mean[:, None])) ** 2).sum(axis=1)
        diagonal = np.abs(np.linalg.qr(stacked, mode="r").diagonal(0, 1, 2))
        self.half_log_determinant = np.log(diagonal).sum(axis=1) - np.log(of_effects).sum(axis=1) / 2

    def draw(self, noise, sd=1.0):
        return self.law.draw(noise, np.full(CHAINS, sd), np.zeros(0))


@pytest.fixture(params=["filled", "sparse"])
def _either_form(request, monkeypatch):
    monkeypatch.setattr(group_products, "is_worth_filling", lambda cells, nonzero: request.param == "filled")


@pytest.mark.usefixtures("_either_form")
@pytest.mark.parametrize("is_shared", [True, False], ids=["shared", "weighted by chain"])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_conditional_is_the_dense_one(name, is_shared):
    both = Both(name, is_shared)
    assert_allclose(both.law.squares, both.squares, rtol=1e-10)
    assert_allclose(both.law.half_log_determinant, both.half_log_determinant, rtol=1e-10)
    assert_allclose(both.draw(None), both.mean, atol=1e-9)

    size = both.mean.shape[1]
    root = np.stack([both.draw(np.tile(unit, (CHAINS, 1)), sd=2.0) - both.mean for unit in np.eye(size)], axis=2)
    assert_allclose(root @ root.mT, 4 * np.linalg.inv(both.precision), atol=1e-8)
    noise = RNG.normal(size=(CHAINS, size))
    assert_allclose(both.law.noise_of(RNG, linear := both.draw(noise, sd=2.0), np.full(CHAINS, 2.0)), noise, atol=1e-8)

    means, inverses = both.law.of_levels(linear)
    places = both.problem.group_columns.order[: means[0].size].reshape(means.shape[1:])
    covariances = np.linalg.inv(both.precision[:, places[:, :, None], places[:, None]])
    pulls = np.vecdot(both.precision, (linear - both.mean)[:, None])[:, places]
    assert_allclose(inverses.mT @ inverses, covariances, atol=1e-10)
    assert_allclose(means, linear[:, places] - np.vecdot(covariances, pulls[:, :, None]), atol=1e-8)


def test_alike_levels_are_merged_in_those_designs():
    for name in ("alike levels", "some alike levels"):
        products = Both(name).quadratic.products
        assert products.counts.max() > 1
        assert len(products.merged[0]) < len(products.cross[0])


@pytest.mark.parametrize("log_sd", [-12.0, 7.0])
@pytest.mark.parametrize("name", ["one factor", "crossed slopes", "alike levels"])
def test_extreme_scales_keep_the_digits_of_a_log_evidence(name, log_sd):
    both = Both(name, log_sd=log_sd)
    assert_allclose(both.law.squares, both.squares, rtol=1e-7)
    assert_allclose(both.law.half_log_determinant, both.half_log_determinant, atol=1e-5)


def test_each_chain_keeps_its_own_law_after_a_metropolis_decision():
    first, second = (Both("crossed slopes", log_sd=log_sd) for log_sd in (0.0, 1.0))
    taken = np.array([True, False, True])
    first.law = first.law.adopt(first.problem.condition(first.quadratic, second.state, second.own), taken)
    assert_allclose(first.law.squares, np.where(taken, second.squares, first.squares), rtol=1e-10)
    assert_allclose(first.draw(None), np.where(taken[:, None], second.mean, first.mean), atol=1e-9)


@pytest.mark.parametrize("name", DESIGNS)
def test_what_least_squares_on_the_effects_leaves(name):
    formula, data, _ = DESIGNS[name]
    design = model_of(formula, data).design
    whole, values = np.hstack([dense_effects(design.groups), design.matrix]), data[["y", "w"]].to_numpy()
    expected = values - whole @ np.linalg.lstsq(whole, values)[0]
    assert_allclose(left_by(design.groups, design.matrix, values), expected, atol=1e-3)
    assert_allclose(left_by(design.groups, design.matrix, values - expected), 0, atol=1e-11)


@pytest.mark.parametrize("name", ["crossed slopes", "some alike levels"])
def test_a_sparse_elimination_is_mapped_unless_that_is_too_large(name, monkeypatch):
    monkeypatch.setattr(group_products, "is_worth_filling", lambda cells, nonzero: False)
    mapped = Both(name)
    monkeypatch.setattr(group_products, "_MOST_MAPPED", 0)
    plain = Both(name)
    assert mapped.quadratic.products.schur is not None
    assert plain.quadratic.products.schur is None
    assert_allclose(plain.law.half_log_determinant, mapped.law.half_log_determinant, rtol=1e-12)
    assert_allclose(plain.draw(None), mapped.draw(None), atol=1e-10)
