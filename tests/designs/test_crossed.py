import itertools

import numpy as np
import pandas as pd
import pytest

import chibhs
from tests.oracles.strata import crossed_log_bayes_factor

SHAPE = (60, 40, 2, 2)


@pytest.mark.parametrize(
    ("groups", "varying"),
    [("(1 | subject) + (1 | item)", ["1"]), ("(a + b || subject) + (a + b || item)", ["1", "a", "b"])],
)
def test_a_large_crossed_experiment_matches_its_strata(groups, varying):
    rng = np.random.default_rng(0)
    y = rng.normal(size=SHAPE) + np.array([[0.0, 0.1], [0.2, 0.2]])
    for shape, sd in {(60, 1, 1, 1): 0.5, (1, 40, 1, 1): 0.5, (60, 1, 2, 1): 0.15, (1, 40, 1, 2): 0.15}.items():
        y += rng.normal(0, sd, shape)
    cells = itertools.product(*([f"level{k}" for k in range(size)] for size in SHAPE))
    data = pd.DataFrame(cells, columns=["subject", "item", "a", "b"]).assign(y=y.ravel())

    found, null = (chibhs.evidence(f"y ~ {terms}", data, prior="jzs", seed=1) for terms in (f"a * b + {groups}", "1"))
    expected = crossed_log_bayes_factor(y, varying)

    assert found.reliable
    assert expected.se < 0.01
    assert abs(found.log_evidence - null.log_evidence - expected.log_evidence) < 4 * np.hypot(found.se, expected.se)
