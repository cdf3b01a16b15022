"""Parameters that differ from row to row, by a weight or by a second formula such as sigma ~ g.

A second formula with the standardised columns w adds w_i' gamma to log sigma, or to the log odds of a zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.design import SecondFormula
from chibhs.model.likelihoods.base import Adapted, Observed, Working
from chibhs.model.parameters import NOISE, REAL, Parameter, Parameters, Values

# A row's sigma stays within exp(this) of the others', which no posterior nears and no sum of squares overflows.
_LARGEST_CHANGE = 100.0
# The range of w' gamma in a start of the search for modes. The tightest rows then weigh 400 times the loosest.
_LEANING = 3.0


def _name_of_slopes(parameter: str) -> str:
    return f"{parameter}_slopes"


def change_in(parameter: str, values: Values) -> Floats | float:
    """Return each row's w' gamma for this parameter, or 0 if it has no second formula."""
    return values.get(_name_of_slopes(parameter), 0.0)


def for_rows(
    parameters: Parameters,
    values: Values,
    weights: Floats | None,
    formulas: Sequence[SecondFormula] = (),
    rows: Ints | slice = slice(None),
) -> Values:
    """A likelihood's `parameters`, from their `values` for each chain to the form that its methods take.

    The result is for the chosen `rows` of the `weights` and of the second `formulas`, whose slopes become w' gamma.
    """
    shaped = {each.name: values[each.name].reshape(-1, each.size) for each in parameters}
    for formula in formulas:
        name = _name_of_slopes(formula.parameter)
        shaped[name] = shaped[name] @ formula.matrix[rows].T
    if _name_of_slopes("sigma") in shaped:
        shaped[NOISE] = shaped[NOISE] / _relative_precision(shaped)
    return shaped if weights is None else shaped | {NOISE: shaped.get(NOISE, 1.0) / weights[None, rows]}


def _relative_precision(values: Values) -> Floats:
    precision: Floats = np.exp(-2 * np.clip(change_in("sigma", values), -_LARGEST_CHANGE, _LARGEST_CHANGE))
    return precision


class Slopes(Parameter):
    """The slopes gamma ~ N(0, `sd`^2 I) of a second formula. They are reported for the data's own columns."""

    def __init__(self, formula: SecondFormula, sd: float) -> None:
        def log_prior(slopes: Floats) -> Floats:
            density: Floats = -0.5 * ((slopes / sd) ** 2 + np.log(2 * np.pi * sd**2))
            return density

        super().__init__(_name_of_slopes(formula.parameter), log_prior, REAL, formula.width)
        self._terms = formula.terms
        self.labels = [name for term in formula.terms for name in term.coefficient_names]

    def reported(self, values: Floats, origin: Floats) -> Floats:
        by_term = np.hsplit(values.reshape(-1, self.size), np.cumsum([term.width for term in self._terms])[:-1])
        return np.hstack([slopes @ term.basis.T for slopes, term in zip(by_term, self._terms, strict=True)])


def _leanings(formula: SecondFormula) -> Floats:
    """Return slopes that each put one end of a term far below the other rows: a level, or a number's least or most."""
    found = []
    for term, end in zip(formula.terms, np.cumsum([term.width for term in formula.terms]), strict=True):
        columns = formula.matrix[:, end - term.width : end]
        # With these, the slopes for a level of a factor leave all its other levels alike.
        directions = np.linalg.pinv(columns).T
        distances, chosen = np.vecdot(columns, directions), list[int]()
        for _ in range(term.width + 1):
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances if chosen[1:] else np.inf, np.square(columns - columns[chosen[-1]]).sum(1))
        slopes = directions[chosen] if term.width > 1 else np.array([[1.0], [-1.0]])
        changes = slopes @ columns.T
        spans = np.maximum(np.ptp(changes, axis=1), np.finfo(float).tiny)[:, None]
        found.append(np.pad(-_LEANING * slopes / spans, [(0, 0), (end - term.width, formula.width - end)]))
    return np.vstack(found)


@dataclass(frozen=True)
class WithSlopes(Adapted):
    """A likelihood with the further parameters of some second formulas. It keeps any augmentation that it had."""

    slopes: tuple[tuple[SecondFormula, float], ...]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.base.parameters, *(Slopes(formula, sd) for formula, sd in self.slopes))

    @property
    def has_linear_mean(self) -> bool:
        return self.base.has_linear_mean

    def starts(self, data: Observed) -> list[Values]:
        """One mean may serve some rows closely and leave the rest to a large sigma, and each such set has a mode."""
        plain = self.base.starts(data)
        leaning = ({_name_of_slopes(each.parameter): slopes} for each, _ in self.slopes for slopes in _leanings(each))
        return [*plain, *({**plain[0], **guess} for guess in leaning)]

    def score(self, data: Observed, eta: Floats, values: Values) -> Floats:
        return self.base.score(data, eta, values)

    def augment(self, rng: np.random.Generator, data: Observed, eta: Floats, values: Values) -> Working:
        response, weights = self.base.augment(rng, data, eta, values)
        return Working(response, _relative_precision(values) * (1.0 if weights is None else weights))

    def mean_weights(self, data: Observed, eta: Floats, values: Values) -> Floats:
        return _relative_precision(values) * self.base.mean_weights(data, eta, values)
