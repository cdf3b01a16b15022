"""Evidences that need no sampling."""

import numpy as np

from chibhs.arrays import Floats, centred
from chibhs.errors import ModelError
from chibhs.estimators.collapsed import count_scales, suits_cubature
from chibhs.estimators.result import Estimate
from chibhs.model.model import Model
from chibhs.model.priors.base import Spectrum
from chibhs.model.priors.noise import Jeffreys
from chibhs.quadrature import log_integral

_CHUNK_VALUES = 1_000_000


def has_exact_form(model: Model) -> bool:
    """Whether `exact` serves it."""
    if not model.design.has_intercept:
        return not model.design.groups
    return model.is_default_gaussian and model.is_plain and (not model.design.p or model.prior.has_exact_form)


def require_exact_form(model: Model) -> None:
    """That of `exact`, or quadrature over one or two scales."""
    has_one_contrast = model.region is None or len(model.region.contrasts) == 1
    if not (has_exact_form(model) or (suits_cubature(model) and count_scales(model) <= 2 and has_one_contrast)):
        raise ModelError(
            f"There is no exact evidence for the {model.prior} prior with the {model.likelihood} likelihood and "
            "these options. It needs the gaussian likelihood with its default intercept and noise priors, and "
            "either no slopes, the ridge prior or a g-prior; or, with group terms, jzs or priors of terms' own, "
            "no more than two scales. Use method='auto'."
        )


def exact(model: Model) -> Estimate:
    if not model.design.has_intercept:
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
    kept = singular > 1e-13 * singular[0] if model.prior.r_squared_form is None else slice(None)
    left, singular = left[:, kept][:, : n - 1], singular[kept][: n - 1]
    fitted = left.T @ response
    # From the residuals themselves, since 1 - R^2 by subtraction loses its digits as R^2 nears 1.
    unexplained = float(np.sum((response - left @ fitted) ** 2)) / total if len(singular) < n - 1 else 0.0
    log_factor = model.prior.exact_log_bayes_factor(Spectrum(singular, fitted**2 / total, unexplained, n))
    return Estimate(float(null) + log_factor, 0.0, "exact")


def _centred_columns(model: Model) -> Floats:
    design = model.design
    columns = np.column_stack([design.matrix, np.ones(design.n), model.observed.y - design.offset])
    return design.weighted(centred(columns, design.weights))


def _without_intercept(model: Model) -> float:
    """The likelihood at the offset, with any dispersion integrated out."""
    eta, likelihood = model.design.offset[None], model.likelihood

    def log_likelihood(dispersions: Floats) -> Floats:
        parts = np.array_split(dispersions, min(len(dispersions), -(-len(dispersions) * eta.size // _CHUNK_VALUES)))
        return np.concatenate([model.log_densities(eta, part).sum(axis=1) for part in parts])

    if likelihood.fixed_dispersion is not None:
        return float(log_likelihood(np.array([likelihood.fixed_dispersion]))[0])
    log_prior = likelihood.log_dispersion_prior if model.noise is None else model.noise.log_density
    centres = [0.0]
    if model.noise is not None:
        sizes = np.abs(model.observed.y - eta[0])
        centres = [2 * np.log(size) for size in (np.median(sizes), sizes.max(), model.noise.typical_sd) if size]
    return float(
        log_integral(
            lambda logs: log_likelihood(np.exp(logs)) + log_prior(np.exp(logs)) + logs,
            np.array(min(centres) - 60),
            np.array(max(centres) + 80),
            nodes=513,
        )
    )
