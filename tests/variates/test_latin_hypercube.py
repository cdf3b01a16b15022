import numpy as np
import pytest
from scipy import stats

from chibhs.variates.latin_hypercube import LatinHypercube


@pytest.mark.parametrize("size", [8, (8, 3), (8, 2, 5)])
@pytest.mark.parametrize(
    ("method", "law"), [("random", stats.uniform), ("standard_normal", stats.norm), ("logistic", stats.logistic)]
)
def test_every_stratum_has_one_draw(size, method, law):
    values = getattr(LatinHypercube(np.random.default_rng(0)), method)(size=size)
    assert values.shape == np.empty(size).shape
    assert (np.arange(8) == np.sort(np.floor(8 * law.cdf(values)), axis=0).T).all()


def test_one_draw_has_independent_uniform_entries():
    latin = LatinHypercube(np.random.default_rng(1))
    first = np.array([latin.random((4, 2))[0] for _ in range(4000)])
    assert stats.kstest(first[:, 0], "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(first.T)[0, 1]) < 4 / np.sqrt(len(first))
