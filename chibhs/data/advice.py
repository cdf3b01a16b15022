"""What to write in place of the calls of R and of other packages that a formula does not have."""

_SMOOTH = "For a penalised smooth, write s({x})."
_SURFACE = (
    "Smooths of several variables are not offered. Write a smooth of each, as in s({x}) + s(z), or an unpenalised "
    "surface, as in ns({x}, 3) * ns(z, 3)."
)
_CONTRASTS = (
    "A factor always has sum-to-zero contrasts, so there is no reference level or order to set. Write C({x}), or "
    "I({x} == 'a') for one level against the rest. For a response, name the success with the option success."
)
_GROUPS = "For effects that vary by a factor, write a group term, as in y ~ x + (1 | subject)."
_GROUPING = (
    "A grouping factor is written alone, as in (1 | {x}). For cor=FALSE, write ||. For a spread that differs by a "
    "factor, give each of its levels a term, as in (0 + d | {x}), where d is 1 at that level and else 0. "
    "Known covariances between levels are not offered."
)
_MEMBERSHIPS = "A row has one level of each grouping factor. Give each column a group term of its own, as in (1 | {x})."
_NUMBERS = "Write I({x}): true and false count as 1 and 0, and digits as their numbers."
_BY_FUNCTION = {
    "s": "A smooth must be a term of its own, as in y ~ s(x) + z. A calculation may go inside it, as in s(log(x)).",
    **dict.fromkeys(("lo", "pspline", "pb", "smooth.spline"), _SMOOTH),
    **dict.fromkeys(("te", "ti", "t2"), _SURFACE),
    "gp": f"Gaussian processes are not offered. {_SMOOTH}",
    **dict.fromkeys(("relevel", "reorder", "fct_relevel", "C"), _CONTRASTS),
    **dict.fromkeys(("ordered", "as.ordered"), f"ordered() can only be the whole response. {_CONTRASTS}"),
    "Surv": "Surv(time, event) can only be the whole response.",
    **dict.fromkeys(("Error", "re", "strata", "cluster"), _GROUPS),
    "gr": _GROUPING,
    "mm": _MEMBERSHIPS,
    "rcs": "For a restricted cubic spline, write ns({x}, 4).",
    **dict.fromkeys(("as.numeric", "as.double"), _NUMBERS),
    "as.integer": f"{_NUMBERS} To drop the decimals, write np.trunc({{x}}).",
    "as.character": "For a factor, write C({x}).",
    "cut": "For a factor of intervals, give their inner limits, as in C(np.digitize({x}, c(2, 4), right=TRUE)).",
    "is.na": (
        "A row with a missing cell is dropped first, so fill such cells in the data and mark them in a column. "
        "In the option subset, is.na({x}) works as a test of its own."
    ),
    "quantile": "Write np.quantile({x}, 0.25), with the probability that you want.",
    "rank": "Write ({x}).rank() inside I().",
    "xor": "Put both tests in brackets with != between them, as in I((a > 0) != (b > 0)).",
    "interaction": "Write the factors with a * between them.",
    "Q": "Put a column's name in backticks.",
    "cbind": "cbind(successes, failures) can only be the whole response.",
    "offset": "offset() must be a term of its own, as in y ~ x + offset(log(exposure)).",
}
# For what brms writes after a bar in the response.
ADDITIONS = {
    "cens": "For a censored response, write Surv(y, event), where the event is true if y was observed.",
    "se": "For known errors, give their column as the option standard_errors.",
    "trials": "For binomial counts, give the column of trials as the option trials.",
    "weights": "Give the column as the option frequencies if it counts rows, and as weights if it holds precisions.",
    "rate": "For an exposure, add the term offset(log(exposure)).",
    "trunc": "Truncated responses are not offered. For counts that cannot be 0, see the likelihood hurdle(poisson).",
}


def advice_on(function: str, first_argument: str) -> str | None:
    return _BY_FUNCTION[function].format(x=first_argument or "x") if function in _BY_FUNCTION else None
