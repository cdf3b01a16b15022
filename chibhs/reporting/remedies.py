"""What to try when a fit's predictive check finds a misfit."""

from chibhs.model.catalogue import likelihood_named
from chibhs.reporting.labels import shortened
from chibhs.results.records import FitRecord, ModelSummary
from chibhs.sampling.posterior.check import Cure, PredictiveCheck

# A term is shortened to this many characters, to keep the sentence legible.
_LONGEST_TERM = 60
# Beyond this many alternatives, a list is no advice.
_MOST_RUNNERS_UP = 2


def remedy(record: FitRecord) -> str | None:
    """The change that did best in the check's refits, or else what the misfits suggest. None if there is no misfit."""
    if record.check is None or not record.check.misfits:
        return None
    return _of_cures(record.model, record.check) or _of_misfits(record.model, record.check)


def _of_cures(model: ModelSummary, check: PredictiveCheck) -> str:
    if not (cures := check.cures):
        return ""
    best, *others = dict.fromkeys(_change(model, cure) for cure in cures)
    text = f"Try {best}."
    if cures[0].gain is None:
        text += " It is for another kind of response, so it cannot share a table with this model."
    rival = likelihood_named(cures[0].spelling) if cures[0].change == "likelihood" else None
    if rival and rival.has_linear_mean and any(item.name == "skewness" for item in check.misfits):
        text += " It is symmetric, so if the skew remains, look for a missing predictor or transform the response."
    if others := others[:_MOST_RUNNERS_UP]:
        text += f" These data do about as well with {' or '.join(others)}."
    return text


def _change(model: ModelSummary, cure: Cure) -> str:
    if cure.change == "likelihood":
        return f"the {cure.spelling} likelihood"
    term = shortened(cure.spelling, _LONGEST_TERM)
    if cure.change == "curve" and f"s({cure.spelling})" in model.terms:
        return f"more knots in s({term}), by its argument k"
    if cure.change == "curve":
        return f"a curve in {term}, such as a spline by ns()" if term else "a curve or an interaction in the formula"
    return _second_formula(model, cure.parameter, f"ns({term}, 4)" if cure.change == "curved second formula" else term)


def _second_formula(model: ModelSummary, parameter: str, term: str) -> str:
    if any(each.startswith(f"{parameter}=") for each in model.auxiliary):
        return f"{term} in the formula for {parameter}"
    return f"the second formula '; {parameter} ~ {term}'"


def _of_misfits(model: ModelSummary, check: PredictiveCheck) -> str:
    """Advice where no refit helped or none applies, and for a fit that was saved before refits were made."""
    high = {item.name: shortened(item.term or "", _LONGEST_TERM) for item in check.misfits if item.is_high}
    low = {item.name for item in check.misfits} - high.keys()
    family = likelihood_named(model.likelihood)
    varying = family.varying if family and model.standard_errors is None else {}
    if "heterogeneity" in high:
        return "Add a group term with a level for each row, such as (1 | study), so that the true effects may differ."
    if "heterogeneity" in low:
        return "Check that the errors are standard errors, not standard deviations, and that no rows share their data."
    if check.kind == "count" and not check.has_rootogram:
        if "dispersion" in high and family and (wider := family.more_dispersed):
            return f"Try the {wider} likelihood."
        if "share of zeros" in high.keys() | low:
            return f"Try the {'hurdle' if 'share of zeros' in low else 'zero_inflated'}({model.likelihood}) likelihood."
    if "dispersion" in high:
        return "Look for a missing predictor or group term."
    if "dispersion" in low and check.kind == "count":
        return "For counts with an upper limit, try the logistic likelihood with trials, or the ordinal likelihood."
    if "pattern along a term" in high:
        return "Try a curve such as ns(x, 4) there, a spline with more degrees of freedom, or an interaction."
    if "uneven effect of a term" in high:
        return (
            "No one slope serves every cutpoint. Fit the logistic likelihood to each split of the scale, with a "
            "response such as I(y > 2), or merge the categories that behave differently."
        )
    if "zeros along a term" in high:
        return f"Try {_second_formula(model, 'zeros', high['zeros along a term'])}."
    if "spread along a term" in high and "sigma" in varying:
        return f"Try {_second_formula(model, 'sigma', high['spread along a term'])}, and do not rely on the intervals."
    if "spread along a term" in high:
        return "Look for a missing interaction or group term, and do not rely on the intervals."
    if check.kind == "continuous" and high.keys() == {"kurtosis"} and not low and varying:
        return "Try the student_t likelihood, with few degrees of freedom."
    if (high.keys() | low) & {"skewness", "kurtosis", "spread trend"}:
        return "Look for outliers, and for a missing predictor or group term, or try a transformed response."
    return "Look for a missing predictor, interaction or curve."
