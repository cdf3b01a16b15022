"""Under a g-prior, dependent columns give what any basis of their span gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth

import chibhs
from tests.data.tables import table
from tests.oracles import gaussian as oracle

DATA = table(45).query("f != 'c' or g != 'v'").assign(y=lambda d: d.y + 0.4 * d.x, total=lambda d: d.x + 50 * d.z)
ORACLES = {
    "g": oracle.g_log_evidence,
    "hyper_g": oracle.hyper_g_log_evidence,
    "zellner_siow": oracle.zellner_siow_log_evidence,
}


def basis_of(formula, data):
    """For a formula with all its margins. An interaction of factors has an indicator for each cell."""
    terms = [term for term in formula.split(" ~ ")[1].split(" + ") if term != "1"]
    cells = data.assign(**{"f:g": data.f + data.g})
    columns = np.hstack([np.zeros((len(data), 1)), *(pd.get_dummies(cells[[t]]).to_numpy(float) for t in terms)])
    return orth(columns - columns.mean(axis=0), rcond=1e-10)


@pytest.mark.parametrize("prior", ORACLES)
@pytest.mark.parametrize("method", ["length", "none"])
@pytest.mark.parametrize("formula", ["y ~ x + total + z + f", "y ~ f + g + f:g + x"])
def test_the_evidence_is_that_of_the_span(formula, method, prior):
    found = chibhs.evidence(formula, DATA, prior=prior, standardize=method)
    assert found.log_evidence == pytest.approx(ORACLES[prior](basis_of(formula, DATA), DATA.y.to_numpy()), abs=1e-6)
    assert sum("linearly dependent" in note for note in found.notes) == 1


def test_more_columns_than_rows_may_have_a_low_rank():
    few = DATA[:6].assign(**{f"c{k}": DATA.x[:6] + k * DATA.z[:6] for k in range(8)})
    wide = f"y ~ {' + '.join(few.columns[-8:])}"
    expected = oracle.g_log_evidence(basis_of("y ~ x + z", few), few.y.to_numpy())
    assert chibhs.evidence(wide, few, prior="g").log_evidence == pytest.approx(expected, abs=1e-8)
    found = chibhs.search(wide, few, prior="g", top=256, seed=1).to_frame()
    assert_allclose(found["log_evidence"][found["formula"].str.contains("+", regex=False)], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("rest", "options"),
    [("", {"weights": "x"}), (" + (1 | f)", {}), ("", {"term_priors": {"x": "flat"}}), (" + f", {"prior": "jzs"})],
)
def test_a_determined_column_changes_no_evidence_beside_other_options(rest, options):
    formulas = [f"y ~ x + z{rest}", f"y ~ x + z + total{rest}"]
    one, two = chibhs.compare(formulas, DATA, **{"prior": "zellner_siow"} | options).to_frame()["log_evidence"]
    assert one == pytest.approx(two, abs=1e-5)


@pytest.mark.parametrize("prior", ["g", "zellner_siow"])
def test_a_search_gives_each_subset_its_own_rank(prior):
    found = chibhs.search("y ~ x + z + total + f*g", DATA, prior=prior, top=100, seed=1).to_frame()
    assert len(found) == 40
    for formula, log_evidence in zip(found["formula"], found["log_evidence"], strict=True):
        if (basis := basis_of(formula, DATA)).size:
            assert log_evidence == pytest.approx(ORACLES[prior](basis, DATA.y.to_numpy()), abs=1e-5), formula


@pytest.mark.parametrize("call", ["fit", "search"])
def test_draws_have_the_moments_of_the_fitted_values(call):
    formula, y, n, count = "y ~ x + z + total", DATA.y.to_numpy(), len(DATA), 4000
    basis = basis_of(formula, DATA)
    fitted = 0.75 * basis @ (y @ basis)
    variance = (n * y.var() - fitted @ y) / (n - 3)
    spread = np.sqrt(variance * (1 / n + 0.75 * np.sum(basis**2, axis=1)))
    if call == "search":
        found = chibhs.search(formula, DATA, prior="g(g=3)", always=["x", "z"], seed=1).predict(DATA)["mean"]
    else:
        fit = chibhs.fit(formula, DATA, prior="g(g=3)", seed=1, draws=count)
        found, beta = fit.predict(DATA)["mean"], fit.draws["beta"]
        slope = beta[:, 0] + beta[:, 2]
        columns = DATA[["x", "z"]].to_numpy() - DATA[["x", "z"]].to_numpy().mean(axis=0)
        expected = np.sqrt(0.75 * variance * np.linalg.inv(columns.T @ columns)[0, 0])
        assert slope.std() == pytest.approx(expected, rel=4 / np.sqrt(2 * count))
    assert (np.abs(found - y.mean() - fitted) < 4 * spread / np.sqrt(count)).all()


@pytest.mark.parametrize("prior", ["g", "jzs"])
def test_a_condition_needs_coefficients_that_are_determined(prior):
    with pytest.raises(chibhs.ModelError, match=r"undetermined\. Leave out 'total'"):
        chibhs.evidence("y ~ x + z + total where x > 0", DATA, prior=prior)
    one, two = (
        chibhs.evidence(formula, DATA, prior=prior, seed=1)
        for formula in ("y ~ x + z where x > 0", "y ~ x + z + total where x + total > 0")
    )
    assert one.log_evidence == pytest.approx(two.log_evidence, abs=1e-5 + 4 * np.hypot(one.se, two.se))
