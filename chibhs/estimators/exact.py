"""Evidences that need no sampling."""

import numpy as np

from chibhs.arrays import Floats, centred
from chibhs.errors import ModelError
from chibhs.estimators.result import Estimate
from chibhs.model.model import Model
from chibhs.model.priors import half_cauchy
from chibhs.model.priors.g_priors import GPrior
from chibhs.model.priors.noise import Jeffreys
from chibhs.model.priors.ridge import Ridge
from chibhs.quadrature import log_integral


def has_exact_form(model: Model) -> bool:
    return model.is_default_gaussian and (not model.design.p or isinstance(model.prior, Ridge | GPrior))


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
    kept = singular > 1e-13 * singular[0] if isinstance(model.prior, Ridge) else slice(None)
    left, singular = left[:, kept][:, : n - 1], singular[kept][: n - 1]
    fitted = left.T @ response
    # From the residuals themselves, since 1 - R^2 by subtraction loses its digits as R^2 nears 1.
    unexplained = float(np.sum((response - left @ fitted) ** 2)) / total if len(singular) < n - 1 else 0.0
    if isinstance(model.prior, Ridge):
        log_factor = _ridge_log_bayes_factor(model.prior, singular, fitted**2 / total, unexplained, n)
    else:
        assert isinstance(model.prior, GPrior)
        log_factor = float(model.prior.log_bayes_factor(np.array(unexplained), np.array(len(singular)), n))
    return Estimate(float(null) + log_factor, 0.0, "exact")


def _ridge_log_bayes_factor(prior: Ridge, singular: Floats, explained: Floats, unexplained: float, n: int) -> float:
    """Against the intercept alone, from the shares of y's sum of squares along each singular vector."""

    def given(log_tau: Floats) -> Floats:
        spread = 1 + np.exp(2 * log_tau[..., None]) * singular**2
        left_over = unexplained + (explained / spread).sum(axis=-1)
        factor: Floats = -0.5 * np.log(spread).sum(axis=-1) - (n - 1) / 2 * np.log(left_over)
        return factor

    if prior.tau is not None:
        return float(given(np.log(np.array(prior.tau))))
    log_scale = np.log(prior.scale)
    lower, upper = min(log_scale, -np.log(singular[0])) - 30, max(log_scale, -np.log(singular[-1])) + 60
    return float(
        log_integral(
            lambda log_tau: given(log_tau) + half_cauchy.log_density(log_tau - log_scale),
            np.array(lower),
            np.array(upper),
            nodes=2049,
        )
    )
