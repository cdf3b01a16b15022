"""Is the stated error honest for skewed, censored, ordinal and zero-heavy responses? Coverage over many seeds."""

from suites import calibration_study

from tests.oracles.hard_responses import KNOWN_ERRORS, Features, design, named, ordinary

ROWS = 60
CONFIGURATIONS = [
    Features("gamma", "horseshoe"),
    Features("lognormal", "horseshoe", censoring="interval"),
    Features("weibull", "horseshoe", censoring="right"),
    Features("loglogistic", "lasso", by_row="offset"),
    Features("gaussian", "ridge", censoring="left"),
    Features("gaussian", "jzs", second="sigma"),
    Features("beta", "horseshoe+"),
    Features("ordinal(link=logit)", "horseshoe", groups="intercepts"),
    Features("ordinal(link=probit)", "jzs"),
    Features("zero_inflated(poisson)", "horseshoe", second="zeros"),
    Features("zero_inflated(negbin)", "horseshoe"),
    Features("hurdle(poisson)", "normal", by_row="offset"),
    Features("hurdle(negbin)", "ridge"),
    Features("hurdle(lognormal)", "horseshoe", second="zeros"),
    Features("hurdle(gamma)", "lasso"),
    Features(KNOWN_ERRORS, "horseshoe", other_priors="cauchy", groups="rows"),
]

if __name__ == "__main__":
    cases = {named(features): ordinary(features, ROWS) for features in CONFIGURATIONS}
    cases["zero_inflated(negbin), horseshoe, two modes"] = design("zeros_or_spread", 0)
    sizes = f"It has {ROWS} rows, but for the one with two modes."
    calibration_study(__doc__, "Calibration for further responses", cases, sizes)
