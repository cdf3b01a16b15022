"""The likelihoods that could take a model's place, for a predictive check to try when it finds a misfit."""

from collections.abc import Iterable

import numpy as np

from chibhs.data.design import Design
from chibhs.errors import DataError, ModelError
from chibhs.model.likelihoods.base import Adapted, Likelihood
from chibhs.model.likelihoods.beta import Beta
from chibhs.model.likelihoods.gamma import Gamma
from chibhs.model.likelihoods.gaussian import Gaussian
from chibhs.model.likelihoods.log_logistic import LogLogistic
from chibhs.model.likelihoods.log_normal import LogNormal
from chibhs.model.likelihoods.logistic import Logistic
from chibhs.model.likelihoods.negative_binomial import NegativeBinomial
from chibhs.model.likelihoods.ordinal import Ordinal
from chibhs.model.likelihoods.poisson import Poisson
from chibhs.model.likelihoods.student_t import StudentT
from chibhs.model.likelihoods.weibull import Weibull
from chibhs.model.likelihoods.zeros import Hurdle, ZeroInflated

# The longest rating scale in common use runs from 0 to 10.
_MOST_RATINGS = 11
# With fewer rows than this to each value, a small sample of any whole numbers would pass for ratings.
_ROWS_A_RATING = 4
# Whole numbers that run past this are more likely rounded amounts than counts.
_LARGEST_COUNT = 1000
# One zero may be a rounded value, but a density does not repeat one.
_FEWEST_ZEROS = 2

_PLAIN_COUNTS = (Poisson(), NegativeBinomial())
_COUNTS = (*_PLAIN_COUNTS, *map(ZeroInflated, _PLAIN_COUNTS), *map(Hurdle, _PLAIN_COUNTS))
_SEMICONTINUOUS = (Hurdle(LogNormal()), Hurdle(Gamma()))
_BY_MEASURE: dict[str, tuple[Likelihood, ...]] = {
    "continuous": (Gaussian(), StudentT(), StudentT(df=2), LogNormal(), Gamma(), Weibull(), LogLogistic(), Beta()),
    "count": _COUNTS,
    "semicontinuous": _SEMICONTINUOUS,
    "ordinal": (Ordinal(), Ordinal(link="probit")),
}


def as_named(likelihood: Likelihood) -> Likelihood:
    """Return the likelihood that the user named, without the censoring or second formulas that the design added."""
    return as_named(likelihood.base) if isinstance(likelihood, Adapted) else likelihood


def rivals_of(family: Likelihood, design: Design) -> list[Likelihood]:
    """Return the other likelihoods of the same kind of response that could be fitted to this design as it stands."""
    others = _usable(_BY_MEASURE.get(family.measure.name, ()), family, design)
    return [each for each in others if str(each) != str(family)]


def of_another_kind(family: Likelihood, design: Design) -> list[Likelihood]:
    """Return the likelihoods that the values call for, if they have ties that the density `family` cannot make."""
    if family.measure.name != "continuous" or design.response.bounds is not None:
        return []
    y = design.response.values
    distinct, zeros = np.unique(y), int(np.sum(y == 0))
    is_whole = bool((distinct == np.round(distinct)).all())
    others: tuple[Likelihood, ...] = ()
    if distinct.tolist() == [0, 1]:
        others = (Logistic(),)
    elif is_whole and len(distinct) <= min(_MOST_RATINGS, len(y) / _ROWS_A_RATING):
        others = (Ordinal(), *_COUNTS)
    elif zeros >= _FEWEST_ZEROS:
        others = _COUNTS if is_whole and distinct[-1] <= _LARGEST_COUNT else _SEMICONTINUOUS
    return _usable(others, family, design)


def _usable(others: Iterable[Likelihood], family: Likelihood, design: Design) -> list[Likelihood]:
    """Keep those that take the response, and that give the design's other parts the meaning that `family` does."""
    if design.standard_errors_name is not None:
        return []
    needs_sigma, found = design.weights is not None or design.response.bounds is not None, []
    for other in others:
        has_parts = all(each.parameter in other.varying for each in design.second_formulas)
        # An offset is on the scale of the link.
        keeps_offset = _link_of(other) == _link_of(family) or not design.offset.any()
        if has_parts and keeps_offset and (other.has_sigma or not needs_sigma):
            try:
                ready = other.with_categories(other.categories_in(design))
                ready.observe(design)
            except (DataError, ModelError):
                continue
            found.append(ready)
    return found


def _link_of(family: Likelihood) -> tuple[bool, bool, bool]:
    """Tell apart the identity, the log of an amount, and the links of proportions, counts and ratings."""
    return family.has_linear_mean, family.has_sigma, family.measure.name == "count"
