"""Is the stated error honest with correlated effects, smooths or a slab? Coverage over many seeds."""

from suites import calibration_study

from tests.oracles.hard_mixed import SLAB, Features, design, named, ordinary

ROWS = 60
CONFIGURATIONS = [
    Features("gaussian", "horseshoe", "line"),
    Features("gaussian", "jzs", "factor", "1"),
    Features("logistic", "normal", "line"),
    Features("gaussian", "horseshoe", smooth="k=10"),
    Features("poisson", "lasso", smooth="k=6"),
    Features("gaussian", SLAB),
]
HARD = {
    "gaussian, a correlation near 1": ("tight_correlation", 0),
    "lognormal, both scales near 0": ("vanishing_scales", 2),
    "lognormal, crossed subjects and items": ("two_groupings", 0),
    f"logistic, {SLAB}, separated": ("slab_separation", 0),
}

if __name__ == "__main__":
    cases = {named(features): ordinary(features, ROWS) for features in CONFIGURATIONS}
    cases |= {name: design(*key) for name, key in HARD.items()}
    sizes = f"It has {ROWS} rows, but for the last {len(HARD)}, which are [hard designs](hard_mixed.md)."
    calibration_study(
        __doc__, "Calibration for correlated effects, smooths and the regularised horseshoe", cases, sizes
    )
