"""Evidences that need no sampling: closed forms, and integrals over one parameter."""

import numpy as np

from chibhs.arrays import Floats, Ints, centred
from chibhs.estimators.base import Attempt, Cost, Estimator, setting_up_seconds
from chibhs.estimators.options import RunOptions
from chibhs.estimators.result import Estimate
from chibhs.model.model import Model
from chibhs.model.priors.base import Spectrum
from chibhs.model.priors.laws import Jeffreys
from chibhs.numerics.quadrature import log_integral

# Nodes are taken in batches of about this many values, to bound the memory.
_CHUNK_VALUES = 1_000_000
# A density that falls as one power of a scale is negligible this far out in its log.
_REACH = 32.0
# The quadrature starts with this many nodes, since its range is wide and the peak may be narrow.
_FIRST_NODES = 513
# A singular value below this share of the largest is rounding error, and its direction is dropped.
_LEAST_SINGULAR_VALUE = 1e-13


class ClosedForm(Estimator):
    """Serves the default Gaussian model with no slopes, a g-prior or the ridge, and the empty model `y ~ 0`."""

    @classmethod
    def applies(cls, model: Model, options: RunOptions) -> bool:
        if not model.has_intercept:
            is_simple = model.likelihood_parameters.size <= 1 or _null_log_evidence(model) is not None
            return is_simple and not (model.design.groups or model.design.p)
        return model.is_default_gaussian and model.is_plain and (not model.design.p or model.prior.has_exact_form)

    @classmethod
    def cost(cls, model: Model, options: RunOptions, columns: int) -> Cost:
        return Cost(seconds := setting_up_seconds(model.design.n, columns), seconds)

    @classmethod
    def run(cls, attempt: Attempt) -> Estimate:
        return exact(attempt.model)


def exact(model: Model) -> Estimate:
    """Return the evidence of a model to which `ClosedForm` applies.

    With a flat intercept, p(sigma^2) = 1 / sigma^2 and the centred sum of squares S, the intercept alone has

        m_0(y) = Gamma((n - 1) / 2) (pi S)^(-(n - 1) / 2) / sqrt(n).

    The prior of the slopes gives the Bayes factor against that model, from the singular values of the centred columns
    and the share of S that each of their directions explains.
    """
    if not model.has_intercept:
        return Estimate(_without_intercept(model), 0.0, "exact")
    n = model.design.n
    # Shared products have the intercept's direction in their first row alone.
    rows = _centred_columns(model) if model.products is None else model.products[1:]
    matrix, response = rows[:, :-2], rows[:, -1]
    total = float(response @ response)
    null = -(n - 1) / 2 * np.log(2 * np.pi) - 0.5 * np.log(n) + Jeffreys().log_marginal(n - 1, np.array(total))
    null += model.log_jacobian
    if not model.design.p:
        return Estimate(float(null), 0.0, "exact")
    # A g-prior sees only the span, and gives each direction of it the same weight, however short.
    if model.dependence is not None:
        matrix = matrix / model.dependence.lengths @ model.dependence.span.T
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > _LEAST_SINGULAR_VALUE * singular[0] if model.prior.r_squared_form is None else slice(None)
    left, singular = left[:, kept][:, : n - 1], singular[kept][: n - 1]
    fitted = left.T @ response
    # From the residuals themselves, since 1 - R^2 by subtraction loses its digits as R^2 nears 1.
    unexplained = float(np.sum((response - left @ fitted) ** 2)) / total if len(singular) < n - 1 else 0.0
    log_factor = model.prior.exact_log_bayes_factor(Spectrum(singular, fitted**2 / total, unexplained, n))
    return Estimate(float(null) + log_factor, 0.0, "exact")


def _centred_columns(model: Model) -> Floats:
    design = model.design
    columns = np.column_stack([design.matrix, np.ones(design.n), model.linear_response - design.offset])
    return design.weighted(centred(columns, design.weights))


def _null_log_evidence(model: Model) -> float | None:
    return None if model.design.offset.any() else model.likelihood.null_log_evidence(model.observed)


def _without_intercept(model: Model) -> float:
    """Return the log likelihood at the offset, with its one parameter, if it has one, integrated out by quadrature."""
    eta, parameters = model.design.offset[None], model.likelihood_parameters
    if (closed := _null_log_evidence(model)) is not None:
        return closed
    if not parameters:
        return float(model.log_densities(eta, {}).sum())

    def log_integrand(free: Floats, _: Ints) -> Floats:
        parts = np.array_split(free.T, min(free.size, -(-free.size * eta.size // _CHUNK_VALUES)))
        logs = [model.log_densities(eta.repeat(len(part), 0), parameters.values_at(part)).sum(axis=1) for part in parts]
        row: Floats = (np.concatenate(logs) + parameters.log_prior(free.T))[None]
        return row

    centres = [0.0]
    if model.noise is not None:
        sizes = np.abs(model.linear_response - eta[0])
        centres = [np.log(size) for size in (np.median(sizes), sizes.max(), model.noise.typical) if size]
    return log_integral(log_integrand, min(centres) - _REACH, max(centres) + _REACH, nodes=_FIRST_NODES).item()
