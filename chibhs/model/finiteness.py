"""Refuse the models whose evidence is infinite. A sampler would return a finite number for them."""

import numpy as np

from chibhs.arrays import Floats, centred
from chibhs.errors import ModelError
from chibhs.model.dependence import unit_columns
from chibhs.model.model import Model
from chibhs.model.priors.noise import Noise

NOISE_REMEDY = "Use a noise prior that keeps sigma from 0, such as noise='inverse_gamma(shape=1, scale=1)'."
_INTERCEPT_REMEDY = "Use the default intercept prior instead of 'flat'."
_GREEDY_STEPS = 20


def require_finite_evidence(model: Model) -> None:
    if model.noise is None:
        if not model.intercept.proper:
            _require_bounded_intercept(model)
    elif model.noise.reaches_zero:
        _require_residual_noise(model, model.noise)


def _infinite(cause: str, remedy: str) -> ModelError:
    return ModelError(f"The evidence is infinite: {cause}. {remedy}")


def _require_residual_noise(model: Model, noise: Noise) -> None:
    design = model.design
    name = repr(design.response.name) + (" less the offset" if design.offset.any() else "")
    target = model.observed.y - design.offset
    rounding = 4 * np.finfo(float).eps * (np.linalg.norm(model.observed.y) + np.linalg.norm(design.offset))
    deviations = centred(target)
    if np.linalg.norm(deviations) <= rounding:
        raise _infinite(f"{name} is constant, and {noise.name} noise lets sigma reach 0", NOISE_REMEDY)

    ties = int(np.unique(target, return_counts=True)[1].max())
    # A proper prior with mass near 0 is worth one power of sigma.
    if ties - 1 - noise.proper >= model.likelihood.tail_index * (design.n - ties):
        cause = f"{ties} of the {design.n} values of {name} are tied, which {model.likelihood} fits with sigma = 0"
        raise _infinite(cause, NOISE_REMEDY)

    if design.p and model.prior.lets_sigma_reach_zero:
        tolerance = float(1e-12 * np.linalg.norm(deviations) + rounding)
        if terms := _terms_that_fit_exactly(model, noise, deviations, tolerance):
            shown = ", ".join(terms[:8]) + (", ..." if len(terms) > 8 else "")
            cause = f"{name} is fitted exactly by {shown}, and {noise.name} noise lets sigma reach 0"
            raise _infinite(cause, f"Leave out any copy of the response. Otherwise: {NOISE_REMEDY}")


def _terms_that_fit_exactly(model: Model, noise: Noise, target: Floats, tolerance: float) -> list[str]:
    design = model.design
    columns, _ = unit_columns(design)
    term_of = np.repeat(np.arange(len(design.terms)), design.widths)

    def exact_fit(chosen: np.ndarray) -> tuple[list[str], int, Floats]:
        part = columns[:, chosen]
        slopes, _, rank, _ = np.linalg.lstsq(part, target, rcond=1e-11)
        residual = target - part @ slopes
        exact = rank < design.n - 1 and np.linalg.norm(residual) <= tolerance
        used = np.unique(term_of[chosen][exact & (np.abs(slopes) > 1e-8 * np.abs(slopes).max())])
        return [design.terms[index].name for index in used], int(rank), residual

    names, rank, _ = exact_fit(np.arange(design.p))
    if rank < design.n - 1:
        return names
    if not model.prior.scales_with_noise and not noise.proper:
        cause = f"{rank} independent columns fit all {design.n} rows, under normal slopes and {noise.name} noise"
        raise _infinite(cause, NOISE_REMEDY)
    if not model.prior.has_cauchy_local_scale:
        return []

    # All the columns together fit anything, so look for a few that do: wide terms alone, then greedily.
    for term in np.flatnonzero(design.widths > 1):
        if names := exact_fit(np.flatnonzero(term_of == term))[0]:
            return names
    chosen: list[int] = []
    residual = target
    while not names and len(chosen) < min(_GREEDY_STEPS, max(1, design.n // 2)):
        chosen.append(int(np.abs(residual @ columns).argmax()))
        names, _, residual = exact_fit(np.array(chosen))
    return names


def _require_bounded_intercept(model: Model) -> None:
    y, trials, name = model.observed.y, model.observed.trials, model.design.response.name
    binomial = model.likelihood.kind == "binomial"
    if not y.any():
        raise _infinite(f"{name!r} is all {'failures' if binomial else '0'}, under a flat intercept", _INTERCEPT_REMEDY)
    if not binomial:
        return
    if np.array_equal(y, trials):
        raise _infinite(f"{name!r} is all successes, under a flat intercept", _INTERCEPT_REMEDY)
    if model.design.p and model.prior.has_cauchy_tails and np.all((y == 0) | (y == trials)):
        tried = trials > 0
        if _are_separated(model.design.matrix[tried], y[tried] > 0):
            cause = (
                f"the predictors separate the successes of {name!r} from its failures completely, "
                f"under a flat intercept and the heavy tails of {model.prior}"
            )
            raise _infinite(cause, _INTERCEPT_REMEDY)


def _are_separated(matrix: Floats, success: np.ndarray) -> bool:
    """Whether some plane has every success on one side and every failure on the other."""
    from scipy.optimize import linprog

    columns = centred(matrix)
    columns /= np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
    signed = np.where(success, 1.0, -1.0)[:, None] * np.column_stack([columns, np.ones(len(columns))])
    # Overlap within some of the rows settles it, and the linear programme is then small.
    for stride in sorted({max(1, len(signed) // (200 + 10 * signed.shape[1])), 1}, reverse=True):
        rows = signed[::stride]
        if not linprog(np.zeros(rows.shape[1]), A_ub=-rows, b_ub=-np.ones(len(rows)), bounds=(None, None)).success:
            return False
    return True
