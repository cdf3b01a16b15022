"""One function a figure. Each takes a record and optional axes, and returns the axes that it drew on."""

from chibhs.reporting.figures.coefficients import draw_coefficients, draw_shrinkage
from chibhs.reporting.figures.comparison import draw_bayes_factors, draw_grid, draw_pairwise
from chibhs.reporting.figures.ordinates import draw_ordinates
from chibhs.reporting.figures.sensitivity import draw_sensitivity
from chibhs.reporting.figures.subsets import draw_inclusion, draw_matched, draw_model_map, draw_model_size

__all__ = [
    "draw_bayes_factors",
    "draw_coefficients",
    "draw_grid",
    "draw_inclusion",
    "draw_matched",
    "draw_model_map",
    "draw_model_size",
    "draw_ordinates",
    "draw_pairwise",
    "draw_sensitivity",
    "draw_shrinkage",
]
