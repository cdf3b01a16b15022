"""A fit's posterior predictive check in words, for print and for its page."""

from typing import NamedTuple

from chibhs.reporting.blocks import Flag, Table
from chibhs.reporting.labels import listed, shortened
from chibhs.reporting.remedies import remedy
from chibhs.reporting.tables import plain
from chibhs.results.records import FitRecord
from chibhs.sampling.posterior.check import PredictiveCheck, Statistic


class _Reading(NamedTuple):
    """What a statistic is, and what the data have if it is too high for the model or too low. {} is its term."""

    meaning: str
    high: str
    low: str = ""


READINGS = {
    "skewness": _Reading(
        "the lean of the residuals to one side", "residuals skewed to the right", "residuals skewed to the left"
    ),
    "kurtosis": _Reading("the weight of the residuals' tails", "heavier tails", "lighter tails"),
    "spread trend": _Reading(
        "the correlation of the residuals' size with the fitted mean",
        "a spread that grows with the mean",
        "a spread that shrinks with the mean",
    ),
    "curvature": _Reading(
        "the correlation of the residuals with the square of the linear predictor",
        "a trend that curves upwards",
        "a trend that curves downwards",
    ),
    "spread along a term": _Reading(
        "how far the residuals' size changes along the term where it changes most, in standard deviations",
        "a spread that changes along {}",
    ),
    "pattern along a term": _Reading(
        "how far the residuals' mean strays along the worst term that could miss a curve, in standard deviations",
        "a pattern along {} that the model misses",
    ),
    "dispersion": _Reading(
        "the residuals' variance over that of a Poisson or binomial response", "more dispersion", "less dispersion"
    ),
    "share of zeros": _Reading("the fraction of responses that are 0", "more zeros", "fewer zeros"),
    "excess of zeros": _Reading(
        "that fraction less its fitted value, once the dispersion has been allowed for",
        "more zeros for their dispersion",
        "fewer zeros for their dispersion",
    ),
    "calibration error": _Reading(
        "the mean squared gap, in standard errors, between the successes of a bin and those expected",
        "success rates further from the fitted ones",
        "success rates closer to the fitted ones",
    ),
    "zeros along a term": _Reading(
        "how far the zeros stray from their fitted chance along the term where they stray most, in standard deviations",
        "zeros that the model misplaces along {}",
    ),
    "heterogeneity": _Reading(
        "the mean squared residual, in units of each row's standard error",
        "more scatter than their standard errors allow",
        "less scatter than their standard errors imply",
    ),
    "category error": _Reading(
        "the mean squared gap, in standard errors, between the ratings in each third of the rows and those expected",
        "shares of the categories further from the fitted ones",
        "shares of the categories closer to the fitted ones",
    ),
    "latent tails": _Reading(
        "the excess kurtosis of the latent error, as far as the ratings show it",
        "more ratings far from the fitted ones",
        "fewer ratings far from the fitted ones",
    ),
    "uneven effect of a term": _Reading(
        "how far the worst term moves the low cutpoints and the high ones unequally, in standard deviations",
        "an effect of {} that differs from one cutpoint to another",
    ),
}
_ENDS = "The end bins take in all that lies beyond them."
_QUANTILE = "A quantile residual is the normal score of a response under its own fitted distribution."
_CAPTIONS = {
    "continuous": f"A histogram of the residuals, in units of {{}}. {_ENDS}",
    "quantile": f"A histogram of the quantile residuals. {_QUANTILE} {_ENDS}",
    "semicontinuous": f"A histogram of the quantile residuals of the positive responses. {_QUANTILE} {_ENDS}",
    "count": f"A histogram of the counts. {_ENDS}",
    "binomial": "The rows are put in bins by their fitted probability, and a point is one bin's share of successes.",
    "ratings": (
        "Each category's share of all the rows, which the cutpoints always match, and of the rows with low and high "
        "linear predictors, which they need not."
    ),
}
_ROOTOGRAM = (
    "A hanging rootogram. The rows with each count hang from the number that the model expects, on a square-root "
    "scale. One that ends below 0 is a count that the data have more often than the model, and one above, less often."
)
_CURVES = (
    "The share of responses above each value, by Kaplan and Meier's estimate, or by Turnbull's for intervals. The "
    "replicates are censored as the data are. A true model's curve stays mostly within the band."
)


def finding(record: FitRecord) -> list[str]:
    """Nothing for a fit that was saved without a check."""
    if (check := record.check) is None:
        return []
    if not check.statistics:
        return ["These data are too few or too alike for a posterior predictive check."]
    if not check.misfits:
        names = listed([item.name for item in check.statistics])
        return [f"The posterior predictive check finds no misfit in {names}."]
    features = listed([_feature(item) for item in check.misfits], longest=120)
    return [
        f"The posterior predictive check finds a misfit. Against the model's own replicates, the data have {features}. "
        f"{remedy(record)}"
    ]


def _feature(item: Statistic) -> str:
    reading = READINGS[item.name]
    return reading.high.format(shortened(item.term or "", 60)) if item.is_high else reading.low


def residual_unit(record: FitRecord) -> str:
    return "sigma" if record.model.standard_errors is None else "standard error"


def caption(record: FitRecord) -> str:
    """What the figure of a fit's check shows."""
    assert record.check is not None
    if record.check.kind == "censored":
        return _CURVES
    shown = _ROOTOGRAM if record.check.has_rootogram else _CAPTIONS[record.check.kind].format(residual_unit(record))
    return f"{shown} A true model leaves up to one point in 20 outside its bar."


def introduction(check: PredictiveCheck, rows: int) -> str:
    which = "the same rows" if check.rows == rows else f"{check.rows:,} of the {rows:,} rows"
    return (
        f"The best of several poor models is still poor. Here the fitted model has made {check.replicates:,} new sets "
        f"of responses for {which}. If it describes the data, they should look like these replicates."
    )


def statistics(check: PredictiveCheck) -> Table:
    meanings = " ".join(f"The {item.name} is {READINGS[item.name].meaning}." for item in check.statistics)
    key = (
        f"The interval is that of the replicates, and the p-value is the share of them that exceed the data. {meanings}"
    )
    flags = [[Flag.MISFIT] if item.misfit else [] for item in check.statistics]
    return Table(plain(Statistic, check.statistics, "").cells, "The data against their replicates", key, flags)
