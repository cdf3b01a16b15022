"""Which change would cure a misfit, found by refitting the model under each that could.

One fault shows in several statistics: extra zeros raise the dispersion, and dispersion makes zeros. So the statistics
only say that something is wrong, and the likelihood says what. Each candidate is fitted by maximum likelihood, which
takes a moment, and is charged Schwarz's (1978) penalty. That ranks advice, and is no Bayes factor.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chibhs.arrays import Floats, Ints
from chibhs.data.design import Design, SecondFormula, Term
from chibhs.model.likelihoods.adapting import adapted
from chibhs.model.likelihoods.base import Likelihood, Observed
from chibhs.model.likelihoods.second_formulas import for_rows
from chibhs.model.parameters import NOISE, Values
from chibhs.model.rivals import as_named, of_another_kind, rivals_of
from chibhs.sampling.posterior.checking.along import Shapes, columns_by_term
from chibhs.sampling.posterior.checking.records import Cure, Statistic
from chibhs.sampling.posterior.checking.simulated import Simulated
from chibhs.sampling.posterior.checking.statistics import ROUNDING, linear_and_quadratic
from chibhs.sampling.posterior.draws import Draws

# A smaller gain is "not worth more than a bare mention" on Kass and Raftery's scale,
_LEAST_GAIN = 1.0
# and a lead of less than this is not "strong" on it, so the runner-up is named too.
_CLEAR_LEAD = 3.0
# The slopes are fitted afresh if each has this many rows,
_ROWS_A_COLUMN = 10
# and they are no more than this. Otherwise they keep the proportions that the prior has given them.
_MOST_COLUMNS = 50
# Each free number stays this near its start, so that one that runs to a boundary, such as no dispersion, stays finite.
_REACH = 15.0
# The step of the differences in the likelihood's own parameters: about the root of the rounding error of a sum.
_STEP = 1e-6
# The search stops once the mean log density has a slope below this, which leaves its sum within a small part of 1,
_LEVEL = 1e-4
# or after this many steps.
_MOST_STEPS = 100
# The second formula that could follow each statistic.
_FOLLOWED_BY = {"spread along a term": "sigma", "zeros along a term": "zeros"}
# A misfit in these alone is one of the mean, which says nothing of the kind of response.
_OF_THE_MEAN = ("curvature", "pattern along a term")


def cures_of(draws: Draws, rows: Ints, found: Simulated, misfits: Sequence[Statistic]) -> tuple[Cure, ...]:
    """Return the best change, and any that does about as well. There is none if nothing that was tried helps."""
    if any(item.name == "uneven effect of a term" for item in misfits):
        # Another link may gain a little on such ratings, but it too has one slope for all the cutpoints.
        return ()
    model, design = draws.model, draws.model.design
    family, refit = as_named(model.likelihood), _Refit.of(draws, rows, found)
    if any(item.name not in _OF_THE_MEAN for item in misfits) and (others := of_another_kind(family, design)):
        best = _leaders([Cure("likelihood", str(each), refit.height(each)) for each in others], -np.inf)
        return tuple(replace(each, gain=None) for each in best)
    changes = [(Cure("likelihood", str(each), None), each, refit) for each in rivals_of(family, design)]
    if not changes:
        return ()
    changes += [(cure, family, other) for item in misfits for cure, other in _extensions(refit, rows, found, item)]
    if not np.isfinite(present := refit.height(family)):
        return ()
    return _leaders([replace(cure, gain=other.height(each) - present) for cure, each, other in changes], _LEAST_GAIN)


def _leaders(cures: list[Cure], least: float) -> tuple[Cure, ...]:
    gains = np.array([each.gain for each in cures])
    order = np.argsort(-gains, kind="stable")
    return tuple(cures[j] for j in order if gains[j] > max(least, gains.max() - _CLEAR_LEAD))


def _extensions(refit: "_Refit", rows: Ints, found: Simulated, misfit: Statistic) -> Iterator[tuple[Cure, "_Refit"]]:
    """Yield the changes of formula that could cure this misfit under the same likelihood."""

    def basis(shapes: list[Shapes]) -> Floats:
        return next(each for each in shapes if each.term == misfit.term).basis().T

    if misfit.name == "curvature":
        yield Cure("curve", "", None), refit.with_columns(linear_and_quadratic(found.eta.mean(axis=0)[None])[1].T)
    if misfit.term is None:
        return
    term, columns = next(each for each in columns_by_term(refit.design, rows) if each[0].name == misfit.term)
    if misfit.name == "pattern along a term":
        yield Cure("curve", (term.line or term).spelling, None), refit.with_columns(basis(found.of_mean))
    elif (parameter := _FOLLOWED_BY.get(misfit.name, "")) in found.likelihood.varying and term.width <= _MOST_COLUMNS:
        yield Cure("second formula", term.spelling, None, parameter), refit.with_term(parameter, term, columns)
        if term.has_number and term.width == 1:
            curved = refit.with_term(parameter, term, basis(found.of_spread))
            yield Cure("curved second formula", term.spelling, None, parameter), curved


@dataclass(frozen=True, eq=False)
class _Refit:
    """A regression on the checked rows, to be fitted under any likelihood.

    The `columns` are the design's, and one for all that the group effects add. Its second `formulas` are of these rows.
    """

    design: Design
    data: Observed
    columns: Floats
    offset: Floats
    weights: Floats | None
    formulas: tuple[SecondFormula, ...]

    @classmethod
    def of(cls, draws: Draws, rows: Ints, found: Simulated) -> "_Refit":
        design = draws.model.design
        columns, offset = design.matrix[rows], design.offset[rows]
        fitted = columns @ draws.coefficients[:, :-1].mean(axis=0)
        if design.p > min(_MOST_COLUMNS, len(rows) / _ROWS_A_COLUMN):
            columns = fitted[:, None]
        if design.groups:
            columns = np.column_stack([columns, found.eta.mean(axis=0) - offset - fitted])
        formulas = tuple(replace(each, matrix=each.matrix[rows]) for each in design.second_formulas)
        weights = None if design.weights is None else design.weights[rows]
        return cls(design, found.data, columns, offset, weights, formulas)

    def with_columns(self, columns: Floats) -> "_Refit":
        return replace(self, columns=np.column_stack([self.columns, columns]))

    def with_term(self, parameter: str, term: Term, columns: Floats) -> "_Refit":
        """The same, with these columns added to the second formula of `parameter`."""
        matrix = _orthonormal(np.hstack([columns, *(f.matrix for f in self.formulas if f.parameter == parameter)]))
        longer = SecondFormula(parameter, (replace(term, width=matrix.shape[1]),), matrix)
        return replace(self, formulas=(*(f for f in self.formulas if f.parameter != parameter), longer))

    def height(self, family: Likelihood) -> float:
        """Return the maximised log likelihood less Schwarz's penalty, or -inf if the fit cannot start."""
        from scipy.optimize import minimize  # It is slow to load, and only a misfit needs it.

        design, data, n = replace(self.design, second_formulas=self.formulas), self.data, len(self.data.y)
        likelihood = adapted(family, design, family.categories, data.bounds is not None)
        parameters = list(likelihood.with_sigma(None))
        # Cutpoints take the place of an intercept.
        columns = np.column_stack([_orthonormal(self.columns), np.ones((n, 0 if family.categories else 1))])
        response = likelihood.linear_response(data) - self.offset
        centre = self.offset + columns @ (response @ columns / n)
        spread = float(np.std(response + self.offset - centre)) or 1.0
        columns *= spread if likelihood.has_sigma else 1.0
        guesses = {**likelihood.starts(data)[0], NOISE: np.array(spread**2)}
        starts = [
            each.transform.to_free(guesses[each.name].reshape(1, -1))[0]
            if each.name in guesses
            else np.zeros(each.size)
            for each in parameters
        ]
        width, own = columns.shape[1], np.concatenate([np.zeros(0), *starts])
        steps = _STEP * np.eye(len(own) + 1)[:, 1:]

        def values_at(free: Floats) -> Values:
            parts = np.hsplit(free, np.cumsum([each.size for each in parameters])[:-1].astype(np.intp))
            values = {each.name: each.transform.from_free(part) for each, part in zip(parameters, parts, strict=False)}
            return for_rows(likelihood.with_sigma(None), values, self.weights, self.formulas)

        def loss(point: Floats) -> tuple[float, Floats]:
            eta, free = (centre + columns @ point[:width])[None], own + point[width:] + steps
            means = likelihood.log_density(data, np.repeat(eta, len(free), axis=0), values_at(free)).mean(axis=1)
            scores = likelihood.score(data, eta, values_at(free[:1]))[0]
            slope = np.append(scores @ columns / n, (means[1:] - means[0]) / _STEP)
            return (-float(means[0]), -slope) if np.isfinite(slope).all() else (np.inf, np.zeros(len(point)))

        size = width + len(own)
        with np.errstate(all="ignore"):
            best = minimize(
                loss,
                np.zeros(size),
                jac=True,
                method="L-BFGS-B",
                bounds=[(-_REACH, _REACH)] * size,
                options={"gtol": _LEVEL, "ftol": ROUNDING**2, "maxiter": _MOST_STEPS},
            )
        return float(-n * best.fun - size * np.log(n) / 2) if np.isfinite(best.fun) else -np.inf


def _orthonormal(columns: Floats) -> Floats:
    """Return centred, uncorrelated columns of variance 1 with the same span, in which the search is well scaled."""
    if not columns.shape[1]:
        return columns
    sizes = np.abs(columns).max(axis=0)
    basis: Floats = Shapes("", columns=columns / np.where(sizes > 0, sizes, 1.0)).basis().T * np.sqrt(len(columns))
    return basis
