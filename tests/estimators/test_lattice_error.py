"""The lattice's stated error, where tau and the local scales make a funnel that no product of profiles covers."""

import numpy as np
import pytest

import chibhs


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "prior"), [("y ~ s1 + s2", "horseshoe"), ("y ~ age + s1 + s2", "lasso")])
def test_many_seeds_agree_with_the_bridge_and_with_their_errors(formula, prior):
    data, seeds = chibhs.example("diabetes").assign(g=np.arange(442) % 9), 60

    def run(**options):
        return chibhs.evidence(f"{formula} + (1 | g)", data, prior=prior, **options)

    values, errors = np.array([(e.log_evidence, e.se) for e in (run(method="qmc", seed=s) for s in range(seeds))]).T
    bridge, spread = run(method="bridge", seed=1, target_se=0.003), values.std(ddof=1)
    assert abs(values.mean() - bridge.log_evidence) < 4 * np.hypot(bridge.se, spread / np.sqrt(seeds))
    # The standard error of the mean of squared normal scores is sqrt(2 / seeds).
    assert np.mean(((values - values.mean()) / errors) ** 2) < 1 + 4 * np.sqrt(2 / seeds)
