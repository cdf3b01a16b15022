"""Evidences that need no sampling."""

import numpy as np

from chibhs.arrays import centred
from chibhs.errors import ModelError
from chibhs.estimators.result import Estimate
from chibhs.model.model import Model
from chibhs.model.priors.base import Spectrum
from chibhs.model.priors.noise import Jeffreys


def has_exact_form(model: Model) -> bool:
    return model.is_default_gaussian and (not model.design.p or (model.prior.has_exact_form and not model.own_priors))


def require_exact_form(model: Model) -> None:
    if not has_exact_form(model):
        raise ModelError(
            f"There is no exact evidence for the {model.prior} prior with the {model.likelihood} likelihood and "
            "these options. It needs the gaussian likelihood with its default intercept and noise priors, and "
            "either no slopes, the ridge prior or a g-prior. Use method='auto'."
        )


def exact(model: Model) -> Estimate:
    require_exact_form(model)
    n = model.design.n
    # Shared products have the intercept's direction in their first row alone.
    rows = centred(model.bordered_columns()) if model.products is None else model.products[1:]
    matrix, response = rows[:, :-2], rows[:, -1]
    total = float(response @ response)
    null = -(n - 1) / 2 * np.log(2 * np.pi) - 0.5 * np.log(n) + Jeffreys().log_marginal(n - 1, np.array(total))
    if not model.design.p:
        return Estimate(float(null), 0.0, "exact")
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    # A g-prior has been checked for dependent columns, and gives each direction the same weight, however short.
    kept = singular > 1e-13 * singular[0] if model.prior.r_squared_form is None else slice(None)
    left, singular = left[:, kept][:, : n - 1], singular[kept][: n - 1]
    fitted = left.T @ response
    # From the residuals themselves, since 1 - R^2 by subtraction loses its digits as R^2 nears 1.
    unexplained = float(np.sum((response - left @ fitted) ** 2)) / total if len(singular) < n - 1 else 0.0
    log_factor = model.prior.exact_log_bayes_factor(Spectrum(singular, fitted**2 / total, unexplained, n))
    return Estimate(float(null) + log_factor, 0.0, "exact")
