"""Is the stated error honest with many rows or many levels? Coverage where each route is at its worst."""

from suites import calibration_study

from tests.oracles.hard_large import design

HARD = {
    "poisson, a level for each row": ("level_for_each_row", 0),
    "logistic, levels of two binary rows": ("tiny_binary_levels", 6),
    "poisson, a large group scale": ("large_scales", 1),
    "logistic, rare events in levels": ("rare_in_levels", 0),
    "poisson, rare events in levels": ("rare_in_levels", 5),
    "poisson, 70 events in 3,000 rows": ("rare_events", 7),
    "weibull, a level of 30 rows in 3,000": ("rare_level", 5),
    "negbin, with the size near its bound": ("at_a_bound", 2),
    "logistic, nearly separated": ("near_separation", 0),
}

if __name__ == "__main__":
    cases = {name: design(*key) for name, key in HARD.items()}
    sizes = "They are [hard designs](hard_large.md), by the default method, which alone has both routes."
    calibration_study(__doc__, "Calibration for many rows and many levels", cases, sizes, ("auto",), 0.006)
