"""A fit's posterior predictive check in words, for print and for its page."""

from typing import NamedTuple

from chibhs.model.catalogue import likelihood_named
from chibhs.reporting.blocks import Flag, Table
from chibhs.reporting.labels import listed, shortened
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
        "the same for the residuals' mean, over the terms that could miss a curve",
        "a pattern along {} that the model misses",
    ),
    "dispersion": _Reading(
        "the residuals' variance over that of a Poisson or binomial response", "more dispersion", "less dispersion"
    ),
    "share of zeros": _Reading("the fraction of responses that are 0", "more zeros", "fewer zeros"),
    "calibration error": _Reading(
        "the mean squared gap, in standard errors, between the successes of a bin and those expected",
        "success rates further from the fitted ones",
        "success rates closer to the fitted ones",
    ),
}
FIGURE_CAPTIONS = {
    "continuous": "A histogram of the residuals, in units of sigma. The end bins take in all that lies beyond them.",
    "count": "A histogram of the counts. The end bins take in all that lies beyond them.",
    "binomial": "The rows are put in bins by their fitted probability, and a point is one bin's share of successes.",
}


def finding(record: FitRecord) -> list[str]:
    """Nothing for a fit that was saved without a check."""
    if (check := record.check) is None:
        return []
    if not check.statistics:
        return ["These data are too few or too alike for a posterior predictive check."]
    if not (misfits := [item for item in check.statistics if item.misfit]):
        names = listed([item.name for item in check.statistics])
        return [f"The posterior predictive check finds no misfit in {names}."]
    features = listed([_feature(item) for item in misfits], longest=120)
    return [
        f"The posterior predictive check finds a misfit. Against the model's own replicates, the data have {features}. "
        f"{_remedy(record.model.likelihood, misfits)}"
    ]


def _feature(item: Statistic) -> str:
    reading = READINGS[item.name]
    return reading.high.format(shortened(item.term or "", 60)) if _is_high(item) else reading.low


def _is_high(item: Statistic) -> bool:
    return item.p_value < 0.5


def _remedy(likelihood: str, misfits: list[Statistic]) -> str:
    high = {item.name for item in misfits if _is_high(item)}
    if "dispersion" in high and (family := likelihood_named(likelihood)) and (wider := family.more_dispersed):
        return f"Try the {wider} likelihood."
    if "dispersion" in high:
        return "Look for a missing predictor or group term."
    if high == {"kurtosis"} and len(misfits) == 1:
        return "Try the student_t likelihood, with few degrees of freedom."
    if "pattern along a term" in high:
        return "Try a curve such as ns(x, 4) there, a spline with more degrees of freedom, or an interaction."
    if "spread along a term" in high:
        return "Try weights, a transformed response or another likelihood, and do not rely on the intervals."
    if any(item.name in ("skewness", "kurtosis", "spread trend") for item in misfits):
        return "Look for outliers, and try a transformed response, weights or another likelihood."
    return "Look for a missing predictor, interaction or curve."


def introduction(check: PredictiveCheck, rows: int) -> str:
    which = "the same rows" if check.rows == rows else f"{check.rows:,} of the {rows:,} rows"
    return (
        f"The best of several poor models is still poor. Here the fitted model has made {check.replicates:,} new sets "
        f"of responses for {which}. If it describes the data, they should look like these replicates."
    )


def statistics(check: PredictiveCheck) -> Table:
    meanings = " ".join(f"The {item.name} is {READINGS[item.name].meaning}." for item in check.statistics)
    caption = (
        f"The interval is that of the replicates, and the p-value is the share of them that exceed the data. {meanings}"
    )
    flags = [[Flag.MISFIT] if item.misfit else [] for item in check.statistics]
    return Table(plain(Statistic, check.statistics, "").cells, "The data against their replicates", caption, flags)
